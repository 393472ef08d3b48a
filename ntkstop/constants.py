"""Every constant that can move a stop under rule="adaptive". `docs/method.md` gives the reasons.

All other constants in the package bound memory, allow for rounding, or raise a doubt.
"""

# --- The noise test
# A fit that nearly interpolates leaves too few residuals to estimate σ² from.
MIN_FREE_SHARE = 1 / 20
# Signal that the best ridge fit only half recovers must count in full, so we look past its ridge.
SCALE = 10

# --- The agreement test
# An agreement of 1 shows no more gain. More passes if it leaves this share of the noise to gain.
NEGLIGIBLE = 0.015
# At this agreement training does harm, which stops a run whose ratio may stall.
# Only then can a rise of the left-out loss be believed.
HARM = 0.9

# --- New kernels
# A pass on a kernel from before the run was so many times shorter brings a new one.
OLD = 2
# Unless σ² is so many times below the first kernel's.
CHASED = 10
# A poor kernel may never give a pass, so it is renewed when the run is this much longer.
STALE = 8
# The rank of a kernel's approximation is doubled from the first up to the second.
FIRST_RANK = 256
MAX_RANK = 1024
# It is doubled once for each of these shares of it that the ridge fit uses.
RANK_SHARES = (1 / 2, 3 / 4)

# --- What is judged
# Up to so many outputs of a row are all judged. Of more, the second number is sampled:
# each costs a backward pass, and tells less than a new row would.
UNSAMPLED_OUTPUTS = 5
ENTRIES_PER_ROW = 2
# With few rows there are more, up to this many in all.
LEAST_ENTRIES = 512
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
FOLDS = 10
# The ridge of their smoother begins at so many times the kernel's second eigenvalue.
FIRST_RIDGE = 32
# They take so many steps while it is halved.
RIDGE_STEPS = 4

# --- Going on, and going back
# A run goes on until the network or its first kernel explains this share of the variance.
UNFITTED = 0.05
# It goes on while its left-out loss has fallen by this share over its last part of that length.
CLEAR_FALL = 0.08
RECENT = 1 / 3
# It goes back if the left-out loss is this share above its lowest.
CLEAR_RISE = 0.05
# It ends at this share, once it has doubled since the lowest and made so many more passes.
FAR_RISE = 0.1
LONG_PASSES = 10
# A new kernel clears a rise if it finds the loss this share below the lowest.
LARGE_GAIN = 1 / 3

# --- Many outputs, or a loss that cannot be read
# The gradients of so many parts of the rows are compared, and the run may stop at this ratio.
GRADIENT_PARTS = 20
GRADIENT_LEVEL = 0.5
# At this one, a pass of the ratio needs no agreement.
GRADIENT_FLOOR = 0.15

# --- Width
# The advice is the narrowest width whose left-out loss is within this share of the lowest,
# or within a standard error of it.
WIDTH_TOLERANCE = 0.03
