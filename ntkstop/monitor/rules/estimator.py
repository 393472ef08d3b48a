"""Which kernel the out-of-fold predictions come from, as a run goes on.

The kernel at initialization has seen no label, and so takes no credit for learned features. The
last kernel has memorized the labels. One from the first half of the run has the features, and
little of the noise as long as its network had not yet fitted the rows far below their test loss.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from ntkstop.constants import EARLY, UNMEMORIZED
from ntkstop.left_out.cross_validation import ShiftPath, cross_validated
from ntkstop.left_out.labels import Labels
from ntkstop.left_out.smoother import Smoother
from ntkstop.observations.observations import Observations
from ntkstop.reporting.phases import phase


@dataclass(frozen=True)
class ErrorCurve:
    """A first kernel's training and left-out MSE along its ridges, from the closest fit up.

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
class Estimator:
    """All that a stored run needs for its estimates.

    Attributes:
        stages: The one in use, and then those of later kernels. Empty if no kernel was clean.
        start: The outputs at the first kernel, from which all kernel models are trained.
        level: The factor that keeps the decision's loss continuous from one stage to the next.
            None if it is still to be found, after a state of version 5.
        earlier_curve: What a release before version 5 stored in place of all this.
    """

    stages: tuple[Stage, ...] = ()
    start: Tensor | None = None
    level: float | None = 1.0
    earlier_curve: ErrorCurve | None = None
    # Not stored. With these, the first stage can be made again for other targets or weights.
    first_kernel: Smoother | None = field(default=None, compare=False)
    labels: Labels | None = field(default=None, compare=False)

    @classmethod
    def first(cls, step: int, labels: Labels, kernel: Smoother, outputs: Tensor) -> Estimator:
        stage = Stage(step, math.inf, cross_validated(labels, kernel, outputs))
        return cls((stage,), outputs, first_kernel=kernel, labels=labels)

    def relabelled(self, labels: Labels) -> Estimator | None:
        """The same for a loss that has changed. None if its labels are of other units."""
        if self.first_kernel is None or self.start is None or self.labels is None:
            return None
        if not labels.are_of_the_units_of(self.labels):
            return None
        kernel = self.first_kernel.rescaled(labels.importance.amax(0).sqrt())
        return Estimator.first(0, labels, kernel, self.start)

    def with_kernel(self, step: int, observations: Observations, kernel: Smoother) -> Estimator:
        """Its models are trained only once it is early enough to be used."""
        assert self.start is not None
        start = self.start.to(observations.outputs())
        path = cross_validated(observations.following.labels, kernel, start)
        stage = Stage(step, observations.training_loss(), path)
        return replace(self, stages=(*self.stages, stage))

    def advanced(self, origin: int, step: int, observations: Observations) -> Estimator:
        """On the newest kernel that is by now early enough."""
        labels = observations.following.labels
        for number, stage in reversed(list(enumerate(self.stages))[1:]):
            if stage.step - origin > EARLY * (step - origin):
                continue
            loss = labels.loss(stage.left_out(observations))
            is_clean = stage.training_loss >= UNMEMORIZED * loss > 0
            if observations.processes.agreed(lambda is_clean=is_clean: is_clean):  # type: ignore[misc]
                before = labels.loss(self.stages[0].left_out(observations))
                level = (self.level or 1.0) * before / loss
                return replace(self, stages=self.stages[number:], level=level)
        return self
