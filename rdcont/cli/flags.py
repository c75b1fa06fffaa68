"""The command's flags, their help, and how their values are read."""

import argparse
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import rdcont
from rdcont.datasets import ALL_DESIGNS
from rdcont.errors import suggestion
from rdcont.options.values import RDROBUST, Option


def words(text: str) -> list[str]:
    return [] if text == "none" else [word.strip() for word in text.split(",")]


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers between commas") from None


def levels(text: str) -> list[float]:
    return [] if text == "none" else numbers(text)


def value(text: str) -> Any:
    """Read a number, a list of them, a list of such lists, or else a word."""
    for separator in ";,":
        if separator in text:
            parts = [value(part) for part in text.split(separator)]
            return text if any(isinstance(part, str) for part in parts) else parts
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text  # the library knows the words, and suggests the nearest


def center(text: str) -> Any:
    if "=" not in text:
        return value(text)
    pairs = (part.rpartition("=") for part in text.split(","))
    return {name.strip(): value(own.strip()) for name, _, own in pairs}


def assignment(text: str) -> tuple[str, str]:
    name, equals, new = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, new


def row(text: str) -> tuple[str, str | list[str]]:
    name, cells = assignment(text)
    return name, words(cells) if "," in cells else cells


EXAMPLES = """\
examples:
  rdcont "assets ~ capital | population" banks --cutoff 3000 --cluster town
  rdcont "assets + leverage ~ capital | population" banks --cutoff 3000 --cluster town \\
      --output table.tex --plot effects.pdf
  rdcont "vote ~ 1 | margin" elections.dta --cutoff 0 --check "age + C(region)"

Join a pair or a list with commas, as in --bandwidth 0.8,1.2 or --pool 0,0.5, and a list of pairs
with semicolons, as in --points "0,1;2,0".

A formula is Python code, so run none that you distrust. Bad input exits with status 2.
"""
#: The models whose options are flags. Of two texts for one option, the help shows the first.
MODELS: dict[str, Any] = {
    "mean": rdcont.MeanRD,
    "continuous": rdcont.ContinuousRD,
    "binary": rdcont.QuantileRD,
    "binary kink": rdcont.QuantileRKD,
    "rule kink": rdcont.ContinuousRKD,
    "boundary": rdcont.BoundaryRD,
}
#: A call with one option, such as fit(bandwidth=...).
CALL = r"(?:fit\(|rd\(\.\.\., )(?P<name>\w+)=(?P<value>[^)]+)\)"
FIGURE_FORMATS = ("png", "pdf", "svg", "eps", "jpg")
FORMATS_BY_SUFFIX = {
    ".txt": "text",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".md": "markdown",
    ".csv": "csv",
    ".json": "json",
    ".docx": "docx",
    ".xlsx": "excel",
}


class Flag:
    """A flag as it is typed, such as "--cutoff C" or the switch "--limits".

    It sets the option of its name, which is otherwise None; "--no-x" sets x to False. `read`
    converts its value, which may be left out if there is a `const`. All `settings` go to argparse.
    """

    def __init__(
        self, usage: str, help: str, read: Callable[[str], Any] = str, **settings: Any
    ) -> None:
        self.name, _, value = usage.partition(" ")
        self.option = re.sub("^--(no-)?", "", self.name).replace("-", "_")
        if value:
            settings.update(metavar=value, type=read, nargs="?" if "const" in settings else None)
        elif not settings:
            settings.update(action="store_const", const=not self.name.startswith("--no-"))
        self.settings = {"dest": self.option, "help": help, **settings}


def given(arguments: argparse.Namespace, flags: Iterable[Flag]) -> dict[str, Any]:
    """Return the options that were set with any of these flags."""
    found = {flag.option: getattr(arguments, flag.option) for flag in flags}
    return {option: value for option, value in found.items() if value is not None}


def fit_flags() -> Iterator[Flag]:
    """Yield a flag for each option that any model's `fit` declares."""
    options: dict[str, Option] = {}
    for model in MODELS.values():
        options |= {name: each for name, each in model.fit.options.items() if name not in options}
    for name, option in options.items():
        takers = [label for label, model in MODELS.items() if name in model.fit.options]
        choices = option.kind if option.kind.startswith("{") else ""
        asides = [
            re.sub(r"[{}]| or (callable|list of.*)", "", choices).replace("float", "a number"),
            "" if option.default is None or "bool" in option.kind else f"default {option.default}",
            "" if len(takers) == len(MODELS) else f"for: {', '.join(takers)}",
        ]
        text = option.help.partition(". ")[0].rstrip(".")
        text += f" ({'; '.join(filter(None, asides))})" if any(asides) else ""
        text = re.sub('["`]', "", text).replace("…", "..").replace("%", "%%")
        flag = f"--{name.replace('_', '-')}"
        if option.kind == "bool":
            yield Flag(flag, text, action=argparse.BooleanOptionalAction)
        elif option.kind.startswith("bool"):
            yield Flag(f"{flag} X", text, value, const=True)
        else:
            shown = "N" if option.kind.startswith("int") else "X"
            yield Flag(f"{flag} {shown}", text, value)


