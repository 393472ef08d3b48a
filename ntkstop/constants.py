"""The constants that move a stop under rule="adaptive". `docs/method.md` gives the reasons.

Others in the package bound memory, allow for rounding, or recognize a kind of data or of training.
"""

# --- The noise test
# A fit that nearly interpolates leaves too few residuals to estimate σ² from.
MIN_FREE_FRACTION = 1 / 20
# The grid of ridges has so many for each factor of e.
RIDGES_PER_E = 2
# Signal that the best ridge fit only half recovers must count in full, so we look past its ridge.
SCALE = 10

# --- The agreement test
# An agreement of 1 shows no more gain. A higher one may leave this fraction of the noise to gain.
NEGLIGIBLE = 0.015
# At this agreement training does harm, which stops a run whose ratio may stall.
# In any other run, only then can a rise of the out-of-fold loss be believed.
HARM = 0.9

# --- New kernels
# A test that is met is repeated on a new kernel, if the run has grown so much since the last one.
OLD = 2
# Otherwise it is rebuilt after twice so many epochs, and whenever the run has grown so much.
STALE = 4
# Where epochs are counted, one of fewer steps counts as so many.
LEAST_EPOCH = 8
# The rank of a kernel's approximation is doubled from the first up to the second.
FIRST_RANK = 256
MAX_RANK = 1024
# It passes this one only while it is at most half of the entries.
MIDDLE_RANK = 512
# Leaving out a block takes time with its size times the rank, which stays within this.
BLOCK_TIMES_RANK = 2**15
# The kernel is exact for up to so many times as many entries as the rank.
EXACT_UP_TO = 1.25
# It is doubled once for each of these fractions of it that the ridge fit uses.
RANK_FRACTIONS = (1 / 2, 3 / 4)

# --- What is tested
# Up to so many outputs of a row are all tested. Of more, the second number is sampled:
# each costs a backward pass, and tells less than a new row would.
UNSAMPLED_OUTPUTS = 5
ENTRIES_PER_ROW = 2
# With few rows there are more, up to this many in all.
LEAST_ENTRIES = 512
# More classes than this are seen through so many random mixtures of them.
COLUMNS = 10
# The average gives step t the weight SPAN / (t + SPAN − 1), and covers about the last tenth.
SPAN = 9

# --- Rows that share their noise
# Twins are sought among so many neighbours. In squared distance, the next row is this much further.
NEIGHBOURS = 32
NEARER = 0.25
# This fraction of the rows must have twins, whose targets are this much closer than the next row's.
TWIN_FRACTION = 0.2
CLOSER = 0.1
# The rows are a series if the errors of neighbours have this correlation.
CORRELATION = 0.3

# --- When to check
# Once an epoch, and late in a run for each such fraction of its steps.
LATE_SPACING = 1 / 8
# A high ratio that may have stalled puts the next check off by at most so many epochs.
LONGEST_WAIT = 12

# --- Out-of-fold predictions
# Each kernel model learns from all but one of so many folds.
FOLDS = 10
# The ridge of their smoother begins at so many times the kernel's second eigenvalue.
FIRST_RIDGE = 32
# They take so many steps while it is halved.
RIDGE_STEPS = 2

# The estimates come from the kernels of this first part of the run.
EARLY = 1 / 2
# No later kernel serves if the first one's median eigenvalue is above this fraction of their mean.
FLAT_SPECTRUM = 0.3

# --- Going on, ending, and restoring the best weights
# A run goes on until the network or its first kernel explains this fraction of the variance.
UNFITTED = 0.05
# It goes on while its out-of-fold loss has fallen by this fraction over that last part of the run.
CLEAR_FALL = 0.12
RECENT = 1 / 3
# A run goes on while its training loss falls so many times faster than it did before.
SPEED_UP = 1.25
# It ends if its loss has fallen by less than this over its last half, after so many epochs.
FLAT_FALL = 0.03
FLAT_EPOCHS = 24
# The best weights are restored if the out-of-fold loss is this fraction above theirs.
CLEAR_RISE = 0.15
# It must be this far above if the kernel has seen no signal.
LARGE_RISE = 0.5
# They are also restored if the training loss is this fraction above theirs.
WRECKED = 0.1

# --- Many outputs, or a loss that cannot be read
# The gradients of so many parts of the rows are compared, and the run may stop at this ratio.
GRADIENT_PARTS = 20
GRADIENT_LEVEL = 0.5
# With nothing else to go by, the ratio must have been that low for this last part of the run.
LINGERING = 3 / 4

# --- Width
# The advice is the narrowest width whose out-of-fold loss is within this fraction of the lowest,
# or within a standard error of it.
WIDTH_TOLERANCE = 0.06
# Each width is trained with Adam at this rate, for up to so many steps, before its kernel is taken.
TRIAL_RATE = 2e-3
TRIAL_STEPS = 128
