"""The doubts that stored reports may name, and that no run has any more."""

RETIRED_DOUBTS = {
    "COLLAPSED": (
        "The noise estimate collapsed: the kernel nearly interpolates the rows, so the noise may "
        "be far lower than reported, or shared between near copies of a row. Pass noise_variance "
        "if you know it."
    ),
    "KEPT_FALLING": (
        "The noise estimate kept falling as the network learned. If it was chased down by fitted "
        "noise, the stop is late and the estimate may be too low: pass noise_variance if you "
        "know it, use average=True, or try a larger c. On data with little noise "
        "the fall is real, and the estimated error is too high."
    ),
    "JITTER": (
        "The weights jitter from step to step, and that alone kept the rule from stopping: their "
        "average would have passed. Use average=True, or lower the learning rate."
    ),
    "SEPARABLE": (
        "The classes are nearly separable, so a few rows make up most of the loss. Its estimate "
        "may be half the truth, or twice. Quote a hold-out's if you need a closer one."
    ),
    "KERNEL_MOVED": (
        "The tangent kernel moved far from where it started, and the theory assumes that it stays. "
        "Compare with a hold-out once."
    ),
    "NO_LOSS_ESTIMATE": (
        "The loss on new rows cannot be estimated. That takes a loss on the errors alone, or plain "
        "cross-entropy. The stop does not depend on it. Compute your figure from "
        "report.left_out_predictions if there are any, and else on a hold-out."
    ),
    "UPPER_BOUND": (
        "The network has learned features that its first kernel lacks, or much that the monitored "
        "labels do not show. The estimates are then a bound, and the model is likely better. Quote "
        "a hold-out's figures if you need closer ones."
    ),
    "PAST_THE_BEST": (
        "These weights are far past the lowest left-out loss, where the estimates tend to be too "
        "low. Use restore_best=True, or measure on a hold-out."
    ),
    "NO_PREDICTIONS": (
        "There are no left-out predictions: rows times classes exceed 1,048,576, or the run was "
        "resumed from an earlier release. Lower max_rows, fit again, or use a hold-out."
    ),
    "STILL_LEARNING": (
        "The residual is below the noise estimate, but nothing shows that training has begun to do "
        "harm, so the run went on to its limit. A higher limit may give a better model."
    ),
}
