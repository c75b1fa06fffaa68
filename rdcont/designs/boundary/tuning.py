"""The constants that move a boundary's estimates, each with its reason."""

#: A side of a point's window needs this many distinct places for each coefficient of the bias fit:
#: 12 by default. With fewer, the fit all but passes through them, and its residuals show no noise.
PLACES_PER_TERM = 2
#: For the same reason it needs this many clusters.
MIN_CLUSTERS = 4
#: Default points and bandwidths look for this many times the least places, so that a point is
#: seldom just short of them.
PLACES_MARGIN = 2.5

DEFAULT_POINTS = 10
#: Default points are picked from candidates this many standard deviations apart, which keeps enough
#: among the data if a stray place draws the border out. Their number stays within these limits.
CANDIDATE_SPACING = 0.05
CANDIDATES = 400, 40_000
#: They lie where half the pilot bandwidth holds enough places or, on a sparse map, where a window
#: this many times the narrowest possible one does.
SPARSEST = 1.75
#: A score's part of the boundary ends at this quantile of the rows along it, short of any outlier.
LAST_QUANTILE = 0.99

#: The pilot bandwidth is this many standard deviations, times n^(−1/(2p + 6)). The bandwidth comes
#: out at 3/4 of it or less; the constant was set on the simulated design "two-scores".
PILOT = 4.0
#: Neighbours share most of their rows, so more pilot points than this add little.
PILOT_POINTS = 10
#: A pilot over twice the bandwidth that it chose would smooth away the curvature that matters.
WIDEST_PILOT = 2.0
#: The density at a point is measured in this share of its window, which seldom passes the data's
#: edge and still holds a quarter of the rows.
DENSITY_WINDOW = 0.5


#: Noise that neighbouring places share is measured in the windows of so many points.
NOISE_POINTS = 3
#: The default bandwidth starts at this share of the pilot, in standard deviations or, if the places
#: lie nearer than that to the other side, in this many times their typical distance from it.
START_SHARE, LOCAL_SCALE = 0.75, 1.25
#: It narrows by the misfit within this many bandwidths of so many points.
MISFIT_REACH, MISFIT_POINTS = 1.5, 5
#: That distance is measured on so many places of each side.
SCALE_PLACES = 2_000
