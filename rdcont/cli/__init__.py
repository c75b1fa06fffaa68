"""The command line: a thin layer over the library, which computes whatever the flags ask for."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

import rdcont
from rdcont.checks.base import Check
from rdcont.cli import flags
from rdcont.cli.flags import given, parse, with_flags
from rdcont.cli.output import check_targets, output_format, write
from rdcont.core.variances import VARIANCES
from rdcont.datasets import ALL_DESIGNS
from rdcont.errors import OptionError, RDError, RDWarning
from rdcont.options.values import named

OUT_OF_MEMORY, BAD_INPUT, INTERRUPTED = 1, 2, 130
#: `--calibrate` takes these too.
_OF_ANY_DRAWS = ("n_jobs", "progress")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RDWarning)
            check_targets(arguments)
            format = output_format(arguments)
            results, *further = _compute(arguments)
            write(results, further, format, arguments)
    except RDError as error:
        print(f"rdcont: error: {with_flags(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print(
            "rdcont: error: out of memory. Use fewer rows, quantiles or covariates.",
            file=sys.stderr,
        )
        return OUT_OF_MEMORY
    except KeyboardInterrupt:
        print("rdcont: interrupted", file=sys.stderr)
        return INTERRUPTED
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"rdcont: warning: {message}", file=sys.stderr)
    return 0


def _compute(arguments: argparse.Namespace) -> list[Any]:
    """Return the main result, and then the further pages."""
    data = _load(arguments)
    design, labels = given(arguments, flags.DESIGN), dict(arguments.labels or ())
    model = rdcont.rd(arguments.formula, data, labels=labels, eval_env={}, **design)
    if arguments.randomization_test is not None or arguments.select_window is not None:
        return _randomize(model, arguments)
    if arguments.statistic is not None:
        raise OptionError("--statistic needs --randomization-test or --select-window.")
    fits = _fit(model, data, arguments)
    return [_difference(fits, arguments), *_of_each(fits, arguments, ())]


def _of_each(fits: Any, arguments: argparse.Namespace, names: tuple[str, ...]) -> Iterator[Any]:
    """Yield the further pages of every single fit, with its `names` in their titles."""
    if isinstance(fits, rdcont.Comparison):
        for name, fit in fits.items():
            yield from _of_each(fit, arguments, (*names, name))
    elif isinstance(fits, rdcont.RDResults):
        suffix = f": {', '.join(map(fits._names.label, names))}" if names else ""
        yield from (replace(page, title=page.title + suffix) for page in _further(fits, arguments))


def _load(arguments: argparse.Namespace) -> pd.DataFrame:
    name, reading = arguments.data, given(arguments, flags.READING)
    if name not in ("banks", *ALL_DESIGNS) or os.path.isfile(name):
        return rdcont.read_data(name, **reading)
    _refuse(reading, f"is for a data file, and {name!r} is a simulated sample.")
    return rdcont.datasets.banks() if name == "banks" else rdcont.datasets.simulate(name)


def _refuse(options: Iterable[str], why: str) -> None:
    """Stop at a flag that would have no effect."""
    for name in options:
        raise OptionError(f"--{name.replace('_', '-')} {why}")


def _fit(model: Any, data: Any, arguments: argparse.Namespace) -> Any:
    options = given(arguments, flags.FIT)
    if not named("cov_type", options.get("cov_type", "robust"), VARIANCES).resampled:
        idle = ["reps"] if arguments.calibrate is not None else ["reps", *_OF_ANY_DRAWS]
        idle = [name for name in idle if name != "progress" or arguments.report is None]
        why = "is for errors from refits. Add --cov-type bootstrap or jackknife, or leave it out."
        _refuse((name for name in idle if name in options), why)
    if arguments.along is not None:
        return model.fit_along(arguments.along, arguments.center, **options)
    if arguments.center is not None:
        raise OptionError("--center gives the values of moderators. Name them with --along.")
    if arguments.by_cutoff:
        return model.fit_by_cutoff(**options)
    if arguments.by is None:
        return model.fit(**options)
    by = [arguments.by] if arguments.by in data else arguments.by.split(",")
    return model.fit_by([name if name in data else name.strip() for name in by], **options)


def _difference(fits: Any, arguments: argparse.Namespace) -> Any:
    """Return the difference between two of the fits if one is asked for, and else the fits."""
    if arguments.difference is None:
        if arguments.difference_of is not None:
            raise OptionError("--difference-of needs --difference A,B.")
        return fits
    names = [name.strip() for name in arguments.difference.split(",")]
    if len(names) != 2 or not isinstance(fits, rdcont.Comparison):
        raise OptionError(
            "--difference A,B names two columns of --by, of --by-cutoff or of several outcomes."
        )
    return fits.difference(*names, of=arguments.difference_of or "effects")


def _further(fit: Any, arguments: argparse.Namespace) -> Iterator[Any]:
    if arguments.limits:
        yield fit.reduced_form_table()
        if len(getattr(fit, "covariate_params", ())):  # a boundary has no one set of them
            table = fit.covariate_params.to_frame("coefficient")
            yield Check("Covariates in the reduced form", table, ())
    if arguments.conf_set:
        yield Check("Confidence sets that are robust to a weak first stage", fit.conf_set(), ())
    if (degree := arguments.dose_response) is not None:
        if not isinstance(fit, rdcont.ContinuousResults):
            raise OptionError("--dose-response needs the fit of a continuous treatment's ranks.")
        yield fit.dose_response(None if degree == [] else degree)
    if arguments.honest is not None:
        yield fit.honest_int(arguments.honest or None)
    if arguments.check is not None:
        yield fit.diagnose(arguments.check or None)
    if arguments.compliers is not None:
        yield fit.compliers(arguments.compliers or None)
    if arguments.attrition:
        yield fit.attrition()
    if arguments.bounds is not None:
        yield fit.bounds(arguments.bounds)
    if arguments.power is not None:
        yield fit.power_analysis(arguments.power or None)
    if arguments.calibrate is not None:
        draws = [flag for flag in flags.FIT if flag.option in ("seed", *_OF_ANY_DRAWS)]
        yield fit.calibrate(arguments.calibrate, **given(arguments, draws))


def _randomize(model: Any, arguments: argparse.Namespace) -> list[Any]:
    """Return the test, if there is a window, and then any choice of the window."""
    options = given(arguments, (*flags.SECTIONS["fit"], *flags.FURTHER_TABLES, *flags.PLANNING))
    idle = [name for name in options if name not in ("reps", "seed", "progress")]
    _refuse(idle, "belongs to a fit, which local randomization replaces.")
    if not isinstance(model, rdcont.RDModel):
        raise OptionError("Local randomization takes one outcome at a time.")
    if arguments.statistic is not None:
        options["statistic"] = arguments.statistic
    window, pages = arguments.randomization_test, []
    if arguments.select_window is not None:
        pages.append(model.select_window(arguments.select_window or None, **options))
        window = pages[0].window if window is None else window
    return pages if window is None else [model.randomization_test(window, **options), *pages]
