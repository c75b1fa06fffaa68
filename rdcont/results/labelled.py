"""The part of any results that statsmodels users know: labelled estimates and their covariance."""

from __future__ import annotations

from functools import cached_property
from itertools import compress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.hypotheses import require_joint
from rdcont.core.inference import Gaussian
from rdcont.data.sample import Names
from rdcont.errors import EstimationError, OptionError
from rdcont.report.column import ResultColumn
from rdcont.report.exports import EstimatesExport
from rdcont.terms import Term

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def _large_sample(option: str, value: bool | None) -> None:
    if value:
        raise OptionError(f"{option}=True has no meaning here: inference is normal, or by χ².")


def _maketables_foot(column: ResultColumn) -> dict[str, Any]:
    """Return the rows of a column's foot, as the maketables package reads them.

    Their keys are their labels, since maketables asks only a table's first model for labels.
    """
    rows: dict[str, Any] = {fact.label: fact.text for fact in column.facts}
    rows |= {each.label: each.value for each in column.statistics if each.by_default}
    rows |= {"N": column.nobs, "Effective observations": sum(column.nobs_effective)}
    for name, pair in column.bandwidths.items():
        if pair is not None and pair[0] == pair[1]:
            rows[name] = float(pair[0])
        elif pair is not None:
            rows |= {f"{name}, left": float(pair[0]), f"{name}, right": float(pair[1])}
    return rows if column.clusters is None else rows | {"Clusters": column.clusters}


class LabelledEstimates(EstimatesExport):
    """Estimates by name, with the average effect first. Instances cannot be changed."""

    notes: Any
    _terms: tuple[Term, ...]
    _all: Gaussian  # by term
    _names: Names

    def __init__(self, terms: tuple[Term, ...], estimates: Gaussian, names: Names) -> None:
        vars(self).update(_terms=terms, _all=estimates, _names=names)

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
    def _estimates(self) -> Gaussian:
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

    def _printed(self, alpha: float) -> pd.DataFrame:
        """Return `summary_frame`, with terms that share an estimate in one row."""
        rows = self._shown & self._once
        return self._all[rows].frame([term.heading for term in compress(self._terms, rows)], alpha)

    def _tabled(self, alpha: float, conventional: pd.Series) -> pd.DataFrame:
        """Return `_printed`, with the estimates before bias correction, which come by label."""
        labels = [term.label for term in compress(self._terms, self._shown & self._once)]
        return self._printed(alpha).assign(conventional=conventional.reindex(labels).to_numpy())

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        """Return what a table shows of these results."""
        raise NotImplementedError

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._names.outcome

    _outcome = endog_names

    def _table_columns(self) -> dict[str, ResultColumn]:
        return {self.endog_names: self._column()}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate, std_err, z, pvalue, ci_lower, ci_upper`` for each of `params`.
        """
        return self._estimates.frame(self._labels, alpha)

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
        """The z statistics."""
        return self._series(self._estimates.z)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, from the normal distribution."""
        return self.summary_frame()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1.
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        return pd.DataFrame(self._estimates.covariance, self._labels, self._labels, copy=True)

    def _restrictions(self, r_matrix: Any) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return Rθ, q and the covariance of Rθ, for the restrictions Rθ = q."""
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
        require_joint(involved)
        covariance = matrix @ involved.covariance @ matrix.T
        return matrix @ involved.values, constraint.constants[:, 0], covariance

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions one by one, such as ``"Q-LATE(0.10) = Q-LATE(0.30)"``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: a string, a matrix R, or a pair (R, q).
        use_t : bool, optional
            It cannot be True: the test is normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        from statsmodels.stats.contrast import ContrastResults

        _large_sample("use_t", use_t)
        effect, target, covariance = self._restrictions(r_matrix)
        std_err = np.sqrt(covariance.diagonal())
        z = (effect - target) / np.where(std_err > 0, std_err, np.nan)
        return ContrastResults(effect=effect, statistic=z, sd=std_err, distribution="norm")

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly, by χ².

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: a string, a matrix R, or a pair (R, q).
        use_f : bool, optional
            It cannot be True.
        scalar : bool
            If False, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        from statsmodels.stats.contrast import ContrastResults

        _large_sample("use_f", use_f)
        effect, target, covariance = self._restrictions(r_matrix)
        gap, rank = effect - target, int(np.linalg.matrix_rank(covariance, hermitian=True))
        chi2 = float(gap @ np.linalg.pinv(covariance, hermitian=True) @ gap)
        statistic = chi2 if scalar else np.array([[chi2]])
        return ContrastResults(
            chi2=statistic,
            statistic=statistic,
            df_denom=rank,
            distribution="chi2",
            dist_args=(rank,),
        )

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
        table = self.summary_frame().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        narrow = self.summary_frame(0.1)
        return table.assign(ci90l=narrow.ci_lower, ci90u=narrow.ci_upper).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        return _maketables_foot(self._column()).get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(_maketables_foot(self._column()))


def column_of(results: LabelledEstimates, alpha: float) -> ResultColumn:
    """Return what a table shows of results, for the code that sets several side by side."""
    return results._column(alpha)
