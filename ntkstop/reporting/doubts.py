"""Reasons to distrust a verdict, each with what to do about it. Plain ASCII."""

from enum import Enum


class Doubt(Enum):
    """Checkpoints hold the names, which must never change. The sentences may be reworded."""

    COLLAPSED = (
        "The noise estimate collapsed: the kernel nearly interpolates the rows, so the noise may "
        "be far lower than reported, or shared between near copies of a row. Pass noise_variance "
        "if you know it."
    )
    NO_SIGNAL = (
        "The first kernel finds no signal to speak of, so the run stops soon. If the "
        "loss was still falling, there may be a signal that only long training reveals. Pass "
        "noise_variance if you know it, or compare with a hold-out once."
    )
    KEPT_FALLING = (
        "The noise estimate kept falling as the network learned. If it was chased down by fitted "
        "noise, the stop is late and the estimate may be too low: pass noise_variance if you "
        "know it, use average=True, or try a larger c. On data with little noise "
        "the fall is real, and the estimated error is too high."
    )
    DEPENDENT = (
        "The rows look dependent, as overlapping windows or near copies are. Noise that they share "
        "passes for signal, so the stop is late and the estimated error too low. Tell which "
        "rows belong together with groups=, or use a hold-out that is split by group or by time."
    )
    FITTED_ROWS = (
        "The model began by knowing more of these labels than the other rows can tell, as one does "
        "that was fitted to them before. Its training rows then say nothing of its test error. "
        "Add the callback to the first fit, or measure on a hold-out."
    )
    JITTER = (
        "The weights jitter from step to step, and that alone kept the rule from stopping: their "
        "average would have passed. Use average=True, or lower the learning rate."
    )
    SEPARABLE = (
        "The classes are nearly separable, so a few rows make up most of the loss. Its estimate "
        "may be half the truth, or twice. Quote a hold-out's if you need a closer one."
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
    AUGMENTED = (
        "The training rows change from one reading to the next (random augmentation), so one fixed "
        "draw of them is judged. The stop allows for that, but an estimate is about such rows, and "
        "too cautious for plain ones."
    )
    STREAMED = (
        "The monitored rows are the first that training received, not a random sample. If they are "
        "not typical, pass some that are as data=(x, y)."
    )
    UNEVEN_DRAWS = (
        "The sampler draws some rows more often than others, and we cannot tell which: the loader "
        "reorders them, or the loss is over their nodes or tokens. All count alike, so the stop "
        "may be late. Put the weights into the loss instead."
    )
    UNSUITED_LOSS = (
        "The loss does not treat errors of both signs alike, as a quantile loss does not. The rule "
        "judges the squared error of the mean, and does not suit it. Stop on a hold-out."
    )
    UNREAD_LOSS = (
        "No residual was found in the training loss, so the squared error of forward(x) - y is "
        "judged. If the loss fits something other than the mean of y, stop on a hold-out."
    )
    NO_RESIDUAL = (
        "No outputs and labels were found in the training loss, so only its gradients are judged: "
        "the run stops when parts of the rows no longer agree on them. There is no estimate. If "
        "you can name the labels, pass unpack=, forward= and loss=."
    )
    PART_OF_LOSS = (
        "Only some terms of the loss are judged: those of one kind, and with the most weight. If "
        "another matters more, stop on a hold-out."
    )
    ROW_DIFFERENCES = (
        "The loss compares differences between rows. Each row is in many of them, so the stop may "
        "be late, and the test error cannot be told. Stop on a hold-out, or pass forward=."
    )
    OTHER_WEIGHTS = (
        "A second copy of the weights follows training, as a moving average does, and it is not "
        "what is judged. If you predict with it, the stop and the estimate are not about your "
        "model: use average=True or Lightning's WeightAveraging instead, or pass forward=."
    )
    OTHER_MODEL = (
        "The trainer loads its own best weights at the end, and the report is not about those. "
        "Switch that off to get the model that the report describes."
    )
    NO_LOSS_ESTIMATE = (
        "The loss on new rows cannot be estimated. That takes a loss on the errors alone, or plain "
        "cross-entropy. The stop does not depend on it. Compute your figure from "
        "report.left_out_predictions if there are any, and else on a hold-out."
    )
    UPPER_BOUND = (
        "The network has learned features that its first kernel lacks, or much that the monitored "
        "labels do not show. The estimates are then a bound, and the model is likely better. Quote "
        "a hold-out's figures if you need closer ones."
    )
    PAST_THE_BEST = (
        "These weights are far past the lowest left-out loss, where the estimates tend to be too "
        "low. Use restore_best=True, or measure on a hold-out."
    )
    NO_PREDICTIONS = (
        "There are no left-out predictions: rows times classes exceed 1,048,576, or the run was "
        "resumed from an earlier release. Lower max_rows, fit again, or use a hold-out."
    )
    STILL_LEARNING = (
        "The residual is below the noise estimate, but nothing shows that training has begun to do "
        "harm, so the run went on to its limit. A higher limit may give a better model."
    )
    MEASURING_FAILED = (
        "Measuring failed during training, as a warning has told, so the rule could not stop the "
        "run. Pass the rows as data=(x, y), with forward=."
    )


# These also come as warnings, since the user can still act on them.
WARNED = {
    Doubt.AUGMENTED,
    Doubt.REBUILD_FAILED,
    Doubt.UNEVEN_DRAWS,
    Doubt.UNSUITED_LOSS,
    Doubt.UNREAD_LOSS,
    Doubt.ROW_DIFFERENCES,
    Doubt.OTHER_WEIGHTS,
    Doubt.OTHER_MODEL,
}
# With one of these, the estimates may be far too low.
SPOIL_ESTIMATE = {
    Doubt.DEPENDENT,
    Doubt.UNEVEN_DRAWS,
    Doubt.UNSUITED_LOSS,
    Doubt.OTHER_WEIGHTS,
    Doubt.OTHER_MODEL,
    Doubt.PAST_THE_BEST,
}
# With one of these and none of those, the closing line says "at most".
BOUND_ESTIMATE = {
    Doubt.UPPER_BOUND,
    Doubt.AUGMENTED,
    Doubt.NO_SIGNAL,
}
# With one of these there is no estimate, and the closing line says this.
NO_ESTIMATE = {
    Doubt.FITTED_ROWS: "the model seems to have fitted these rows before",
    Doubt.ROW_DIFFERENCES: "the loss is on differences between rows",
    Doubt.NO_RESIDUAL: "no outputs and labels were found in it",
    Doubt.MEASURING_FAILED: "measuring failed",
}
