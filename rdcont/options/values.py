"""An option is declared once, with the check of its value. Signatures and flags follow from it."""

from __future__ import annotations

import datetime
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from numbers import Integral, Real
from operator import length_hint
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.data.build import DATA_OPTIONS
from rdcont.errors import OptionError, choice, suggestion
from rdcont.limits import MAX_QUANTILES
from rdcont.terms import default_quantiles

Function = TypeVar("Function", bound=Callable[..., Any])
Named = TypeVar("Named")
Results = TypeVar("Results")
#: Takes an option's name and the user's value, and returns what inner code may trust.
Check = Callable[[str, Any], Any]

_DOCSTRING_WIDTH = 92

QuantilesOption = float | Sequence[float] | FloatArray | None

MAX_SEED = 2**128
Duration = datetime.timedelta | np.timedelta64
_UNFIXED_UNITS = ("Y", "M", "generic")

#: rdrobust's arguments, and how to say each here.
RDROBUST = {
    "c": "rd(..., cutoff=...)",
    "x": 'the formula "y ~ 1 | x"',
    "y": 'the formula "y ~ 1 | x"',
    "fuzzy": 'the formula "y ~ treatment | x"',
    "covs": 'the formula\'s third part, as in "y ~ 1 | x | age + income"',
    "deriv": "rd(..., design='kink')",
    "h": "fit(bandwidth=...)",
    "b": "fit(bias_bandwidth=...)",
    "p": "fit(order=...)",
    "q": "fit(bias_order=...)",
    "bwselect": "fit(bandwidth=...), which takes the same ten names",
    "vce": "fit(cov_type=...), which takes 'HC0' to 'HC3', 'CR1' to 'CR3', and 'robust' for 'nn'",
    "nnmatch": "fit(neighbours=...)",
    "scalepar": "fit(scale=...)",
    "scaleregul": "fit(regularization=...)",
    "sharpbw": "fit(sharp_bandwidth=True)",
    "masspoints": "fit(adjust_mass_points=False) for 'off' or 'check'; 'adjust' is the default",
    "level": "summary(alpha=...) or conf_int(alpha=...)",
    "all": "the results' `conventional`, beside `summary_frame()`",
}
#: Those with no counterpart, and what happens instead.
ALWAYS = {
    "covs_drop": "Collinear covariates are always dropped, with a note.",
    "stdvars": "No bandwidth depends on the variables' units.",
    "bwrestrict": "A chosen bandwidth always lies within the data's range.",
    "bwcheck": "With repeated running values, the pilot windows always hold ten distinct ones.",
}
_LINEAR = "Effects by quantile have a polynomial of fixed order."
_OWN_RULE = "It tunes the mean effect's bandwidth, and a continuous treatment has its own rule."
#: The mean effect's options, and why a design that lacks one does.
MEAN_OPTIONS = {
    "order": _LINEAR,
    "bias_order": _LINEAR,
    "neighbours": "The errors of effects by quantile come from fits, not from neighbours.",
    "scale": "Effects by quantile are in the outcome's units, which the formula can rescale.",
    "regularization": _OWN_RULE,
    "sharp_bandwidth": _OWN_RULE,
    "adjust_mass_points": _OWN_RULE,
}
_OF_THE_MODEL = (*DATA_OPTIONS, "design", "estimand")
OF_THE_FIT = ("bandwidth", "bias_bandwidth", "rho", "kernel", "cov_type", "quantiles")


def _as_given(name: str, value: Any) -> Any:
    """Leave an option for its class's `of` to check, along with those that it depends on."""
    return value


@dataclass(frozen=True)
class Option:
    """An argument of `fit`, and a flag of the command."""

    default: Any
    kind: str  # its type, as numpydoc writes it
    help: str  # the command's help shows only the first sentence
    check: Check = _as_given


