"""Pictures of a run and of a width search, from plain numbers. Matplotlib loads late."""

from __future__ import annotations

import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ntkstop.runtime.errors import InputError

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
        raise InputError(f"Cannot tell the format of {path}. End it in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot save the plot: there is no folder {path.parent}. Create it.")


def _two_panels(path: str | os.PathLike[str] | None) -> tuple[Figure, Any]:
    _require_matplotlib()
    from matplotlib.figure import Figure

    make: Any = Figure
    if path is None and ("matplotlib.pyplot" in sys.modules or "IPython" in sys.modules):
        # Through pyplot, so that plt.show() and notebooks display it.
        from matplotlib import pyplot

        make = pyplot.figure
    figure = make(figsize=(7.5, 6), layout="constrained")
    return figure, figure.subplots(2, sharex=True)


def _saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    from matplotlib.ticker import LogFormatter

    # Plain numbers: the labels of a short logarithmic axis would overlap as 3 × 10².
    figure.axes[1].xaxis.set_major_formatter("{x:,.0f}")
    figure.axes[1].xaxis.set_minor_formatter(LogFormatter())
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def plot_widths(
    candidates: dict[str, list[Any]],
    chosen: int,
    noise_variance: float,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """`candidates` has a list for each of their fields that is drawn."""
    figure, (errors, effort) = _two_panels(path)
    widths = candidates["width"]
    steps = candidates["steps"]
    title = f"Width {chosen:,}"
    if None in steps:
        effort.loglog(widths, candidates["effective_dimension"], "o-")
        effort.set(ylabel="effective dimension")
    else:
        title += f", {steps[widths.index(chosen)]:,} steps"
        effort.loglog(widths, steps, "o-")
        effort.set(ylabel="stopping time (steps)")
    if None in steps and None not in candidates["estimated_loss"]:
        errors.semilogx(widths, candidates["estimated_loss"], "o-", label="estimated test loss")
        errors.set(ylabel="loss")
    else:
        errors.loglog(widths, candidates["risk"], "o-", label="estimated test MSE")
        errors.axhline(noise_variance, color="gray", linestyle="--", label="noise variance σ²")
        errors.set(ylabel="mean squared error")
    errors.axvline(chosen, color=MARK, label="recommended")
    errors.set(title=title)
    errors.legend()
    effort.axvline(chosen, color=MARK)
    effort.set(xlabel="width")
    return _saved(figure, path)


def plot_run(
    checks: dict[str, list[Any]],
    marks: dict[str, int],
    error_name: str,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """`checks` has a list for each field of a check. `marks` names the steps to point out."""
    figure, (losses, tests) = _two_panels(path)
    curves = {name: _with_gaps(values) for name, values in checks.items()}
    _draw_losses(losses, curves, error_name)
    _draw_tests(figure, tests, curves)
    title = f"Stopped at step {marks['stop']:,}" if "stop" in marks else "Not stopped"
    losses.set(title=title, xscale="log")
    for panel in (losses, tests):
        for name, step in marks.items():
            panel.axvline(step, color=MARK, linestyle="-" if name == "stop" else ":", label=name)
        panel.legend(fontsize="small")
    return _saved(figure, path)


def _with_gaps(values: list[Any]) -> list[Any]:
    return [math.nan if value is None or value == math.inf else value for value in values]


def _exists(values: list[float]) -> bool:
    return not all(map(math.isnan, values))


def _draw_losses(panel: Any, curves: dict[str, list[Any]], error_name: str) -> None:
    """The user's own loss where it is known, and else the squared error."""
    if _exists(curves["training_loss"]):
        name = "loss"
        training = curves["training_loss"]
        left_out = curves["estimated_loss"]
    else:
        name = error_name
        training = curves["training_mse"]
        left_out = curves["estimated_mse"]
    panel.plot(curves["step"], training, label=f"training {name}")
    if _exists(left_out):
        panel.plot(curves["step"], left_out, label=f"out-of-fold {name}")
    is_positive = not any(value <= 0 for value in training)
    panel.set(ylabel=name, yscale="log" if is_positive else "linear")


def _draw_tests(figure: Figure, panel: Any, curves: dict[str, list[Any]]) -> None:
    from matplotlib import cm, colors

    steps = curves["step"]
    points = [
        (steps[i], ratio, scale)
        for i in range(0, len(steps), 1 + len(steps) // 1000)
        for scale, ratio in zip(curves["scales"][i], curves["ratios"][i], strict=True)
    ]
    if points:
        x, y, scales = zip(*points, strict=True)
        norm = colors.LogNorm(min(scales) / 1.01, max(scales) * 1.01)
        panel.scatter(x, y, c=scales, s=7, norm=norm, cmap="viridis", label="ratio at each scale")
        figure.colorbar(cm.ScalarMappable(norm, "viridis"), ax=panel, label="scale T")
    for name, colour in (("ratio", "black"), ("gradient_ratio", "tab:green")):
        if _exists(curves[name]):
            panel.plot(steps, curves[name], colour, linewidth=1, label=name.replace("_", " "))
    panel.axhline(1, color="gray", linestyle="--", label="noise alone")
    panel.set(xlabel="step", ylabel="ratio", yscale="log")
