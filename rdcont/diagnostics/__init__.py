"""What a summary may have to say of a fit. A design names its diagnostics from these sets."""

from rdcont.diagnostics.estimates import diagnose_method, diagnose_ratio
from rdcont.diagnostics.mistakes import diagnose_boundary, diagnose_interactions, diagnose_switch
from rdcont.diagnostics.window import (
    diagnose_attrition,
    diagnose_coding,
    diagnose_controls,
    diagnose_cutoffs,
    diagnose_weights,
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