#: These go straight to `rd`, the next to `fit`, and the third to `read_data`.
DESIGN = (
    Flag("--cutoff C", "a number (default 0), a date, several as 41,81,121, or a column"),
    Flag("--rule RULE", "two scores, with --cutoff 'a>=60,b<50': all (default) or any"),
    Flag("--side COL", "a border in two coordinates: the column that is true inside"),
    Flag("--absorb FACTORS", 'fixed effects, such as "state + year"'),
    Flag("--cluster COL", 'the column to cluster errors by, or two as "state + year"'),
    Flag("--weights COL", "the column of sampling weights"),
    Flag("--freq-weights COL", "the column that counts the people in each row"),
    Flag("--subset QUERY", 'the rows to use, such as "year > 1900"'),
    Flag("--design KIND", "discontinuity (default) or kink"),
    Flag("--estimand KIND", "auto (default), mean or quantile"),
    Flag("--at-cutoff SIDE", "the side that rows at the cutoff join: right (default) or left"),
    Flag("--missing RULE", "drop (default) or raise"),
    Flag(
        "--degrees",
        "whether two running variables are longitude and latitude (default: by their names)",
        action=argparse.BooleanOptionalAction,
    ),
)
FIT = tuple(fit_flags())
READING = (
    Flag("--encoding NAME", "such as utf-8 or cp1252"),
    Flag("--sep CHAR", "the column separator"),
    Flag("--decimal CHAR", "the decimal mark"),
    Flag("--thousands CHAR", "the thousands separator"),
    Flag("--sheet NAME", "a sheet in Excel, or a data frame in .RData"),
    Flag("--skip-rows N", "lines above the header", int),
    Flag("--na-values A,B,..", "further codes for a missing value", lambda text: text.split(",")),
    Flag("--date-format FORMAT", "such as %%d/%%m/%%Y"),
    Flag("--timezone ZONE", "of times that R saved without one, such as Europe/Berlin"),
)
#: At most one of these may be given.
HETEROGENEITY = (
    Flag("--by COL,..", "fit each subgroup, and their average"),
    Flag("--by-cutoff", "fit each cutoff, and their average"),
    Flag("--along MODERATORS", 'the mean effect as a function of "age + female"'),
)
CONTRASTS = (
    Flag(
        "--center NAME=V,..",
        "with --along: the moderators' values in the first row (default their means), or 0",
        center,
    ),
    Flag("--difference A,B", "report one group, cutoff or outcome less another"),
    Flag(
        "--difference-of",
        "'jumps' divides the change in the outcome's jump by that in the treatment's",
        choices=["effects", "jumps"],
    ),
)
FURTHER_TABLES = (
    Flag("--limits", "add the reduced form, the first stage and the covariates' coefficients"),
    Flag("--conf-set", "add the confidence sets that are robust to a weak first stage"),
    Flag(
        "--check COVARIATES",
        'run every validity check, on covariates such as "age + income"',
        const="",
    ),
    Flag("--compliers COVARIATES", "add the units that the rule moves, beside everyone", const=""),
    Flag("--attrition", "add the test that both sides drop the same share of rows"),
    Flag("--bounds SOURCE", "add bounds under attrition (default) or sorting", const="attrition"),
    Flag(
        "--dose-response DEGREE",
        "add the slope of the response to a continuous treatment, which --plot then draws",
        int,
        const=[],
    ),
    Flag(
        "--honest M",
        "add the bias-aware interval for the LATE; M bounds the curvature (M,M if fuzzy)",
        numbers,
        const=[],
    ),
)
FILES = (
    Flag(
        "--format",
        "by default from --output, or text",
        choices=tuple(dict.fromkeys(FORMATS_BY_SUFFIX.values())),
    ),
    Flag("--output FILE", "write here, once the run has succeeded"),
    Flag("--plot FILE", f"save a figure: {', '.join(FIGURE_FORMATS)}"),
    Flag("--report FILE", "write the whole study as .html or .tex, with the covariates of --check"),
)
PLANNING = (
    Flag(
        "--power E,E,..",
        "add the minimum detectable effect, and the power and rows needed for these effects",
        numbers,
        const=[],
    ),
    Flag(
        "--calibrate N",
        "count false findings on N outcomes with no effect (default 500)",
        int,
        const=500,
    ),
)
RANDOMIZATION = (
    Flag(
        "--randomization-test W",
        "permute the sides within W, or LEFT,RIGHT, of the cutoff; takes --reps (9,999) and --seed",
        value,
    ),
    Flag(
        "--select-window COVARIATES",
        "choose the window by the covariates' balance, and test in it",
        const="",
    ),
    Flag("--statistic KIND", "mean (default), rank or ks"),
)
TABLE = (
    Flag("--estimate KIND", "corrected (default) or conventional"),
    Flag("--below A,B", "beneath an estimate: se, ci, p, adjusted, or none", words),
    Flag("--stars P,P,..", "levels (default 0.1,0.05,0.01), or none", levels),
    Flag("--digits N", "decimals (default 3)", int),
    Flag("--foot A,B,..", "the foot's rows; or default, all or none", words),
    Flag("--extra-rows NAME=A,B", "a row of your own; repeatable", row, action="append"),
    Flag(
        "--labels OLD=NEW",
        "label a variable, or rename a row or column; repeatable",
        assignment,
        action="append",
    ),
    Flag("--caption TEXT", "the title"),
    Flag("--label KEY", "for cross-references"),
    Flag("--notes TEXT", "a further note, or none; repeatable", action="append"),
)
STANDALONE = Flag("--standalone", "a whole LaTeX or HTML document")
FIGURE = (
    Flag("--bins N", "N, LEFT,RIGHT, or es, esmv, qs or qsmv", value),
    Flag("--plot-order P", "a polynomial through each whole side", int),
    Flag("--adjusted", "take the controls out"),
    Flag("--scatter", "draw the rows too"),
)
SECTIONS = {
    "design": DESIGN,
    "fit": (*FIT, *HETEROGENEITY, *CONTRASTS),
    "output": (*FURTHER_TABLES, *FILES),
    "reading DATA (detected by default)": READING,
    "planning": PLANNING,
    "local randomization (in place of the fit)": RANDOMIZATION,
    "table (in text, these replace the summary)": (*TABLE, STANDALONE),
    "figure (with these, --plot draws the data alone)": FIGURE,
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rdcont",
        usage="rdcont FORMULA DATA --cutoff C [options]",
        description="Estimate a regression discontinuity design: the effect of a continuous\n"
        "treatment, quantile effects of a binary one, or the mean effect.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "formula",
        metavar="FORMULA",
        help='"outcomes ~ treatment | running", then "| covariates" if any',
    )
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, Stata, SPSS, SAS, R, Excel or Parquet file, or simulated data: banks, "
        + ", ".join(ALL_DESIGNS),
    )
    parser.add_argument("--version", action="version", version=f"rdcont {rdcont.__version__}")
    groups = {title: parser.add_argument_group(title) for title in SECTIONS}
    exclusive = groups["fit"].add_mutually_exclusive_group()
    for title, flags in SECTIONS.items():
        for flag in flags:
            group = exclusive if flag in HETEROGENEITY else groups[title]
            group.add_argument(flag.name, **flag.settings)
    return parser


