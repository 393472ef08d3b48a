"""What the monitor saw and decided."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Check:
    """One evaluation of the criterion.

    Attributes:
        step: The number of optimizer steps so far.
        ratio: The largest ratio among the scales tested. At most 1 is a pass.
        training_mse: The model's, on the monitored rows.
        noise_variance: σ² at that time, averaged over the outputs.
        effective_dimension: N(t) at the run's effective time.
        scales, ratios: Every scale T, and the ratio there.
    """

    step: int
    ratio: float
    training_mse: float
    noise_variance: float
    effective_dimension: float
    scales: tuple[float, ...] = field(repr=False)
    ratios: tuple[float, ...] = field(repr=False)


@dataclass
class Report:
    """The verdict on a run, so far.

    Attributes:
        status: "running", or why it stopped: "criterion", "diverged", or "cap" (rule="paper").
        step: The step of the stop; until then, the latest step.
        reason: The status in words.
        noise_variance: σ², as given or last estimated; a list if there are several outputs.
        effective_dimension: N(t) at the latest check.
        history: The checks, thinned out in a very long run and in a checkpoint.
        doubts: Reasons to distrust the verdict.
    """

    status: str = "running"
    step: int = 0
    reason: str = "no check has been made"
    noise_variance: float | list[float] | None = None
    effective_dimension: float | None = None
    history: list[Check] = field(default_factory=list, repr=False)
    doubts: list[str] = field(default_factory=list)

    @property
    def stopped(self) -> bool:
        return self.status != "running"

    def _doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)

    def plot(self, path: Any = None) -> Figure:
        """The ratio at each scale, and the training MSE against σ²; saved to `path` if given."""
        from ntkstop.plot import plot_report

        return plot_report(self, path)


def thinned(history: list[Check], size: int) -> list[Check]:
    """At most `size` checks, the first and the last among them, evenly spread."""
    if len(history) <= size:
        return history
    return [history[i * (len(history) - 1) // (size - 1)] for i in range(size)]
