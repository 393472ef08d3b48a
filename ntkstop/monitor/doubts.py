"""Reasons to distrust a verdict."""

COLLAPSED = (
    "The noise estimate collapsed: the kernel nearly interpolates the rows, so the noise may be "
    "far lower than reported, or shared between near copies of a row. Pass noise_variance if you "
    "know it."
)
NO_SIGNAL = (
    "The first kernel finds nothing in y that the model lacks. The rest may be noise, or a signal "
    "that only long training reveals. Check the inputs, and compare with a hold-out once."
)
KEPT_FALLING = (
    "The noise estimate kept falling as the network learned, so part of it may be signal that is "
    "still to be found. Try a smaller c, or compare with a hold-out once."
)
KERNEL_MOVED = (
    "The tangent kernel moved far from where it started, and the theory assumes that it stays. "
    "Compare with a hold-out once."
)
REBUILD_FAILED = "The kernel could not be rebuilt during training, so an earlier one was used."
LARGE_STEP = (
    "The step size is not below 1/kappa^2, so the paper's theorem does not cover this run. "
    "Lower the learning rate to stay within it."
)
