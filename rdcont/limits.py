"""Sizes past which a request is refused at once. Each is well above what a study needs."""

MAX_QUANTILES = 999
MAX_BOOTSTRAP_DRAWS = 1_000_000
MAX_COVARIATE_COLUMNS = 2_000
MAX_MODERATOR_COLUMNS = 50
MAX_POINTS = 100
MAX_GROUPS = 200
MAX_LISTED_CUTOFFS = 100_000
MAX_WINDOWS = 200
#: In a randomization test, the arrangements; and those times the people or clusters that move,
#: which is about a minute's work.
MAX_ARRANGEMENTS, MAX_PERMUTED_CELLS = 50_000_000, 5_000_000_000
#: With frequency weights, the people who may each be given a row, for a draw of their own.
MAX_SIMULATED_PEOPLE = 5_000_000
#: Numbers in one working matrix, such as rows by covariates: 8 GB of doubles.
MAX_MATRIX_CELLS = 1_000_000_000
#: Doubles hold every whole number below this.
EXACT_WHOLE = 2**53
