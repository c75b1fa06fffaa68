"""Regression discontinuity designs in which a mean is not enough."""

__version__ = "0.4.1"  # before the imports, since it names the compiled code's cache

from rdcont import datasets
from rdcont.api import rd
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.hypotheses import HypothesisTest
from rdcont.designs.along.model import AlongResults
from rdcont.designs.base import RDModel
from rdcont.designs.binary.model import QuantileRD, QuantileRKD
from rdcont.designs.binary.results import QuantileResults
from rdcont.designs.boundary.locate import signed_distance
from rdcont.designs.boundary.model import BoundaryRD
from rdcont.designs.boundary.results import BoundaryResults
from rdcont.designs.continuous.model import ContinuousRD
from rdcont.designs.continuous.results import ContinuousResults
from rdcont.designs.kink import ContinuousRKD
from rdcont.designs.mean import MeanRD
from rdcont.designs.outcomes import MultipleOutcomes, OutcomesResults
from rdcont.errors import (
    DataError,
    EstimationError,
    FormulaError,
    MassPointsWarning,
    OptionError,
    RDError,
    RDWarning,
    WeakFirstStageWarning,
)
from rdcont.io.read import read_data
from rdcont.multiple.comparison import Comparison
from rdcont.multiple.difference import Difference
from rdcont.multiple.joint import GroupAverage
from rdcont.multiple.specifications import Specifications, compare
from rdcont.report.text import Latex
from rdcont.results.fitted import RDResults
from rdcont.results.honest import HonestInterval

__all__ = [
    "AlongResults",
    "Bandwidths",
    "BoundaryRD",
    "BoundaryResults",
    "Comparison",
    "ContinuousRD",
    "ContinuousRKD",
    "ContinuousResults",
    "DataError",
    "Difference",
    "EstimationError",
    "FormulaError",
    "GroupAverage",
    "HonestInterval",
    "HypothesisTest",
    "Latex",
    "MassPointsWarning",
    "MeanRD",
    "MultipleOutcomes",
    "OptionError",
    "OutcomesResults",
    "QuantileRD",
    "QuantileRKD",
    "QuantileResults",
    "RDError",
    "RDModel",
    "RDResults",
    "RDWarning",
    "Specifications",
    "WeakFirstStageWarning",
    "compare",
    "datasets",
    "rd",
    "read_data",
    "signed_distance",
]
