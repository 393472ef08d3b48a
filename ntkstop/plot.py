"""Pictures of a report and of width advice. Matplotlib is optional, so it loads late."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ntkstop.monitor.report import Report
    from ntkstop.width.advice import WidthAdvice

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


def plot_advice(advice: WidthAdvice, path: Any = None) -> Figure:
    figure, (risk, steps) = _two_panels(path)
    widths = [candidate.width for candidate in advice.candidates]
    risk.loglog(widths, [c.risk for c in advice.candidates], "o-", label="estimated test MSE")
    risk.axhline(advice.noise_variance, color="gray", linestyle="--", label="noise variance σ²")
    risk.axvline(advice.width, color=MARK, label="recommended")
    risk.set(ylabel="mean squared error", title=f"Width {advice.width:,}, {advice.steps:,} steps")
    risk.legend()
    steps.loglog(widths, [candidate.steps for candidate in advice.candidates], "o-")
    steps.axvline(advice.width, color=MARK)
    steps.set(xlabel="width", ylabel="stopping time (steps)")
    return _saved(figure, path)


def plot_report(report: Report, path: Any = None) -> Figure:
    checks = report.history
    if not checks:
        raise ValueError("No check has been made yet, so there is nothing to plot. Train first.")
    figure, (ratios, errors) = _two_panels(path)
    from matplotlib import cm, colors

    steps = [check.step for check in checks]
    points = [
        (check.step, ratio, scale)
        for check in checks[:: 1 + len(checks) // 1000]
        for scale, ratio in zip(check.scales, check.ratios, strict=True)
    ]
    x, y, scales = zip(*points, strict=True)
    shade = cm.ScalarMappable(colors.LogNorm(min(scales) / 1.01, max(scales) * 1.01), "viridis")
    ratios.scatter(x, y, c=scales, s=7, norm=shade.norm, cmap=shade.cmap, label="each scale")
    figure.colorbar(shade, ax=ratios, label="scale T")
    ratios.plot(steps, [check.ratio for check in checks], "k", linewidth=1, label="deciding ratio")
    ratios.axhline(1, color="gray", linestyle="--", label="threshold")
    title = f"Stopped at step {report.step:,}" if report.stopped else "Not stopped"
    ratios.set(xscale="log", yscale="log", ylabel="ratio", title=title)
    errors.loglog(steps, [check.training_mse for check in checks], label="training MSE")
    noise = [check.noise_variance for check in checks]
    errors.step(steps, noise, "--", where="post", color="gray", label="noise variance σ²")
    errors.set(xlabel="step", ylabel="mean squared error")
    for panel in (ratios, errors):
        if report.stopped:
            panel.axvline(report.step, color=MARK, label="stop")
        panel.legend(fontsize="small")
    return _saved(figure, path)
