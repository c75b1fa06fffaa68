"""The options that every design takes, and the method that turns them into a plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from rdcont.arrays import Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Plan
from rdcont.core.kernels import KERNELS, Kernel
from rdcont.core.mse import RULES, USUAL_SELECTION, Selection
from rdcont.core.resampling import Resampling
from rdcont.core.rows import Sides
from rdcont.core.variances import CR1, NEAREST, ROBUST, VARIANCES, Variance
from rdcont.data.sample import Sample
from rdcont.errors import OptionError
from rdcont.limits import MAX_BOOTSTRAP_DRAWS
from rdcont.notes import Message, Note
from rdcont.options.values import (
    MAX_SEED,
    Option,
    checked_fields,
    combined,
    flag,
    named,
    number,
    option,
    optional,
    pair,
    whole,
)

Design = Literal["discontinuity", "kink"]
AtCutoff = Literal["right", "left"]
Missing = Literal["drop", "raise"]
Width = float | timedelta | Sequence[float | timedelta]
Checked = TypeVar("Checked", bound="Options")

#: ρ = h/b outside this range leaves one of the two windows with next to no rows.
RHO_RANGE = (1e-3, 1e3)
#: rdrobust's spellings stand beside ours.
SELECTORS = {name: name for name in ("auto", *RULES, "per-quantile")}
SELECTORS |= {"mserd": "mse", "cerrd": "cer"}
KERNEL_NAMES = KERNELS | {name[:3]: kernel for name, kernel in KERNELS.items()}


def rule_or_pair(name: str, value: object) -> str | Pair:
    return named(name, value, SELECTORS) if isinstance(value, str) else pair(name, value)


def _ratios(name: str, value: object) -> Pair:
    ratios = pair(name, value)
    if not all(RHO_RANGE[0] <= each <= RHO_RANGE[1] for each in ratios):
        raise OptionError(
            f"{name}={value!r} must lie between {RHO_RANGE[0]:g} and {RHO_RANGE[1]:g}."
        )
    return ratios


def _workers(name: str, value: object) -> int:
    if (count := whole(name, value, -1024, 1024)) == 0:
        raise OptionError(f"{name}=0 leaves no worker. Give 1 or more, or -1 for every core.")
    return count


_DRAWS = {
    "reps": Option(
        500,
        "int",
        "Bootstrap draws; also the most refits that the jackknife makes.",
        partial(whole, least=2, most=MAX_BOOTSTRAP_DRAWS),
    ),
    "seed": Option(
        0,
        "int",
        "For the bootstrap, and for the draws behind bands and joint tests.",
        partial(whole, least=0, most=MAX_SEED),
    ),
    "n_jobs": Option(
        1,
        "int",
        "Workers for the refits; -1 is every core. The results do not depend on it.",
        optional(_workers),
    ),
    "progress": Option(
        None,
        "bool",
        "Show the refits' progress; by default on a terminal or in a notebook.",
        optional(flag),
    ),
}
#: The options of the mean effect's selector, for a design with another rule to go `without`.
OF_THE_SELECTOR = ("regularization", "sharp_bandwidth", "adjust_mass_points")


def resampling_of(reps: int, seed: int, n_jobs: int | None, progress: bool | None) -> Resampling:
    """Check the options of anything that makes many draws."""
    given = zip(_DRAWS.items(), (reps, seed, n_jobs, progress), strict=True)
    return Resampling(*(each.check(name, value) for (name, each), value in given))


@dataclass(frozen=True, eq=False)
class Method:
    """A way to fit a design: the default one, a paper's own, or rdrobust's."""

    plan: Callable[[Sides, Any], tuple[Plan, list[Note]]]  # takes the design's options
    defaults: Mapping[str, Any]  # what None stands for, by option
    name: str = "sandwich"
    errors: str = "robust"
    #: Why an estimate can have no standard error.
    no_error: str = (
        "no sampling variation could be measured, as happens when the outcome is tied near the "
        "cutoff"
    )
    #: Refuses options, or a sample, that the method has no formula for.
    check: Callable[[Any, Sample], None] | None = None
    diagnostics: tuple[Callable[[Any], list[Message]], ...] = ()
    #: What cov_type="robust" stands for, without clusters and with them.
    variances: tuple[Variance, Variance] = ROBUST, ROBUST
    #: Whether a cluster with rows on both sides of the cutoff counts as two.
    sides_apart: bool = False

    @property
    def is_default(self) -> bool:
        """Any other method has normal intervals, with no allowance and no inverted test."""
        return self.name == Method.name

    def as_rdrobust(self, *errors: Variance) -> Method:
        """Return the same design with the bandwidth, the errors and the interval of that family.

        `errors` are its defaults without clusters and with them, if they are not rdrobust's own.
        """
        plain, clustered = errors or (NEAREST, CR1)
        return replace(self, name="rdrobust", variances=(plain, clustered), sides_apart=not errors)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """A fit's checked options. A design adds its own in a subclass.

    A field that is an `option` is an argument of `fit`, a part of its docstring and a flag.
    """

    bandwidth: str | Pair = option(
        "auto",
        "str, float or (left, right)",
        'h, in the running variable\'s units, or a rule: "auto", "mse", "cer", '
        '"per-quantile" or one of rdrobust\'s ten. "auto" is wide, and narrows where the data '
        'bend. "mse" has the least mean squared error of the mean effect, and is what "auto" means '
        'with method="rdrobust". "cer" is narrower. "msetwo" and "certwo" give each side its own. '
        'With a binary treatment\'s quantile effects, "per-quantile" widens "auto" in the tails.',
        rule_or_pair,
    )
    bias_bandwidth: Pair | None = option(
        None,
        "float or (left, right)",
        "b, the bandwidth of the bias estimate. By default it equals h, unless one of rdrobust's "
        "rules chooses both.",
        optional(pair),
    )
    rho: Pair | None = option(
        None, "float or (left, right)", "h over b, in place of `bias_bandwidth`.", optional(_ratios)
    )
    selection: Selection = combined(
        Selection,
        regularization=Option(
            1.0,
            "float",
            "The weight of the term that keeps a chosen bandwidth finite; 0 leaves it out.",
            partial(number, zero=True),
        ),
        sharp_bandwidth=Option(
            False,
            "bool",
            "In a fuzzy design, choose the bandwidths for the outcome's jump alone.",
            flag,
        ),
        adjust_mass_points=Option(
            True,
            "bool",
            "Allow for repeated running values when choosing the bandwidths.",
            flag,
        ),
    )
    kernel: Kernel = option(
        None,
        '{"triangular", "uniform", "epanechnikov"}',
        "By default triangular, unless the method has its own.",
        lambda name, value: named(name, "triangular" if value is None else value, KERNEL_NAMES),
    )
    method: Method = option(
        Method.name,
        "str",  # each model lists its own, and finds the `Method`
        '"rdrobust" gives the numbers of that package and its family, and "plugin" follows the '
        "published procedure. Both are for replication; the manual gives their coverage.",
    )
    corrected: bool = option(
        None,
        "bool",
        "Correct the estimates for bias, as the default method does. False reports the "
        "conventional estimates, for use with a small bandwidth.",
        lambda name, value: value is None or flag(name, value),
        name="bias_correction",
    )
    variance: Variance = option(
        "robust",
        '{"robust", "bootstrap", "jackknife"}, "HC0" to "HC3", or "CR1" to "CR3"',
        'The kind of standard error, clustered if the model has clusters. "robust" allows for few '
        'units, and for noise that neighbours share. "jackknife" and "CR1" to "CR3" need clusters.',
        partial(named, names=VARIANCES),
        name="cov_type",
    )
    allow_jumps: bool = option(
        False,
        "bool",
        "Keep a covariate that jumps, or kinks, at the cutoff by construction. The fit otherwise "
        "stops, since its estimates would not be the average effects there.",
        flag,
    )
    resampling: Resampling = combined(Resampling, **_DRAWS)

    design: Design
    detrend: bool = True  # whether distributions are freed of the running variable's trend
    fixed: Bandwidths | None = None  # a refit's bandwidths, which override every rule
    #: Each argument of `fit` and its default, as text, for a table to say what is unusual.
    arguments: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls: type[Checked], **given: Any) -> Checked:
        """Check each argument of `fit`. A subclass goes on to those that depend on one another."""
        options = cls(**checked_fields(cls, given))
        if options.rho is not None and options.bias_bandwidth is not None:
            raise OptionError("Give rho or bias_bandwidth, not both: rho is h over that bandwidth.")
        return options

    def require_suited(self, sample: Sample) -> None:
        """Refuse errors that do not suit the sample, and options that the method has no use for."""
        name, clustered = self.cov_type, sample.cluster_ids is not None
        if self.variance.clustered and not clustered:
            other = "bootstrap" if self.resampled else name.replace("CR", "HC")
            raise OptionError(
                f"cov_type={name!r} works one cluster at a time, and this model has none. "
                f"Give it `cluster`, or use cov_type={other!r}."
            )
        if clustered and self.variance.clustered is False:
            other = name.replace("HC0", "HC1").replace("HC", "CR")
            raise OptionError(
                f"cov_type={name!r} would ignore the model's clusters. Use cov_type={other!r}."
            )
        if sample.ways is not None and not self.variance.two_way:
            raise OptionError(
                f"cov_type={name!r} takes one cluster at a time, and two-way clusters overlap. "
                "Use the default errors or 'CR1', or cluster one way."
            )
        beyond_the_papers = {
            f"cov_type={name!r}": self.variance.own_residuals,
            "bias_bandwidth": self.bias_bandwidth is not None,
            "a rho for each side": len(set(self.rho or ())) > 1,
            "the mean selector's settings": self.selection != USUAL_SELECTION,
        }
        for what, given in beyond_the_papers.items():
            if given and self.method.name == "plugin":
                raise OptionError(
                    f"method={self.method.name!r} follows its paper's formulas, which have no "
                    f"place for {what}. Use the default method."
                )
        if self.method.check is not None:
            self.method.check(self, sample)

    def for_sample(self: Checked, sample: Sample) -> Checked:
        """Return the options with the errors that the method means on this sample."""
        self.require_suited(sample)
        variance = self.variance
        if variance == ROBUST:
            variance = self.method.variances[sample.cluster_ids is not None]
        return replace(self, variance=replace(variance, normal=not self.method.is_default))

    @property
    def rule(self) -> str:
        """The rule that chooses the mean effect's bandwidths, if they are not given."""
        if self.bandwidth in RULES:
            return str(self.bandwidth)
        # The selector's settings name it too.
        return "adaptive" if self.method.is_default and self.selection == USUAL_SELECTION else "mse"

    def on(self, sides: Sides) -> Sides:
        """Return the rows as this fit treats them."""
        sides = replace(sides, variance=self.variance)
        if not self.splits_clusters(sides):
            return sides
        assert sides.total_clusters is not None
        apart = 2 * sides.joined("clusters") + (np.arange(len(sides)) >= len(sides.left))
        return replace(
            sides.with_values("clusters", apart), total_clusters=2 * sides.total_clusters
        )

    def splits_clusters(self, sides: Sides) -> bool:
        one_way = sides.total_clusters is not None and not sides.two_way
        return self.method.sides_apart and one_way and not self.resampled

    def bias_for(self, main: Pair) -> Pair | None:
        """Return the b that goes with this h, unless the options leave it open."""
        if self.rho is None:
            return self.bias_bandwidth
        return main[0] / self.rho[0], main[1] / self.rho[1]

    @property
    def resampled(self) -> bool:
        """Whether the errors come from refits."""
        return self.variance.resampled

    @property
    def cov_type(self) -> str:
        return self.variance.name

    @property
    def size(self) -> int:
        """About how many estimates the fit makes."""
        return 1

    def at(self: Checked, bandwidths: Bandwidths) -> Checked:
        """Return the options that estimate the first term again, at these bandwidths."""
        return replace(
            self, bandwidth=bandwidths.main, fixed=replace(bandwidths, selector="manual")
        )
