"""What only Lightning's callback says. Plain ASCII, so that no console can fail on it."""

from __future__ import annotations

from typing import Any

from torch import nn

from ntkstop.width.advice import WidthAdvice


def limit(trainer: Any) -> str:
    if trainer.fast_dev_run:
        return "fast_dev_run"
    if trainer.interrupted:
        return "an interrupt"
    if trainer.should_stop:
        return "another callback or a time limit"
    if 0 <= trainer.max_steps <= trainer.global_step:
        return f"the Trainer's limit, max_steps={trainer.max_steps},"
    default = " (its default)" if trainer.max_epochs == 1000 else ""
    return f"the Trainer's limit, max_epochs={trainer.max_epochs}{default},"


def width_advice(advice: WidthAdvice, module: nn.Module, rows: int, own_model: bool) -> str:
    layers = [layer for layer in module.modules() if isinstance(layer, nn.Linear)]
    in_use = max((layer.out_features for layer in layers[:-1]), default=None)
    kind = "your kind of model" if own_model else "a two-layer network"
    unmet = "" if advice.met else " (no width met the rule's conditions)"
    beside = f"the width in use is {in_use}" if in_use else "this model has no hidden Linear layer"
    return f"ntkstop: recommended width {advice.width}{unmet} for {kind} on {rows} rows; {beside}."
