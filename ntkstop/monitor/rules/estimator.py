"""Which kernel the out-of-fold predictions come from, as a run goes on.

The kernel at initialization has seen no label, and so takes no credit for learned features. The
last kernel has memorized the labels. Between them lies the kernel of the step at which the training
loss T fell to the test loss: it has the features, and could not yet have much of the noise.

Each kernel k gives an out-of-fold loss E_k of the present weights, so that step is where
d_k = log(T_k / E_k) last crosses zero. The predictions of the two kernels around it are
interpolated, with the weight d_k / (d_k − d_{k+1}) on the later one. Only kernels from the first
part of the run count: a fresh one has E_k near T_k merely because it has seen the labels.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from ntkstop.constants import EARLY
from ntkstop.left_out.cross_validation import ShiftPath, cross_validated
from ntkstop.left_out.families import BERNOULLI, CATEGORICAL
from ntkstop.left_out.labels import Labels
from ntkstop.left_out.smoother import Smoother
from ntkstop.observations.observations import Observations
from ntkstop.reporting.phases import phase

TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class ErrorCurve:
    """A first kernel's training and out-of-fold MSE along its ridges, from the closest fit up.

    It is all that versions 2 to 4 kept of that kernel, so a run resumed from them estimates by it.
    """

    training: list[float]
    left_out: list[float]

    def test_mse(self, training_mse: float, fall: float) -> float:
        """The network overfits by as much as the ridge fit with its training MSE does.

        Where σ² has had a `fall` by some factor, a training MSE that much lower does not count.
        """
        best = int(np.argmin(self.left_out))
        level = max(training_mse, min(fall * training_mse, self.training[best]))
        gaps = np.subtract(self.left_out, self.training).clip(0)
        return max(level + float(np.interp(level, self.training, gaps)), self.left_out[best])


@dataclass(frozen=True)
class Stage:
    """Cross-validation on the kernel of one step, at which the network had this training loss."""

    step: int
    training_loss: float
    path: ShiftPath

    def left_out(self, observations: Observations) -> Tensor:
        with phase("cross-validation"):
            return self.path.left_out(observations.outputs(), observations.training_loss())


@dataclass(frozen=True)
class OutOfFoldEstimator:
    """All that a stored run needs for its estimates.

    Attributes:
        stages: In the order of their steps. Empty if the first kernel had seen the labels.
        early: How many of them are early enough to be used.
        start: The outputs at the first kernel, from which all kernel models are trained.
        level: The factor that keeps the decision's loss continuous when a stage comes into use.
            None if it is still to be found, after a state of version 5.
        earlier_curve: What a release before version 5 stored in place of all this.
    """

    stages: tuple[Stage, ...] = ()
    start: Tensor | None = None
    early: int = 1
    level: float | None = 1.0
    earlier_curve: ErrorCurve | None = None
    # Not stored. With these, the first stage can be made again for other targets or weights.
    first_kernel: Smoother | None = field(default=None, compare=False)
    labels: Labels | None = field(default=None, compare=False)

    @classmethod
    def first(
        cls, step: int, labels: Labels, kernel: Smoother, outputs: Tensor
    ) -> OutOfFoldEstimator:
        stage = Stage(step, labels.loss(outputs), cross_validated(labels, kernel, outputs))
        return cls((stage,), outputs, first_kernel=kernel, labels=labels)

    def relabelled(self, labels: Labels) -> OutOfFoldEstimator | None:
        """The same for a loss that has changed. None if its labels are of other units."""
        if self.first_kernel is None or self.start is None or self.labels is None:
            return None
        if not labels.are_of_the_units_of(self.labels):
            return None
        kernel = self.first_kernel.rescaled(labels.importance.amax(0).sqrt())
        return OutOfFoldEstimator.first(0, labels, kernel, self.start)

    def with_kernel(
        self, step: int, observations: Observations, kernel: Smoother
    ) -> OutOfFoldEstimator:
        """Its models are trained only once it is early enough to be used."""
        assert self.start is not None
        start = self.start.to(observations.outputs())
        path = cross_validated(observations.out_of_fold.labels, kernel, start)
        stage = Stage(step, observations.training_loss(), path)
        return replace(self, stages=(*self.stages, stage))

    def _crossing(self, observations: Observations) -> tuple[int, Tensor]:
        """The last early stage with d > 0, or else the first, and the out-of-fold outputs."""
        labels = observations.out_of_fold.labels
        stages = self.stages[: self.early]
        outputs = [stage.left_out(observations) for stage in stages]
        if len(stages) == 1:
            return 0, outputs[0]
        losses = np.array(list(map(labels.loss, outputs)))
        if labels.family in (CATEGORICAL, BERNOULLI):
            # A classifier's features take on its labels, and its kernel would then clear itself.
            losses[1:] = np.maximum(losses[1:], losses[:-1])
        training_losses = np.array([stage.training_loss for stage in stages])
        margins = np.log(training_losses.clip(TINY)) - np.log(losses.clip(TINY))
        last = int(max(np.flatnonzero(margins > 0), default=0))
        if last + 1 == len(stages) or not margins[last] > 0:
            return last, outputs[last]
        weight = margins[last] / (margins[last] - margins[last + 1])
        return last, outputs[last].lerp(outputs[last + 1], float(weight))

    def left_out(self, observations: Observations) -> Tensor:
        """The out-of-fold outputs of the present weights."""
        return self._crossing(observations)[1]

    def advanced(self, origin: int, step: int, observations: Observations) -> OutOfFoldEstimator:
        """With all kernels that are by now early enough, less those well before the crossing."""
        early = sum(stage.step - origin <= EARLY * (step - origin) for stage in self.stages)
        if early <= self.early:
            return self
        dropped = max(0, replace(self, early=early)._crossing(observations)[0] - 1)
        advanced = replace(self, stages=self.stages[dropped:], early=early - dropped)
        loss = observations.out_of_fold.labels.loss
        fall = loss(self.left_out(observations)) / loss(advanced.left_out(observations))
        return replace(advanced, level=(self.level or 1.0) * fall)
