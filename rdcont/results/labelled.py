"""The part of any results that statsmodels users know: labelled estimates and their covariance."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.hypotheses import require_joint, wald
from rdcont.core.inference import Inference, upper_tail
from rdcont.data.sample import Names
from rdcont.errors import EstimationError, OptionError
from rdcont.report.column import Cells, Place, ResultColumn
from rdcont.report.exports import EstimatesExport
from rdcont.terms import Term

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def _maketables_foot(column: ResultColumn) -> dict[str, Any]:
    """Return the rows of a column's foot, as the maketables package reads them.

    Their keys are their labels, since maketables asks only a table's first model for labels.
    """
    rows: dict[str, Any] = {}
    for label, each in column.rows.items():
        if each.kind == "bandwidth" and len(set(each.value.values())) > 1:
            rows |= {f"{label}, {part}": value for part, value in each.value.items()}
        elif each.kind == "bandwidth":
            (rows[label],) = set(each.value.values())
        elif each.by_default:
            rows["N" if label == "Observations" else label] = each.value
    return rows


def _limits(estimates: Inference, alpha: float = 0.05) -> FloatArray:
    return np.column_stack(estimates.intervals(alpha))


class LabelledEstimates(EstimatesExport):
    """Estimates by name, with the average effect first. Instances cannot be changed."""

    notes: Any
    _terms: tuple[Term, ...]
    _all: Inference  # by term
    _conventional: FloatArray  # its values before bias correction
    _names: Names

    def __init__(
        self, terms: tuple[Term, ...], estimates: Inference, conventional: FloatArray, names: Names
    ) -> None:
        vars(self).update(_terms=terms, _all=estimates, _conventional=conventional, _names=names)

    @cached_property
    def _shown(self) -> BoolArray:
        """Marks the terms in `params`. A point of the grid needs an estimate to be there."""
        known = np.isfinite(self._all.values) | [term.level is None for term in self._terms]
        return known & [term.in_params for term in self._terms]

    @cached_property
    def _once(self) -> BoolArray:
        """Marks the first term of each heading."""
        return ~pd.Index([term.heading for term in self._terms]).duplicated()

    @cached_property
    def _estimates(self) -> Inference:
        return self._all[self._shown]

    @cached_property
    def _labels(self) -> list[str]:
        return [term.label for term in compress(self._terms, self._shown)]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be deleted.")

    def _series(self, values: FloatArray) -> pd.Series:
        return pd.Series(values, pd.Index(self._labels, dtype=str), copy=True)

    @cached_property
    def _listed(self) -> IntArray:
        """The terms that a summary or a table shows: each once, and those on no grid first."""
        aside = np.array([term.is_aside for term in self._terms]) & np.isfinite(self._all.values)
        if len(np.unique(self._all.values[aside | (np.arange(len(aside)) == 0)])) == 1:
            aside[:] = False  # they are the first term over again
        rows = np.flatnonzero((self._shown & self._once) | aside)
        return rows[np.argsort([self._terms[at].level is not None for at in rows], kind="stable")]

    def _headings(self, rows: IntArray) -> list[str]:
        return [self._terms[at].heading for at in rows]

    def _ranks(self) -> dict[str, str]:
        """Return the ranks that each average covers, by its heading, if it is one over ranks."""
        return {}

    def _exported(self) -> pd.DataFrame:
        """Return `summary_frame` for other programs: a block is one row, and ranks are named."""
        rows = np.flatnonzero(self._shown & self._once)
        frame = self.summary_frame()[self._once[self._shown]].set_axis(self._headings(rows))
        if ranks := self._ranks():
            frame["ranks"] = [
                ranks.get(self._terms[at].heading, self._terms[at].position) for at in rows
            ]
        return frame

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        """Return what a table shows of these results. A subclass adds the foot and the notes."""
        rows, names = self._listed, self._names
        listed = self._all[rows]
        frame = listed.frame(self._headings(rows), alpha)
        frame["conventional"] = self._conventional[rows]
        if np.isinf(frame["ci_lower"].to_numpy()).any():
            frame["lower"], frame["upper"], frame["shape"] = listed.sets(alpha)
        terms = tuple(term for at, term in enumerate(self._terms) if term.in_params or at in rows)
        return ResultColumn(frame, terms, names.outcome, names.labels)

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._names.outcome

    _outcome = endog_names

    @property
    def model(self) -> Any:
        """The names that statsmodels' tables read: ``endog_names`` and ``exog_names``."""
        return SimpleNamespace(endog_names=self.endog_names, exog_names=list(self._labels))

    def _table_cells(self) -> Cells:
        return {Place("", "", self.endog_names): self._column()}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate, std_err, z, pvalue, ci_lower, ci_upper`` and the degrees of freedom
            ``df``, for each of `params`.
        """
        return self._estimates.frame(self._labels, alpha).assign(df=self._estimates.degrees)

    @property
    def params(self) -> pd.Series:
        """The estimates, bias-corrected by default. Trimmed ranks are left out."""
        return self._series(self._estimates.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimates.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error. A ratio's p-value comes from its numerator's."""
        return self._series(self._estimates.z)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the test behind `conf_int`."""
        return self._series(self._estimates.pvalues)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the first estimate's test; infinite if it is normal."""
        return float(self._estimates.degrees[0])

    @property
    def use_t(self) -> bool:
        """Whether the tests use Student's t."""
        return bool(np.isfinite(self._estimates.degrees).any())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1. They are infinite if the first stage is too weak to
            bound the effect, and `conf_set` then has the set's shape.
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the confidence sets, which hold however weak the first stage is.

        Under the default method, `conf_int` has the least interval around each.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            A row for each of `params`. ``shape`` is "interval" (from ``lower`` to ``upper``),
            "outside" (all but the values between them) or "all". ``pvalue`` is for no effect.
        """
        estimates = replace(self._inverted(), inverted=True)
        lower, upper, shapes = estimates.sets(alpha)
        # Where nothing is known, the set is every value.
        lower, upper = np.where(shapes == "all", [[-np.inf], [np.inf]], [lower, upper])
        columns = {"lower": lower, "upper": upper, "shape": shapes.tolist()}
        return pd.DataFrame(columns | {"pvalue": estimates.pvalues}, self._labels)

    def _inverted(self) -> Inference:
        """Return the estimates for `conf_set`, or refuse if they have no first stages."""
        return self._estimates

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        return pd.DataFrame(self._estimates.covariance, self._labels, self._labels, copy=True)

    def _restrictions(self, r_matrix: Any) -> tuple[Inference, FloatArray]:
        """Return Rθ and q, for the restrictions Rθ = q."""
        import patsy

        try:
            constraint = patsy.DesignInfo(self._labels).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise OptionError(
                f"The restriction {r_matrix!r} cannot be read: {str(error).splitlines()[0]}. "
                f"The estimates are {', '.join(self._labels)}."
            ) from None
        used = constraint.coefs.any(axis=0)
        involved, matrix = self._estimates[used], constraint.coefs[:, used]
        if np.isnan(involved.std_err).any():
            raise EstimationError("The restriction involves an estimate with no standard error.")
        if used.sum() == 1:  # which needs no covariance
            involved = replace(involved, joint=involved.variances[..., None])
        require_joint(involved)
        return involved.combined(matrix), constraint.constants[:, 0]

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions one by one, such as ``"Q-LATE(0.10) = Q-LATE(0.30)"``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: a string, a matrix R, or a pair (R, q).
        use_t : bool, optional
            False takes the standard errors as known, and the test as normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        from statsmodels.stats.contrast import ContrastResults

        found, target = self._restrictions(r_matrix)
        if use_t is False:
            found = replace(found, degrees=np.inf * found.degrees)
        statistics, degrees = found.statistics(target), found.degrees
        test = ContrastResults(
            effect=found.values, t=statistics, sd=found.std_err, df_denom=degrees
        )
        test.pvalue = np.squeeze(2 * upper_tail(np.abs(statistics), degrees))
        # Its table would otherwise have the usual interval beside the inverted test's p-value.
        test.conf_int = partial(_limits, found)
        return test

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly. The p-value allows for the degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: a string, a matrix R, or a pair (R, q).
        use_f : bool, optional
            Whether the statistic is F, or χ² as by default.
        scalar : bool
            If False, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        from statsmodels.stats.contrast import ContrastResults

        chi2, rank, degrees, pvalue = wald(*self._restrictions(r_matrix))
        statistic = np.full(() if scalar else (1, 1), chi2 / rank if use_f else chi2)[()]
        if use_f:
            test = ContrastResults(F=statistic, df_num=rank, df_denom=degrees)
        else:
            known = {"statistic": statistic, "distribution": "chi2", "dist_args": (rank,)}
            test = ContrastResults(chi2=statistic, df_denom=rank, **known)
        test.pvalue = np.float64(pvalue)
        return test

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Return `wald_test` with the F statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: a string, a matrix R, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``fvalue`` and ``pvalue``.
        """
        return self.wald_test(r_matrix, use_f=True)

    def to_maketables(self) -> Any:
        """Return these results for ``maketables.ETable``, with their bandwidths and other rows.

        Given the results themselves, maketables takes them for statsmodels', and of the foot
        shows only the number of observations.
        """
        names = [name for name in dir(self) if name.startswith("__maketables_")]
        return SimpleNamespace(**{name: getattr(self, name) for name in names})

    __maketables_depvar__ = endog_names

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._estimates.frame(self._labels).set_axis(
            ["b", "se", "t", "p", "ci95l", "ci95u"], axis=1
        )
        narrow = self.summary_frame(0.1)
        return table.assign(ci90l=narrow.ci_lower, ci90u=narrow.ci_upper).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        return _maketables_foot(self._column()).get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(_maketables_foot(self._column()))