def option(default: Any, kind: str, help: str, check: Check = _as_given, *, name: str = "") -> Any:
    """Declare a field that holds one option, which users call `name` if not by the field's."""
    return combined(lambda value: value, **{name: Option(default, kind, help, check)})


def combined(build: Callable[..., Any], /, **options: Option) -> Any:
    """Declare a field that `build` makes from the checked values of several options, in order."""
    return field(metadata={"build": build, "options": options})


def declared(holder: Any) -> dict[str, Option]:
    """Return a dataclass's options by name."""
    return {
        name or each.name: found
        for each in fields(holder)
        for name, found in each.metadata.get("options", {}).items()
    }


def checked_fields(holder: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a dataclass's fields, given options by name. Anything else in `given` passes on."""
    options = declared(holder)
    values = {name: o.check(name, given.get(name, o.default)) for name, o in options.items()}
    built = {
        each.name: each.metadata["build"](
            *(values[name or each.name] for name in each.metadata["options"])
        )
        for each in fields(holder)
        if each.metadata
    }
    return built | {name: value for name, value in given.items() if name not in options}


def takes(
    holder: Any, methods: Collection[str] = (), *, without: Collection[str] = ()
) -> Callable[[Callable[..., Results]], Callable[..., Results]]:
    """Give ``fit(self, **options)`` a dataclass's options, in its signature and its docstring.

    It takes `method` only if there are several `methods`. The command reads ``fit.options``.
    """
    options = {name: each for name, each in declared(holder).items() if name not in without}
    if len(methods) > 1:
        names = ", ".join(f'"{name}"' for name in methods)
        options["method"] = replace(options["method"], kind=f"{{{names}}}")
    else:
        del options["method"]
    # The design's own come first, then those that every design has.
    shared = declared(holder.__mro__[-2])
    options = dict(
        sorted(options.items(), key=lambda item: item[0] in shared.keys() - {"bandwidth"})
    )

    def decorate(fit: Any) -> Callable[..., Results]:
        written, keyword = inspect.signature(fit), inspect.Parameter.KEYWORD_ONLY
        named = [inspect.Parameter(name, keyword, default=o.default) for name, o in options.items()]
        fit.__signature__ = written.replace(parameters=[written.parameters["self"], *named])
        fit.__doc__ = _with_parameters(inspect.cleandoc(fit.__doc__ or ""), options)
        fit.options = options
        return strict(fit)

    return decorate


def _with_parameters(docstring: str, options: Mapping[str, Option]) -> str:
    """Put numpydoc's Parameters ahead of a docstring's first section."""
    lines = ["Parameters", "----------"]
    for name, each in options.items():
        lines.append(f"{name} : {each.kind}{', optional' if each.default is None else ''}")
        wrapped = textwrap.wrap(each.help, _DOCSTRING_WIDTH, break_on_hyphens=False)
        lines += [f"    {line}" for line in wrapped]
    opening, *sections = re.split(r"\n\n(?=\w+\n-+\n)", docstring, maxsplit=1)
    return "\n\n".join([opening, "\n".join(lines), *sections])


def _advice(call: str, name: str) -> str:
    """Return a sentence or two on an option that `call` lacks, or "" if nothing is known of it."""
    fitting = ".fit" in call
    if name in RDROBUST:
        return f"For rdrobust's {name}, use {RDROBUST[name]}."
    if fitting and name in MEAN_OPTIONS:
        return f"{MEAN_OPTIONS[name]} For the mean effect alone, use rd(..., estimand='mean')."
    if fitting and name in _OF_THE_MODEL:
        return f"It describes the design, so give it to rd(): rd(..., {name}=...)."
    if not fitting and name in (*OF_THE_FIT, *MEAN_OPTIONS):
        return f"Give it to the model's fit(): fit({name}=...)."
    return ALWAYS.get(name, "")


def check_keywords(
    call: str, given: Iterable[str], known: Collection[str], why: Sequence[str] = ()
) -> None:
    for name in given:
        if name not in known:
            if hint := _advice(call, name):
                raise OptionError(f"{call}() has no option {name!r}. {hint}")
            hint = suggestion(name, known) or f" It takes {', '.join(known)}."
            raise OptionError(" ".join([f"{call}() has no option {name!r}.{hint}", *why]))


def strict(function: Function) -> Function:
    """Make a misspelt keyword an error that suggests the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        why = getattr(arguments[0], "_why", ()) if arguments else ()
        check_keywords(function.__qualname__, keywords, known, why)
        return function(*arguments, **keywords)

    return cast(Function, checked)


def optional(check: Callable[[str, Any], Named]) -> Callable[[str, Any], Named | None]:
    """Return a check that lets None through."""
    return lambda option, value: None if value is None else check(option, value)


def named(option: str, value: object, names: Mapping[str, Named]) -> Named:
    """Return what a name stands for, in any letter case."""
    spelt = {name.lower(): name for name in names}
    value = spelt.get(value.lower(), value) if isinstance(value, str) else value
    return names[choice(option, value, names)]


def flag(option: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{option}={value!r} must be True or False.")


def number(option: str, value: object, *, zero: bool = False) -> float:
    """Return a finite number that is positive, or also zero if `zero`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if np.isfinite(result) and (result > 0 or (zero and result == 0)):
            return result
    wanted = "a positive number or zero" if zero else "a positive number"
    raise OptionError(f"{option}={value!r} must be {wanted}.")


def whole(option: str, value: object, least: int, most: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    limit = f"{most:,}" if most < MAX_SEED else "2**128"
    raise OptionError(f"{option}={value!r} must be a whole number from {least:,} to {limit}.")


def pair(option: str, value: Any) -> Pair:
    """Return a (left, right) pair from one positive number or two."""
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return (number(option, value),) * 2
    if len(value) != 2:
        raise OptionError(f"{option} must be one number or a (left, right) pair, not {len(value)}.")
    return number(option, value[0]), number(option, value[1])


def numbers(option: str, values: Any) -> FloatArray:
    """Return a few finite numbers, sorted and without repeats."""
    # Counted first, since a huge range would fill the memory as an array.
    if not isinstance(values, str) and (count := length_hint(values)) > MAX_QUANTILES:
        raise OptionError(f"{option} has {count:,} values, and the limit is {MAX_QUANTILES}.")
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise OptionError(f"{option}={values!r} must be a list of one or more finite numbers.")
    return np.unique(array)


def levels(option: str, values: QuantilesOption) -> FloatArray:
    """Return a grid of quantiles; the default one for None."""
    if values is None:
        return default_quantiles()
    # Rounding undoes the drift of np.arange, so that 0.30000000000000004 is found as 0.3.
    grid = np.unique(numbers(option, values).round(12))
    if grid[0] <= 0 or grid[-1] >= 1:
        found = grid[0] if grid[0] <= 0 else grid[-1]
        raise OptionError(
            f"{option} must lie strictly between 0 and 1, and {found:g} does not. "
            "The median is 0.5."
        )
    return grid


def in_days(option: str, value: Any, dated: bool) -> Any:
    """Turn each length of time in an option into days, and leave all else as it is."""
    is_array = isinstance(value, np.ndarray | pd.Index | pd.Series) and value.dtype.kind in "mO"
    if isinstance(value, list | tuple) or (is_array and value.ndim == 1):
        has_durations = any(isinstance(each, Duration) for each in value)
        return [in_days(option, each, dated) for each in value] if has_durations else value
    if not isinstance(value, Duration):
        return value
    if not dated:
        raise OptionError(
            f"{option}={value!r} is a length of time, but the running variable is not measured as "
            "a date. Give a number in its own units."
        )
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in _UNFIXED_UNITS:
        raise OptionError(f"{option}={value!r} has no fixed length. Give it in days.")
    return pd.Timedelta(value) / pd.Timedelta(days=1)
