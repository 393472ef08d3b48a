"""The test on whole gradients over a run."""

from __future__ import annotations

from typing import Any

from torch import nn

from ntkstop.monitor.options import Options
from ntkstop.monitor.weights.average import RunningAverage
from ntkstop.observations.monitored import Monitored
from ntkstop.observations.whole_gradients import WholeGradients, gradient_ratio
from ntkstop.runtime.isolation import holding


class GradientTest:
    """Jitter moves all parts' gradients alike. So it is made on an average of such weights.

    `stored` is the state of that average.
    """

    def __init__(self, stored: dict[str, Any] | None = None) -> None:
        self._stored = stored
        self._average: RunningAverage | None = None
        self._gradients: WholeGradients | None = None

    def begin_averaging(self, model: nn.Module) -> None:
        if self._average is None:
            self._average = RunningAverage(model, self._stored)

    def note_step(self) -> None:
        if self._average is not None:
            self._average.update()

    def state(self) -> dict[str, Any] | None:
        return self._average.state() if self._average else self._stored

    def measure(self, monitored: Monitored, options: Options, jitters: bool) -> tuple[float, float]:
        """The gradient ratio, and the mean loss of a batch."""
        if self._gradients is None or self._gradients.monitored is not monitored:
            self._gradients = WholeGradients(monitored, options.groups, options.seed)
        if jitters:
            self.begin_averaging(monitored.model)
        with holding(self._average.weights() if jitters and self._average else {}):
            gradients, loss = self._gradients.measure()
        return gradient_ratio(gradients), loss
