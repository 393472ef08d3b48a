"""`ntkstop width`: from a file to a recommendation."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ntkstop.cli.terminal import amount, console, grid, printable
from ntkstop.reporting.plot import require_plottable
from ntkstop.runtime.groups import group_numbers
from ntkstop.runtime.validation import as_device, choose, require_count, require_positive
from ntkstop.tables.table import Table, read_table
from ntkstop.width.advice import WidthAdvice, network_options, recommend_width
from ntkstop.width.families import RandomFeatures
from ntkstop.width.search import SEARCHES

UNITS = {"net": "hidden units", "rff": "random features"}
STANDARDIZED = (
    "Numeric inputs and the target were standardized to mean 0 and standard deviation 1; "
    "one-hot inputs are only centered."
)


@dataclass(frozen=True)
class Request:
    file: str
    reading: dict[str, Any]
    model: str
    rule: str
    noise_sd: float | None
    activation: str
    gamma: float | None
    refine: int
    max_width: int | None
    rank: int | None
    seed: int
    device: str

    def __post_init__(self) -> None:
        choose(UNITS, self.model, "--model")
        choose(SEARCHES, self.rule, "--rule")
        require_count(self.seed, "--seed", least=0)
        as_device(self.device)
        for name, value in (("--noise-sd", self.noise_sd), ("--gamma", self.gamma)):
            if value is not None:
                require_positive(value, name)
        if self.gamma is not None and self.model != "rff":
            raise ValueError("--gamma is the bandwidth of random features. Add --model rff.")

    def noise_variance(self, table: Table) -> float | None:
        return None if self.noise_sd is None else (self.noise_sd / table.target_scale) ** 2


def _advise(request: Request, table: Table, progress: Callable[[int], None]) -> WidthAdvice:
    noise = request.noise_variance(table)
    shared: dict[str, Any] = {"refine": request.refine, "max_width": request.max_width}
    if request.model == "net":
        shared |= {"activation": request.activation, "rank": request.rank, "device": request.device}
        shared |= {"groups": table.groups}
        return recommend_width(
            table.x, table.y, noise, request.rule, request.seed, progress=progress, **shared
        )
    gamma = request.gamma or 1 / table.x.shape[1]
    groups = group_numbers(table.groups, len(table.x), request.rule)
    family = RandomFeatures(
        table.x, table.y, request.seed, as_device(request.device), gamma, groups
    )
    search = SEARCHES[request.rule](family, [noise] if noise else None, progress=progress, **shared)
    return WidthAdvice._of(search.run(), {})


def _call(function: str, *arguments: Any, **options: Any) -> str:
    named = [f"{name}={value!r}" for name, value in options.items() if value is not None]
    return f"{function}({', '.join([*map(repr, arguments), *named])})"


def _python(request: Request, table: Table, advice: WidthAdvice) -> str:
    """A program that trains what was recommended."""
    if request.model == "net":
        options = network_options(request.rule, request.activation, request.seed)
        lines = [
            "import ntkstop, torch",
            f"model = {_call('ntkstop.TwoLayerNet', table.x.shape[1], advice.width, **options)}",
            f"optimizer = torch.optim.SGD(model.parameters(), lr={advice.learning_rate:.6g})",
        ]
        training = [
            f"for _ in range({advice.steps}):",
            "    optimizer.zero_grad()",
            "    torch.nn.functional.mse_loss(model(table.x), table.y).backward()",
            "    optimizer.step()",
        ]
    else:
        regressor = _call(
            "RandomFeatureRegressor",
            gamma=request.gamma,
            noise_variance=request.noise_variance(table),
            rule=request.rule,
            max_features=request.max_width,
            refine=request.refine,
            random_state=request.seed,
        )
        lines = [
            "import ntkstop",
            "from ntkstop.sklearn import RandomFeatureRegressor",
            f"model = {regressor}",
        ]
        groups = "" if table.groups is None else ", table.groups"
        training = [f"model.fit(table.x.numpy(), table.y.numpy().ravel(){groups})"]
    reading = request.reading | {"target": table.target}
    if not Path(request.file).is_file():
        # Piped data is gone by now, so the reader has to name a file.
        body = [f"table = {_call('ntkstop.read_table', **reading)}".replace("(", "(path, ", 1)]
        return "\n".join([*lines, "def train(path):", *(f"    {x}" for x in body + training), ""])
    load = _call("ntkstop.read_table", str(Path(request.file).resolve()), **reading)
    return "\n".join([*lines, f"table = {load}", *training, ""])


def _summary(request: Request, table: Table, advice: WidthAdvice) -> dict[str, Any]:
    return {
        "width": advice.width,
        "steps": advice.steps,
        "learning_rate": advice.learning_rate,
        "noise_variance": advice.noise_variance,
        "noise_sd": advice.noise_variance**0.5 * table.target_scale,
        "met": advice.met,
        "model": request.model,
        "rule": request.rule,
        "target": table.target,
        "target_mean": table.target_mean,
        "target_scale": table.target_scale,
        "rows": len(table.x),
        "features": len(table.features),
        "feature_names": table.features,
        "candidates": [asdict(candidate) for candidate in advice.candidates],
        "notes": [*table.notes, STANDARDIZED],
        "python": _python(request, table, advice),
    }


def _print_advice(request: Request, table: Table, advice: WidthAdvice) -> None:
    out, scale = console(), table.target_scale
    rows = [
        (
            f"{c.width:,}",
            f"{c.steps:,}",
            f"{c.effective_dimension:.0f}",
            amount(c.risk**0.5 * scale),
            "← recommended" if c.width == advice.width else "also fine" * c.accepted,
        )
        for c in advice.candidates
    ]
    out.print(grid(["width", "steps", "effective dimension", "estimated RMSE", ""], rows, left=[4]))
    out.print(
        f"Noise ({'estimated' if request.noise_sd is None else 'given'}): "
        f"σ = {amount(advice.noise_variance**0.5 * scale)} in the target's units, "
        f"σ² = {advice.noise_variance:.3g} standardized."
    )
    out.print(
        f"Recommended: {advice.width:,} {UNITS[request.model]}, {advice.steps:,} full-batch steps "
        f"at learning rate {advice.learning_rate:.3g}.",
        style="bold",
    )
    if not advice.met:
        remedy = "Try --rule adaptive." if request.rule == "paper" else "Try a larger --max-width."
        out.print(f"No width met the rule's conditions, so this is only the nearest. {remedy}")
    elif request.rule == "adaptive" and advice.width == advice.candidates[-1].width:
        out.print("That is the widest tried; a larger --max-width may do better still.")
    out.print(f"\nTo train it:\n\n{_python(request, table, advice)}")


def run(request: Request, as_json: bool, plot: Path | None) -> None:
    if plot is not None:
        require_plottable(plot)
    table = read_table(request.file, **request.reading)
    out, errors = console(stderr=as_json), console(stderr=True)
    out.print(
        f"Using {len(table.x):,} rows and {len(table.features):,} inputs to predict "
        f"{printable(table.target)} (mean {amount(table.target_mean)}, "
        f"standard deviation {amount(table.target_scale)})."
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
    if plot is not None:
        advice.plot(plot)
        errors.print(f"Saved the plot to {printable(str(plot))}.")
