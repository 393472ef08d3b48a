"""Pictures of a run and of a width search, from plain numbers. Matplotlib loads late."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARK = "tab:red"


def _require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ModuleNotFoundError("Plots need Matplotlib: pip install matplotlib") from None


def require_plottable(path: Path) -> None:
    """Fail before a long computation if its plot could not be saved."""
    _require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot tell the format of {path}. End it in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot save the plot: there is no folder {path.parent}. Create it.")


def _two_panels(path: Any) -> tuple[Figure, Any]:
    _require_matplotlib()
    from matplotlib.figure import Figure

    make: Any = Figure
    if path is None and ("matplotlib.pyplot" in sys.modules or "IPython" in sys.modules):
        # Through pyplot, so that plt.show() and notebooks display it.
        from matplotlib import pyplot

        make = pyplot.figure
    figure = make(figsize=(7.5, 6), layout="constrained")
    return figure, figure.subplots(2, sharex=True)


def _saved(figure: Figure, path: Any) -> Figure:
    from matplotlib.ticker import LogFormatter

    # Plain numbers: the labels of a short logarithmic axis would overlap as 3 × 10².
    figure.axes[1].xaxis.set_major_formatter("{x:,.0f}")
    figure.axes[1].xaxis.set_minor_formatter(LogFormatter())
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def plot_widths(
    widths: Sequence[int],
    risks: Sequence[float],
    times: Sequence[int],
    chosen: int,
    noise_variance: float,
    path: Any = None,
) -> Figure:
    figure, (risk, steps) = _two_panels(path)
    risk.loglog(widths, risks, "o-", label="estimated test MSE")
    risk.axhline(noise_variance, color="gray", linestyle="--", label="noise variance σ²")
    risk.axvline(chosen, color=MARK, label="recommended")
    title = f"Width {chosen:,}, {times[widths.index(chosen)]:,} steps"
    risk.set(ylabel="mean squared error", title=title)
    risk.legend()
    steps.loglog(widths, times, "o-")
    steps.axvline(chosen, color=MARK)
    steps.set(xlabel="width", ylabel="stopping time (steps)")
    return _saved(figure, path)


def plot_run(checks: dict[str, list[Any]], stop: int | None, path: Any = None) -> Figure:
    """`checks` has a list for each field of a check. `stop` is the step of the stop, if any."""
    figure, (ratios, errors) = _two_panels(path)
    from matplotlib import cm, colors

    steps = checks["step"]
    points = [
        (steps[i], ratio, scale)
        for i in range(0, len(steps), 1 + len(steps) // 1000)
        for scale, ratio in zip(checks["scales"][i], checks["ratios"][i], strict=True)
    ]
    x, y, scales = zip(*points, strict=True)
    shade = cm.ScalarMappable(colors.LogNorm(min(scales) / 1.01, max(scales) * 1.01), "viridis")
    ratios.scatter(x, y, c=scales, s=7, norm=shade.norm, cmap=shade.cmap, label="each scale")
    figure.colorbar(shade, ax=ratios, label="scale T")
    ratios.plot(steps, checks["ratio"], "k", linewidth=1, label="deciding ratio")
    ratios.axhline(1, color="gray", linestyle="--", label="threshold")
    title = "Not stopped" if stop is None else f"Stopped at step {stop:,}"
    ratios.set(xscale="log", yscale="log", ylabel="ratio", title=title)
    errors.loglog(steps, checks["training_mse"], label="training MSE")
    estimates = [math.nan if value is None else value for value in checks["estimated_mse"]]
    errors.loglog(steps, estimates, label="estimated test MSE")
    noise = checks["noise_variance"]
    errors.step(steps, noise, "--", where="post", color="gray", label="noise variance σ²")
    errors.set(xlabel="step", ylabel="mean squared error")
    for panel in (ratios, errors):
        if stop is not None:
            panel.axvline(stop, color=MARK, label="stop")
        panel.legend(fontsize="small")
    return _saved(figure, path)
