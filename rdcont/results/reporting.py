"""`report`: a whole study, from its estimates to what to cite, as one page or one document."""

from __future__ import annotations

import os
import platform
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any

from rdcont.checks.base import Check
from rdcont.checks.diagnosis import Diagnosis, of_outcomes
from rdcont.core.resampling import progress_bar
from rdcont.errors import OptionError, RDError
from rdcont.options.values import strict
from rdcont.report.column import Place, Statistic
from rdcont.report.effects_table import estimates_table, printed_cells, shared_notes
from rdcont.report.exports import Exports, FilePath, check_target, write_together
from rdcont.report.latex import latex_report
from rdcont.report.markup import html_report
from rdcont.report.numbers import format_pvalue
from rdcont.report.table import Block, Heading, Paragraph, Plate, Table
from rdcont.report.text import join_text, keeping
from rdcont.terms import RANKS

Fits = Mapping[str, Any]  # the `RDResults` by outcome
Drawing = Callable[..., object]  # takes ax=


@strict
def report(
    self: Any,
    path: FilePath,
    covariates: Any = None,
    *,
    title: str | None = None,
    include: Any = (),
    progress: bool | None = None,
) -> Path:
    """Write the whole study: the estimates, the figures, every check, the call and what to cite.

    Nothing is written unless all of it can be. A check that cannot run is named with its reason.

    Parameters
    ----------
    path : str or path
        "study.html" is one self-contained page. "study.tex" is a document for pdflatex, whose
        figures are the pages of "study-figures.pdf" beside it.
    covariates : str, list of str or DataFrame, optional
        For the checks, as in `RDResults.diagnose`.
    title : str, optional
        By default it names the treatment.
    include : results or check, or a list or a dict of them by caption, optional
        Further tables, such as one from `compare`. Each comes with its figure.
    progress : bool, optional
        Whether to show a bar; by default, if the wait is long and someone is watching.

    Returns
    -------
    Path
        The file that was written.
    """
    write_together(report_files(self, path, covariates, title, include, progress))
    return Path(path).expanduser()


def report_targets(path: FilePath) -> list[Path]:
    """Return the files that a report makes."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
    if suffix not in (".html", ".htm", ".tex"):
        raise OptionError(f"A report's file must end in .html or .tex, and {path!r} does not.")
    path = Path(path)
    # LaTeX cannot read every name, and two reports must not come to share one.
    stem = re.sub(r"[^A-Za-z0-9_-]", "", path.stem)
    stem += "" if stem == path.stem else f"{zlib.crc32(os.fsencode(path.stem)):x}"
    return [path.with_name(f"{stem}-figures.pdf"), path] if suffix == ".tex" else [path]


def report_files(
    results: Any, path: FilePath, covariates: Any, title: str | None, include: Any, progress: Any
) -> dict[FilePath, str | bytes]:
    """Return the contents of a report's files."""
    targets = report_targets(path)
    for target in targets:
        check_target(target)
    include = [include] if isinstance(include, Exports) else include
    further = dict(include) if isinstance(include, Mapping) else dict(enumerate(include or ()))
    if not all(isinstance(each, Exports) for each in further.values()):
        raise OptionError("include takes results, comparisons and checks.")
    several = isinstance(results, Mapping)
    fits = results._single_fits("report") if several else {results.endog_names: results}
    names = next(iter(fits.values()))._names
    if title is None:
        title = join_text("The effect of ", names.label(names.treatment) or "crossing the cutoff")
    elif not isinstance(title, str):
        raise OptionError(f"title must be text, not {title!r}.")

    with progress_bar("Report", len(fits) + 3, progress, "step") as bar:
        pages, blocks = {}, list[Block]()
        for name, fit in fits.items():
            pages[name] = fit.diagnose(covariates)
            bar.update()
        page: Any = of_outcomes(pages, names.labels) if several else pages[names.outcome]
        blocks += [*_in_brief(results, fits), *_verdicts(page), *_estimates(results, fits, further)]
        bar.update()
        blocks = list(_numbered([*blocks, *_checks(page), *_provenance(fits, page)]))
        bar.update()
        contents: Sequence[str | bytes] = (
            latex_report(title, blocks, targets[0].name)
            if len(targets) > 1
            else [html_report(title, blocks)]
        )
    return dict(zip(targets, contents, strict=True))


def _labels(fits: Fits) -> list[str]:
    return [fit._names.label(name) for name, fit in fits.items()]


def _in_brief(results: Any, fits: Fits) -> Iterator[Block]:
    first = next(iter(fits.values()))
    facts, record = dict(first._facts), first._record
    text = f"This is a {record.compliance.lower()} regression {record.options.design} design"
    if "Cutoff" in facts:
        running = facts["Running variable"]
        text = keeping(f"{text} in {running}. Cutoff: {facts['Cutoff']}", running)
    yield Paragraph(join_text(text, "."))
    for label, fit in zip(_labels(fits), fits.values(), strict=True):
        term = fit.params.index[0]
        cells = printed_cells(fit._column())[term]
        text = f"The {term} has no estimate with an interval."
        if "ci" in cells:
            where = f"set: {cells['set']}" if "set" in cells else f"interval {cells['ci']}"
            text = (
                f"The {term} is "
                + f"{cells['estimate']}, with the 95% confidence {where}.".replace("-", "−")
            )
        yield Paragraph(text, join_text(label, "."))
    yield from map(Paragraph, results._table_extras())
    warnings = [[note.text for note in fit._record.notes if note.category] for fit in fits.values()]
    yield from (Paragraph(note, "Warning.") for note in shared_notes(_labels(fits), warnings))


