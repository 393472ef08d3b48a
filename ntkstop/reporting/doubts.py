"""Reasons to distrust a verdict, each with what to do about it. Plain ASCII."""

from enum import Enum


class Doubt(Enum):
    """Checkpoints hold the names, which must never change. The sentences may be reworded."""

    NO_SIGNAL = (
        "No kernel of this run predicts the targets better than their mean does. Check that x and "
        "y are in the same order. If the signal may show only after long training, pass "
        "noise_variance, or set a minimum of epochs."
    )
    DEPENDENT = (
        "The rows look dependent, as overlapping windows are, and we cannot tell which belong "
        "together. Noise that they share passes for signal, so the stop is late. Keep the data set "
        "in the order of time, or name the stretches with groups=."
    )
    CARRIED_STATE = (
        "The training step carries a state from one batch to the next, and we measure each batch "
        "without the state that it had. Measure the test loss on a hold-out."
    )
    FITTED_ROWS = (
        "The model began by knowing more of these labels than the other rows can tell, as one does "
        "that was fitted to them before, or whose rows changed in mid-run. Its training rows then "
        "say nothing of its test error. Give the first fit all rows, or measure on a hold-out."
    )
    REBUILD_FAILED = "The kernel could not be rebuilt during training, so an earlier one was used."
    LARGE_STEP = (
        "The step size is not below 1/kappa^2, so the paper's theorem does not cover this run. "
        "Lower the learning rate to stay within it."
    )
    AUGMENTED = (
        "The training rows change from one reading to the next (random augmentation), or the "
        "model draws samples, so one fixed draw is tested. The stop allows for that. For an "
        "estimate of the test loss under augmentation, pass the plain rows as data=(x, y)."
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
        "tests the squared error of the mean, and does not suit it. Stop on a hold-out."
    )
    UNREAD_LOSS = (
        "No residual was found in the training loss, so the squared error of forward(x) - y is "
        "monitored. If the loss fits something other than the mean of y, stop on a hold-out."
    )
    NO_RESIDUAL = (
        "No outputs and labels were found in the training loss, so only its gradients are tested: "
        "the run stops when parts of the rows no longer agree on them. There is no estimate. If "
        "you can name the labels, pass unpack=, forward= and loss=."
    )
    PART_OF_LOSS = (
        "Only some terms of the loss are tested: those of one kind, and with the most weight. If "
        "another matters more, stop on a hold-out."
    )
    ROW_DIFFERENCES = (
        "The loss compares differences between rows. Each row is in many of them, so the stop may "
        "be late, and the test error cannot be told. Stop on a hold-out, or pass forward=."
    )
    OTHER_WEIGHTS = (
        "A second copy of the weights follows training, as a moving average does, and it is not "
        "what is evaluated. If you predict with it, the stop and the estimate are not about "
        "your model: drop it, as ntkstop averages the weights itself, or pass forward=."
    )
    OTHER_MODEL = (
        "The trainer loads its own best weights at the end, and we have not measured those. Switch "
        "that off to get an estimate."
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
# With one of these an estimate would be of something else. The closing line says this in its place.
NO_ESTIMATE = {
    Doubt.FITTED_ROWS: "the model seems to have fitted these rows before",
    Doubt.ROW_DIFFERENCES: "the loss is on differences between rows",
    Doubt.NO_RESIDUAL: "no outputs and labels were found in it",
    Doubt.MEASURING_FAILED: "measuring failed",
    Doubt.OTHER_MODEL: "the trainer has loaded weights of its own choice",
    Doubt.CARRIED_STATE: "the step carries a state between batches",
    Doubt.AUGMENTED: "the training rows are drawn anew each time",
    Doubt.DEPENDENT: "the rows share their noise",
    Doubt.UNEVEN_DRAWS: "the sampler favours some rows, and we cannot tell which",
}
