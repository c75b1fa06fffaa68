"""The constants that move the estimates of several designs, each with its reason.

A design's own are in its folder. Thresholds for a warning stand beside their diagnostic, and
tolerances for rounding beside their algorithm.
"""

# How far an outcome drifts across the window

#: Rows read from a side. They measure the movement to a tenth of a standard deviation.
DRIFT_ROWS = 4_000
#: Only movement beyond this many standard errors counts, so that noise changes no fit.
DRIFT_Z = 2.0
#: A normal outcome that moves by this many standard deviations, times (effective rows)^(−1/6),
#: biases a local parabola by about an eighth of its standard error.
TOLERATED_DRIFT = 4.0

# Taking that drift out

#: A drift under this share of the tolerance is left alone.
SLIGHT_DRIFT = 1 / 3
#: A less simple trend must leave at most this share of the drift, or of the spread.
TREND_GAIN = 0.9
#: A trend with fewer rows for each coefficient would follow the noise.
ROWS_PER_TREND_TERM = 10
#: A value is a mass point if this many rows share it, and they are either this share of the cell
#: or this many times the rows of a typical value, which sets it apart from fine rounding.
TIED_ROWS, TIED_SHARE, TIED_FACTOR = 5, 0.01, 10
#: Each narrowing keeps between these shares of the window.
NARROWING = 0.5, 0.9
#: Narrowing leaves each side this many rows, and this many running values beyond the order.
MIN_NARROWED_ROWS = 50
SPARE_NARROWED_VALUES = 3

# Few covariates, or many

#: Treating γ as known understates an error by about the controls' share of the rows, which at one
#: in ROWS_PER_CONTROL costs a point of coverage. A handful count as few in smaller windows too, so
#: that ordinary fits agree with other programs'.
ROWS_PER_CONTROL = 30
FEW_CONTROLS = 10
#: Fixed effects enter as indicators, like a categorical covariate, up to this many of them, ...
MAX_INDICATORS = 19
#: ... if every group has this many rows on each side.
MIN_GROUP_ROWS = 3

# The honest interval's bandwidth

#: Rows, or clusters, on each side of a chosen window and of the pilot window. With fewer, one of
#: them carries much of the estimate, which is then far from normal and has a poorly measured error.
MIN_HONEST_UNITS = 10
HONEST_PILOT_UNITS = 30
#: Beyond the last row a wider bandwidth still flattens the kernel, but no longer by much.
WIDEST_HONEST_BANDWIDTH = 2

# When the bootstrap draws whole groups of a fixed effect

#: Drawing rows overstates a variance by about 1/(m − 1) in groups of m: under this m, too much.
SMALL_GROUP = 10
#: Fewer groups than this are too few to draw.
MIN_DRAWN_GROUPS = 30

# The mean effect's bandwidth

#: A side needs a few more rows than a local quadratic has coefficients.
MIN_SIDE_ROWS = 5
#: With this share of repeated running values, pilots hold at least PILOT_VALUES distinct ones.
REPEATED_SHARE = 0.2
PILOT_VALUES = 10
#: Many controls must leave this many degrees of freedom inside h, and one for each covariate.
#: Until they do, the bandwidths grow by CONTROLS_WIDENING.
SPARE_DEGREES = 50
CONTROLS_WIDENING = 1.1

# The rows that a quantile needs

#: A quantile needs this many effective rows, and this many of them beyond it. In simulations,
#: intervals with fewer covered 66% to 92%, and some had next to no width.
LEAST_SUPPORT = 20
LEAST_BEYOND = 4