def _beside_rdrobust(results: Any, fits: Fits) -> Table:
    """Return each outcome's first estimate and, where that is another, rdrobust's."""
    cells, notes = {}, []
    for (*_, name), column in results._table_cells().items():
        fit = fits[name]
        cells[Place("", name, "Estimate")], record = column, fit._record
        plain = not (record.names.coordinates or hasattr(fit, "moderators"))
        if plain and record.options.method.name != "rdrobust":
            try:
                peer = fit.model._as_rdrobust(record)
            except RDError as error:
                notes.append(f"There is no rdrobust estimate for {name}. {error}")
                continue
            usual = Statistic("Conventional estimate", peer.conventional["estimate"].iloc[0])
            cells[Place("", name, "rdrobust")] = peer._column().adding(usual)
            notes.append(_RDROBUST)
    kinds = {label: each.kind for fit in cells.values() for label, each in fit.rows.items()}
    foot = [name for name in ("Conventional estimate", "First-stage F") if name in kinds]
    foot += [name for name, kind in kinds.items() if kind == "fact"]
    foot += ["Observations", "Effective observations", "Bandwidth"]
    table = estimates_table(cells, notes, below=["se", "ci", "adjusted"], foot=foot)
    return replace(table, title="Average effects")


_RDROBUST = (
    "The last column is the mean effect by method='rdrobust', which repeats that package's "
    "numbers. It has its defaults, but for any bandwidth, kernel or order that the fit was given."
)


def _plate(
    title: str, drawings: Sequence[Drawing], names: Iterable[str] = (), rows: int = 0
) -> Block:
    """Draw each panel, under any name, or say why that cannot be done. `rows` may need room."""
    from rdcont.report.figures.style import detached

    try:
        return Plate(
            title, [detached(draw, name, rows) for draw, name in zip_longest(drawings, names)]
        )
    except RDError as error:
        return Paragraph(str(error), join_text(title, ": not drawn."))


def _estimates(results: Any, fits: Fits, further: Mapping[Any, Any]) -> Iterator[Block]:
    first, labels = next(iter(fits.values())), _labels(fits)
    yield Heading("Estimates")
    yield _beside_rdrobust(results, fits)
    notes = [[n for n in fit.notes if not n.startswith("Warning")] for fit in fits.values()]
    yield from map(Paragraph, shared_notes(labels, notes))
    yield _plate("The data around the cutoff", [fit.plot_data for fit in fits.values()])
    if curves := [fit for fit in fits.values() if fit._on_grid]:
        title = f"Effects by {curves[0]._axis.name}"
        yield _plate(title, [fit.plot_effects for fit in curves])
    if any(len(fit.params) > 1 for fit in fits.values()):
        yield results._table("report", {"caption": "Every estimate"})
    for caption, each in further.items():
        table = each._table("report", {"caption": caption} if isinstance(caption, str) else {})
        yield (table := replace(table, title=table.title or "Further estimates"))
        if isinstance(each, Check):
            yield _figure_of(each)
        elif hasattr(each, "_fits"):
            rows = len(each._fits())
            yield _plate(table.title, [partial(each.plot, kind="coefficients")], rows=rows)

    yield Heading("The reduced form" if first._record.sharp else "The first stage")
    yield results.reduced_form_table()._table("report", {})
    drawings = [first.plot_map] if hasattr(first, "plot_map") else []
    if not first._record.sharp:
        continuous = not first.model._sample.binary_treatment
        drawings.append(partial(first.plot_data, "treatment", scatter=continuous))
    if first._axis == RANKS:
        drawings.append(first.plot_first_stage)
    if drawings:
        whose = f", as fitted for {labels[0]}" if len(fits) > 1 else ""
        yield _plate(keeping(f"The treatment{whose}", labels[0]), drawings)


def _figure_of(check: Check) -> Block:
    panels = check._panels()
    rows = max(len(each._shown()) for each in panels.values())
    return _plate(check.title, [each._draw_small for each in panels.values()], panels, rows)


def _verdicts(page: Diagnosis) -> Iterator[Block]:
    yield Heading("Is the design valid?")
    for name, (pvalue, result, meaning) in page.table[["pvalue", "result", "meaning"]].iterrows():
        shown = f"p = {format_pvalue(pvalue, 3)}".replace("= <", "< ")
        if result == "not run":
            text = page.reasons.get(name, "")
        elif result == "FAILS":
            text = f"The test rejects ({shown}). {meaning}"
        else:
            found = "finds nothing wrong" if result == "passes" else "cannot tell"
            text = f"The test {found} ({shown}). What a failure would mean: {meaning}"
        yield Paragraph(text, f"{name.capitalize()}: {result}.")
    yield from (Paragraph(n) for n in page.notes if "Warning: " not in n and "Not run (" not in n)


