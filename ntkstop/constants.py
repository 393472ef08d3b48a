"""Every constant that can move a stop under rule="adaptive". `docs/method.md` gives the reasons.

All other constants in the package bound memory, allow for rounding, or raise a doubt.
"""

# --- The noise test
# A fit that nearly interpolates leaves too few residuals to estimate σ² from.
MIN_FREE_SHARE = 1 / 20
# Signal that the best ridge fit only half recovers must count in full, so we look past its ridge.
SCALE = 10

# --- The agreement test
# An agreement of 1 shows no more gain. With classes or augmented rows it lingers there while the
# network still gains, so it must be this much lower, which shows harm.
HARM = 0.1
# That is waived as the residual vanishes, and leaves only this share of the noise to gain or lose.
NEGLIGIBLE = 0.015
# A network that has fitted less than this share of the targets' variance cannot have overfitted.
UNFITTED = 0.05

# --- New kernels
# A pass on a kernel from before the run was so many times shorter brings a new one.
OLD = 2
# A poor kernel may never give a pass, so it is renewed when the run is this much longer.
STALE = 8
# The rank of a kernel's approximation is doubled from the first up to the second.
FIRST_RANK, MAX_RANK = 256, 1024
# It is doubled once for each of these shares of it that the ridge fit uses.
RANK_SHARES = (1 / 2, 3 / 4)

# --- What is judged
# Each further entry of a row costs a backward pass, and tells less than a new row would.
# With few rows there are more, up to this many in all.
ENTRIES_PER_ROW, LEAST_ENTRIES = 5, 512
# More classes than this are seen through so many random mixtures of them.
COLUMNS = 10
# The average gives step t the weight SPAN / (t + SPAN − 1), and covers about the last tenth.
SPAN = 9

# --- When to check
# Once for each training pass over the rows, and late in a run for each such share of its steps.
LATE_SPACING = 1 / 8
# While the ratio is far above one, the run may grow by this root of it, and at most double.
RATIO_ROOT = 2

# --- Left-out predictions
# Each copy of the outputs learns from all but one of so many folds.
FOLDS = 5
# The copies take so many steps while the ridge of their smoother is halved.
RIDGE_STEPS = 4
CLEAR_FALL = 0.02
CLEAR_RISE = 0.05
FAR_RISE = 0.1
RECENT = 1 / 3
GRADIENT_LEVEL = 0.5
GRADIENT_PARTS = 20
CLEAR_HARM = 0.8
LONG_PASSES = 10
WIDTH_TOLERANCE = 0.05
