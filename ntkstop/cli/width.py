"""`ntkstop width`: from a file to a recommendation."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.nn import functional as F

from ntkstop.cli.program import program
from ntkstop.cli.request import UNITS, Request, has_one_continuous_target, output_count
from ntkstop.cli.terminal import console, grid, printable, short_number
from ntkstop.reporting.plot import require_plottable
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.groups import group_numbers
from ntkstop.runtime.validation import as_device
from ntkstop.tables.table import Table, read_table
from ntkstop.width.advice import WidthAdvice, advice_of_search, recommend_width
from ntkstop.width.families import RandomFeatures
from ntkstop.width.search import SEARCHES, Candidate

STANDARDIZED = (
    "Numeric inputs and targets were standardized to mean 0 and standard deviation 1; "
    "one-hot inputs are only centered."
)
NO_DIFFERENCE = "The widths do not differ by more than we can tell from these rows."

Progress = Callable[[int], None]


def _squared_error(outputs: Tensor, y: Tensor) -> Tensor:
    if outputs.numel() != y.numel():
        raise InputError(
            f"The model gives the shape {tuple(outputs.shape)} for targets of the shape "
            f"{tuple(y.shape)}. Give it as many outputs as its third argument says."
        )
    return F.mse_loss(outputs.reshape(y.shape), y)


def _advise(request: Request, table: Table, progress: Progress) -> WidthAdvice:
    noise = request.noise_variance(table)
    if not (request.trains_with_adam or has_one_continuous_target(table)):
        raise InputError(f"--model {request.model} takes one target of numbers. Leave out --model.")
    if request.model == "rff":
        return _advise_features(request, table, noise, progress)
    options: dict[str, Any] = {
        "seed": request.seed,
        "widths": request.widths,
        "refine": request.refine,
        "max_width": request.max_width,
        "rank": request.rank,
        "device": request.device,
        "progress": progress,
        "groups": table.groups,
        "activation": request.activation,
    }
    if request.model == "net":
        return recommend_width(table.x, table.y, noise, request.rule, **options)
    if request.is_users_model:
        make = request.users_maker()
        options["model"] = lambda width: make(table.x.shape[1], width, output_count(table))
    loss: Any = _squared_error if table.classes is None else F.cross_entropy
    return recommend_width(table.x, table.y, loss=loss, **options)


def _advise_features(
    request: Request, table: Table, noise: float | None, progress: Progress
) -> WidthAdvice:
    gamma = request.gamma or 1 / table.x.shape[1]
    groups = group_numbers(table.groups, len(table.x), request.rule)
    device = as_device(request.device)
    search = SEARCHES[request.rule](
        RandomFeatures(table.x, table.y, request.seed, device, gamma, groups),
        [noise] if noise else None,
        refine=request.refine,
        max_width=request.max_width,
        progress=progress,
    )
    return advice_of_search(search.run(), {})


def _summary(request: Request, table: Table, advice: WidthAdvice) -> dict[str, Any]:
    # Under Adam, the advice estimates the error of each width, and no noise.
    has_noise = not request.trains_with_adam
    noise_sd = _in_units(advice.noise_variance, table) if has_noise else None
    return {
        "width": advice.width,
        "steps": advice.steps,
        "learning_rate": advice.learning_rate,
        "noise_variance": advice.noise_variance if has_noise else None,
        "noise_sd": noise_sd,
        "met": advice.met,
        "widths_differ": advice.widths_differ,
        "model": request.model,
        "rule": request.rule,
        "target": table.target,
        "target_mean": table.target_mean,
        "target_scale": table.target_scale,
        "classes": table.classes,
        "rows": len(table.x),
        "features": len(table.features),
        "feature_names": table.features,
        "candidates": [asdict(candidate) for candidate in advice.candidates],
        "notes": [*table.notes, STANDARDIZED],
        "python": program(request, table, advice),
    }


def _in_units(variance: float, table: Table) -> float:
    """The root of a variance of the one standardized target."""
    assert isinstance(table.target_scale, float)
    return float(variance**0.5 * table.target_scale)


def _columns(request: Request, table: Table) -> dict[str, Callable[[Candidate], str]]:
    """The headings of the table of widths, and how to fill each."""
    columns: dict[str, Callable[[Candidate], str]] = {"width": lambda c: f"{c.width:,}"}
    if not request.trains_with_adam:
        columns["steps"] = lambda c: f"{c.steps:,}"
        columns["effective dimension"] = lambda c: f"{c.effective_dimension:.0f}"
    if has_one_continuous_target(table):
        columns["estimated RMSE"] = lambda c: short_number(_in_units(c.risk or math.nan, table))
    elif table.classes is None:
        columns["estimated MSE, standardized"] = lambda c: short_number(c.risk or math.nan)
    else:
        columns["estimated loss"] = lambda c: short_number(c.estimated_loss or math.nan)
        columns["estimated accuracy"] = lambda c: f"{c.estimated_accuracy or 0:.1%}"
    return columns


def _print_advice(request: Request, table: Table, advice: WidthAdvice) -> None:
    out = console()
    columns = _columns(request, table)
    rows = []
    for candidate in advice.candidates:
        remark = "also fine" if candidate.accepted else ""
        remark = "← recommended" if candidate.width == advice.width else remark
        rows.append([*(cell(candidate) for cell in columns.values()), remark])
    out.print(grid([*columns, ""], rows, left=[len(columns)]))
    if not request.trains_with_adam:
        variance = request.noise_variance(table) or advice.noise_variance
        out.print(
            f"Noise ({'estimated' if request.noise_sd is None else 'given'}): "
            f"σ = {short_number(_in_units(variance, table))} in the target's units, "
            f"σ² = {variance:.3g} standardized."
        )
    what = f"{advice.width:,} {UNITS.get(request.model, 'as the width of your model')}"
    if not request.trains_with_adam:
        what += f", {advice.steps:,} full-batch steps at learning rate {advice.learning_rate:.3g}"
    out.print(f"Recommended: {what}.", style="bold")
    if not advice.met:
        remedy = "Try --rule adaptive." if request.rule == "paper" else "Try a larger --max-width."
        out.print(f"No width met the rule's conditions, so this is only the nearest. {remedy}")
    elif not advice.widths_differ:
        out.print(NO_DIFFERENCE)
    elif request.rule == "adaptive" and advice.width == advice.candidates[-1].width:
        flag = "--widths" if request.widths else "--max-width"
        out.print(f"That is the widest tried; a larger one, through {flag}, may do better still.")


def _aim(table: Table) -> str:
    if not isinstance(table.target, str):
        return " and ".join(map(printable, table.target))
    if table.classes is not None:
        return f"{printable(table.target)} ({len(table.classes)} classes)"
    assert isinstance(table.target_mean, float) and isinstance(table.target_scale, float)
    mean = short_number(table.target_mean)
    scale = short_number(table.target_scale)
    return f"{printable(table.target)} (mean {mean}, standard deviation {scale})"


def _require_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or --save under another name.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot save the program: there is no folder {path.parent}. Create it.")


def run(request: Request, as_json: bool, plot: Path | None, save: Path | None) -> None:
    if save is not None:
        _require_new(save)
    if plot is not None:
        require_plottable(plot)
    table = read_table(request.file, **request.reading)
    out = console(stderr=as_json)
    errors = console(stderr=True)
    out.print(
        f"Using {len(table.x):,} rows and {len(table.features):,} inputs to predict {_aim(table)}."
    )
    for note in [*table.notes, STANDARDIZED]:
        out.print(f"  {printable(note)}")
    with errors.status("Starting the search") as status:
        show = status.update if errors.is_terminal else errors.print
        advice = _advise(request, table, lambda width: show(f"Analysing width {width:,}"))
    if as_json:
        print(json.dumps(_summary(request, table, advice), indent=2))
    else:
        _print_advice(request, table, advice)
    if save is not None:
        with save.open("x", encoding="utf-8") as file:
            file.write(program(request, table, advice))
        errors.print(f"Saved the program to {printable(str(save))}.")
    elif not as_json:
        out.print(f"\nTo train it:\n\n{program(request, table, advice)}")
    if plot is not None:
        advice.plot(plot)
        errors.print(f"Saved the plot to {printable(str(plot))}.")
