"""The constants that move a continuous fit's results, each with its reason.

Those that all designs share are in `rdcont.tuning`.
"""

import numpy as np

# Bandwidths

#: The pilot bandwidth of Dong, Lee and Gou (2023) is g = PILOT_RULE · n^(−1/8) · sd(x).
PILOT_RULE = 4.5
#: h_T is this many times the paper's. The corrected fit is quadratic in T, so it can afford that.
TREATMENT_WIDENING = 1.5
#: It narrows as h does, where the outcome bends in the treatment, to at least this share.
NARROWEST_TREATMENT_SHARE = 0.25

# Ranks that move

#: A rank is kept if its jump's |z| exceeds this. Dong, Lee and Gou trim at 1.96 with a preliminary
#: bandwidth of 3h/4, whose standard errors are √(4/3) times larger.
TRIM_Z = 1.96 * (4 / 3) ** 0.5
#: A run starts at a step that is significant at this level, given the number of steps.
JOINT_TEST_SIZE = 0.05

# Runs of ranks

#: The ranks at which the treatment's range is cut into steps: twentieths, and half that in a tail.
STEP_RANKS = np.array([0, 0.5, *range(1, 20), 19.5, 20]) / 20
#: A run fades out if the step beyond it leans the same way by this z. One that stops dead, as at a
#: floor, is not widened.
LEANING_Z = 1.0
#: A run that fades out is widened while its first stage keeps this share of its z, about half of
#: its F. With less widening, intervals covered too little where a tenth of the units pass the rest.
KEPT_STRENGTH = 0.75
#: A treatment is steep if its line explains this share of its variance inside the bandwidth. It
#: then climbs by about a standard deviation; less biases a share by under 0.015.
STEEP_SHARE = 0.05
#: Taking out a true trend narrows the median deviation. A line that widens it this much is none.
MOST_BLURRING = 1.5
#: The outcome at an edge is the mean of this share of the rows on each side of it, or so many rows.
EDGE_SHARE = 0.05
EDGE_ROWS = 10

# The second stage

#: A quantile has no usable estimate if its bias or its error passes this many h_T, as in a gap
#: of the treatment: the second stage would be centred far from the rank's own units.
MOST_DRIFT = 1.0
#: Rows near a rank on each side. The quadratic in x and T has six coefficients.
MIN_SURFACE_ROWS = 10

# Mass points, and their blocks of ranks

#: Units bunch where one side's quantile function is this many times flatter than the other's, at so
#: many ranks. Their block reaches this far beyond the ranks that show it.
BUNCHING, BUNCHED_RANKS, BUNCH_MARGIN = 20, 3, 0.2

#: A mass point holds this share of its side's kernel weight: two steps of the default grid.
MASS_SHARE = 0.1
#: A value with this share, half a step, is too small to start a block but joins one next to it.
TIE_SHARE = 0.025
#: A curve passes through as many points as it has coefficients. To be more than chance, it holds
#: this many rows more than that, and this many running values more, if the side has so many.
SPARE_ROWS = 4
SPARE_VALUES = 2
#: Mass points this near in rank, a step of the default grid, leave no rank between them.
MERGE_GAP = 0.05
#: A rank this near an estimated edge stands for ranks inside the block too, and so belongs to it.
EDGE_MARGIN = 0.025
#: An estimated edge this near 0 or 1 moves there: too few ranks lie beyond it to be of use.
END_MARGIN = 0.075

# Several cutoffs

#: A cutoff takes part if it has so many rows and running values on each side, inside h. With fewer,
#: its outer ranks have no rows beyond them, and the second stage has none to spare.
MIN_RANKED_ROWS = 25
MIN_RANKED_VALUES = 4
#: The cutoffs that take part hold this share of the kernel weight, or the fit is not of the sample.
MIN_RANKED_SHARE = 0.5
