"""The model of the mean effect."""

from __future__ import annotations

from typing import Any, ClassVar

from rdcont.designs.base import RDModel
from rdcont.designs.mean.options import MeanOptions
from rdcont.designs.mean.planning import mean_plan, state_options
from rdcont.diagnostics.standard import OF_A_RATIO_OF_JUMPS, OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.options.common import Method
from rdcont.options.declared import takes
from rdcont.results.fitted import RDResults

SANDWICH = Method(mean_plan, {"kernel": "triangular", "bias_correction": True})


class MeanRD(RDModel):
    """The mean effect at a jump or a kink, sharp or fuzzy, with robust bias correction.

    The treatment may be binary, continuous or absent. The parameters are those of `RDModel`.

    References
    ----------
    Calonico, S., M. D. Cattaneo and R. Titiunik (2014). Robust nonparametric confidence intervals
    for regression-discontinuity designs. Econometrica.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("sharp")
    >>> rdcont.MeanRD.from_formula("y ~ 1 | r", data).fit().params.index.tolist()
    ['LATE']
    """

    _methods: ClassVar = {"sandwich": SANDWICH}
    _options_type = MeanOptions
    _diagnostics = (*OF_THE_WINDOW, *OF_THE_RUNNING_VARIABLE, *OF_A_RATIO_OF_JUMPS, state_options)

    @takes(MeanOptions, _methods)
    def fit(self, **options: Any) -> RDResults:
        """Estimate the mean effect.

        Returns
        -------
        RDResults
            With one estimate, the LATE.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ 1 | r", rdcont.datasets.simulate("sharp"), estimand="mean")
        >>> model.fit(bandwidth=0.5).bandwidths.main
        (0.5, 0.5)
        """
        return self._fit(**options)
