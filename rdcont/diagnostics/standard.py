"""The sets of diagnostics from which a design names its own."""

from rdcont.diagnostics.attrition import diagnose_attrition
from rdcont.diagnostics.cutoffs import diagnose_cutoffs
from rdcont.diagnostics.mistakes import diagnose_boundary, diagnose_interactions
from rdcont.diagnostics.strength import diagnose_ratio
from rdcont.diagnostics.switches import diagnose_switch
from rdcont.diagnostics.weights import diagnose_weights
from rdcont.diagnostics.window import (
    diagnose_coding,
    diagnose_controls,
    diagnose_method,
    diagnose_window,
)

#: Whether the rows, weights, clusters and controls inside the bandwidth can support inference.
OF_THE_WINDOW = (
    diagnose_coding,
    diagnose_window,
    diagnose_weights,
    diagnose_controls,
)
#: What can go wrong with a single running variable.
OF_THE_RUNNING_VARIABLE = (
    diagnose_switch,
    diagnose_boundary,
    diagnose_interactions,
)
#: For a design whose main estimate is the outcome's jump over the treatment's, with cutoffs pooled.
OF_A_RATIO_OF_JUMPS = (diagnose_cutoffs, diagnose_ratio)
#: These run last, whatever the design.
OF_EVERY_FIT = (diagnose_attrition, diagnose_method)