def _bind_negatives(argv: Sequence[str]) -> list[str]:
    """Join a flag to a value such as -1e-2 or -999,-99, which argparse would take for a flag."""
    bound: list[str] = []
    for word in argv:
        is_value = re.match(r"-[^-]", word) and word != "-h"  # the only flag with one dash
        if is_value and bound and re.fullmatch(r"--[\w-]+", bound[-1]):
            bound[-1] += f"={word}"
        else:
            bound.append(word)
    return bound


def _as_flag(call: re.Match[str]) -> str:
    flag, value = call["name"].replace("_", "-"), call["value"].strip("'")
    return {"True": f"--{flag}", "False": f"--no-{flag}", "...": f"--{flag}"}.get(
        value, f"--{flag} {value}"
    )


def with_flags(message: str) -> str:
    """Write an option that a message says to pass as its flag."""
    return re.sub(r"(?<=pass )(?P<name>\w+)=(?P<value>'\w+'|True|False)", _known_flag, message)


def _known_flag(call: re.Match[str]) -> str:
    known = any(flag.option == call["name"] for flag in (*DESIGN, *FIT, *READING))
    return _as_flag(call) if known else call[0]


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = make_parser()
    arguments, unknown = parser.parse_known_args(_bind_negatives(argv))
    if unknown:
        flags = re.findall(r"--[\w-]+", parser.format_help())
        name, hint = unknown[0].lstrip("-").partition("=")[0], suggestion(unknown[0], flags)
        if name in RDROBUST:
            # The library's advice, with each option written as its flag.
            hint = f" For rdrobust's {name}, use {re.sub(CALL, _as_flag, RDROBUST[name])}."
        parser.error(f"unrecognized argument {unknown[0]}.{hint}")
    return arguments
