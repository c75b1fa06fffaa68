"""Regression discontinuity designs in which a mean is not enough."""

from rdcont import datasets
from rdcont.data.read import read_data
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
from rdcont.estimators.bandwidths import Bandwidths
from rdcont.inference.hypotheses import HypothesisTest
from rdcont.models.base import RDModel
from rdcont.models.comparison import Comparison, MultipleOutcomes, compare
from rdcont.models.continuous import ContinuousRD
from rdcont.models.continuous_results import ContinuousResults
from rdcont.models.dispatch import rd
from rdcont.models.mean import MeanRD
from rdcont.models.quantile import QuantileRD, QuantileRKD
from rdcont.models.quantile_results import QuantileResults
from rdcont.models.results import RDResults
from rdcont.report.text import Latex

__version__ = "0.1.0"

__all__ = [
    "Bandwidths",
    "Comparison",
    "ContinuousRD",
    "ContinuousResults",
    "DataError",
    "EstimationError",
    "FormulaError",
    "HypothesisTest",
    "Latex",
    "MassPointsWarning",
    "MeanRD",
    "MultipleOutcomes",
    "OptionError",
    "QuantileRD",
    "QuantileRKD",
    "QuantileResults",
    "RDError",
    "RDModel",
    "RDResults",
    "RDWarning",
    "WeakFirstStageWarning",
    "compare",
    "datasets",
    "rd",
    "read_data",
]
