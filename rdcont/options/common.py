"""The options that every design takes, and the method that turns them into a plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, Literal, TypeVar

from rdcont.arrays import Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Plan
from rdcont.core.kernels import KERNELS, Kernel
from rdcont.core.mse import RULES, USUAL_SELECTION, Selection
from rdcont.core.resampling import Resampling
from rdcont.core.rows import Sides
from rdcont.core.variances import VARIANCES, Variance
from rdcont.data.sample import Sample
from rdcont.errors import OptionError
from rdcont.limits import MAX_BOOTSTRAP_DRAWS
from rdcont.notes import Message, Note
from rdcont.options.values import MAX_SEED, flag, named, number, pair, whole

Design = Literal["discontinuity", "kink"]
AtCutoff = Literal["right", "left"]
Missing = Literal["drop", "raise"]
Selector = Literal[
    "auto", "mse", "mserd", "msetwo", "msesum", "msecomb1", "msecomb2",
    "cer", "cerrd", "certwo", "cersum", "cercomb1", "cercomb2", "per-quantile",
]  # fmt: skip
Width = float | timedelta | Sequence[float | timedelta]
BandwidthOption = Selector | Width
Rho = float | Sequence[float] | None
KernelName = Literal["triangular", "uniform", "epanechnikov", "tri", "uni", "epa"]
MethodName = Literal["sandwich", "plugin"]
CovType = str  # a name in VARIANCES, in any letter case
Checked = TypeVar("Checked", bound="Options")

#: ρ = h/b outside this range leaves one of the two windows with next to no rows.
RHO_RANGE = (1e-3, 1e3)
#: rdrobust's spellings stand beside ours.
SELECTORS = {name: name for name in ("auto", *RULES, "per-quantile")}
SELECTORS |= {"mserd": "mse", "cerrd": "cer"}
KERNEL_NAMES = KERNELS | {name[:3]: kernel for name, kernel in KERNELS.items()}


def resampling_of(reps: int, seed: int, n_jobs: int | None, progress: bool | None) -> Resampling:
    """Check the options of anything that makes many draws."""
    if n_jobs is not None and whole("n_jobs", n_jobs, -1024, 1024) == 0:
        raise OptionError("n_jobs=0 leaves no worker. Give 1 or more, or -1 for every core.")
    return Resampling(
        whole("reps", reps, 2, MAX_BOOTSTRAP_DRAWS),
        whole("seed", seed, 0, MAX_SEED),
        n_jobs,
        None if progress is None else flag("progress", progress),
    )


@dataclass(frozen=True, eq=False)
class Method:
    """A way to fit a design: the default one, or a paper's own."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """A fit's checked options. A design adds its own in a subclass."""

    method: Method
    design: Design
    bandwidth: str | Pair
    rho: Pair | None
    bias_bandwidth: Pair | None
    selection: Selection
    kernel: Kernel
    corrected: bool
    variance: Variance
    resampling: Resampling
    detrend: bool = True  # whether distributions are freed of the running variable's trend
    fixed: Bandwidths | None = None  # a refit's bandwidths, which override every rule
    #: Each argument of `fit` and its default, as text, for a table to say what is unusual.
    arguments: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls: type[Checked],
        *,
        bandwidth: BandwidthOption,
        rho: Rho = None,
        bias_bandwidth: Width | None = None,
        regularization: float = 1.0,
        sharp_bandwidth: bool = False,
        adjust_mass_points: bool = True,
        kernel: KernelName = "triangular",
        bias_correction: bool = True,
        cov_type: CovType = "robust",
        reps: int = 500,
        seed: int = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **checked: Any,
    ) -> Checked:
        """Check the arguments of `fit`. A subclass checks its own first, and passes them on."""
        ratios = None if rho is None else pair("rho", rho)
        if not all(RHO_RANGE[0] <= each <= RHO_RANGE[1] for each in ratios or ()):
            raise OptionError(
                f"rho={rho!r} must lie between {RHO_RANGE[0]:g} and {RHO_RANGE[1]:g}."
            )
        if rho is not None and bias_bandwidth is not None:
            raise OptionError("Give rho or bias_bandwidth, not both: rho is h over that bandwidth.")
        if isinstance(bandwidth, str):
            main: str | Pair = named("bandwidth", bandwidth, SELECTORS)
        else:
            main = pair("bandwidth", bandwidth)
        bias = None if bias_bandwidth is None else pair("bias_bandwidth", bias_bandwidth)
        return cls(
            bandwidth=main,
            rho=ratios,
            bias_bandwidth=bias,
            selection=Selection(
                number("regularization", regularization, zero=True),
                flag("sharp_bandwidth", sharp_bandwidth),
                flag("adjust_mass_points", adjust_mass_points),
            ),
            kernel=named("kernel", kernel, KERNEL_NAMES),
            corrected=flag("bias_correction", bias_correction),
            variance=named("cov_type", cov_type, VARIANCES),
            resampling=resampling_of(reps, seed, n_jobs, progress),
            **checked,
        )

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
        for option, given in beyond_the_papers.items():
            if given and self.method.name != Method.name:
                raise OptionError(
                    f"method={self.method.name!r} follows its paper's formulas, which have no "
                    f"place for {option}. Use the default method."
                )
        if self.method.check is not None:
            self.method.check(self, sample)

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
