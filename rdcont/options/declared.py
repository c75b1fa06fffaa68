"""An option is declared once, as a field. Signatures, docstrings and flags are read from it."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from rdcont.options.values import strict

Results = TypeVar("Results")
#: Takes an option's name and the user's value, and returns what inner code may trust.
Check = Callable[[str, Any], Any]

_DOCSTRING_WIDTH = 92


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