def _checks(page: Diagnosis) -> Iterator[Block]:
    yield Heading("The checks in full")
    for check in page.checks.values():
        yield check._table("report", {})
        yield _figure_of(check)


#: Each source, and when a report rests on it.
_SOURCES = {
    "any": "Calonico, S., Cattaneo, M. D. and Titiunik, R. (2014). Robust nonparametric "
    "confidence intervals for regression-discontinuity designs. Econometrica 82(6), 2295–2326.",
    "ContinuousRD": "Dong, Y., Lee, Y.-Y. and Gou, M. (2023). Regression discontinuity designs "
    "with a continuous treatment. Journal of the American Statistical Association.",
    "QuantileRD": "Frandsen, B. R., Frölich, M. and Melly, B. (2012). Quantile treatment effects "
    "in the regression discontinuity design. Journal of Econometrics 168(2).",
    "QuantileRKD": "Chen, H., Chiang, H. D. and Sasaki, Y. (2020). Quantile treatment effects in "
    "regression kink designs. Econometric Theory 36(6), 1167–1191.",
    "ContinuousRKD": "Chiang, H. D. and Sasaki, Y. (2019). Causal inference by quantile "
    "regression kink designs. Journal of Econometrics 210(2), 405–433.",
    "BoundaryRD": "Cattaneo, M. D., Titiunik, R. and Yu, R. R. (2025). Estimation and inference "
    "in boundary discontinuity designs. arXiv:2505.05670.",
    "AlongRD": "Calonico, S., Cattaneo, M. D., Farrell, M. H., Palomba, F. and Titiunik, R. "
    "(2025). Treatment effect heterogeneity in regression discontinuity designs. "
    "arXiv:2503.13696.",
    "kink": "Card, D., Lee, D. S., Pei, Z. and Weber, A. (2015). Inference on causal effects in "
    "a generalized regression kink design. Econometrica 83(6), 2453–2483.",
    "covariates": "Calonico, S., Cattaneo, M. D., Farrell, M. H. and Titiunik, R. (2019). "
    "Regression discontinuity designs using covariates. Review of Economics and Statistics "
    "101(3), 442–451.",
    "default": "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for "
    "linear regression with multi-stage samples. Survey Methodology 28(2), 169–181.",
    "fuzzy": "Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single "
    "equation in a complete system of stochastic equations. Annals of Mathematical Statistics "
    "20(1), 46–63.",
    "density": "Cattaneo, M. D., Jansson, M. and Ma, X. (2020). Simple local polynomial density "
    "estimators. Journal of the American Statistical Association 115(531), 1449–1455.",
    "adjusted": "Romano, J. P. and Wolf, M. (2005). Exact and approximate stepdown methods for "
    "multiple hypothesis testing. Journal of the American Statistical Association 100(469), "
    "94–108.",
}


def _as_typed(text: str) -> str:
    """Put the quotes back around an argument of `fit` that is a word."""
    return repr(text) if re.fullmatch(r"(?!True|False|None)[A-Za-z][\w-]*", text) else text


def _provenance(fits: Fits, page: Diagnosis) -> Iterator[Block]:
    first, own = next(iter(fits.values())), sys.modules["rdcont"].__version__
    record, method = first._record, first._record.options.method
    arguments = {k: v for fit in fits.values() for k, v in fit._record.options.arguments.items()}
    given = {key: text for key, (text, usual) in arguments.items() if text != usual}
    given |= {} if method.is_default else {"method": method.name}
    yield Heading("The call, and what to cite")
    yield Paragraph(f"model = {first.model._call}", code=True)
    name, *own_arguments = first.model._fitted_by
    typed = [*own_arguments, *(f"{key}={_as_typed(text)}" for key, text in given.items())]
    yield Paragraph(f"model.{name}({', '.join(typed)})", code=True)
    others = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "numba"))
    yield Paragraph(f"rdcont {own}, Python {platform.python_version()}, {others}.", "Versions.")
    yield Paragraph(
        "The rdcont developers. rdcont: regression discontinuity designs with a continuous "
        f"treatment, and quantile effects. Python package, version {own}."
    )
    uses = {
        "covariates": record.names.covariates,
        "default": method.is_default,
        "fuzzy": not record.sharp and method.is_default,
        "adjusted": len(fits) > 1 or "falsification" in page.checks,
    }
    used = {"any", record.options.design, *page.checks, *filter(uses.get, uses)}
    used |= {type(fit.model).__name__ for fit in fits.values()}
    yield from map(Paragraph, sorted(text for key, text in _SOURCES.items() if key in used))


def _numbered(blocks: Iterable[Block]) -> Iterator[Block]:
    counts = {Table: 0, Plate: 0}
    for block in blocks:
        if isinstance(block, Table | Plate):
            counts[type(block)] += 1
            number = f"{'Table' if isinstance(block, Table) else 'Figure'} {counts[type(block)]}. "
            block = replace(block, title=join_text(number, block.title or ""))
        yield block
