"""What `ntkstop width` was asked, checked before the file is read."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import nn

from ntkstop.networks import ACTIVATIONS
from ntkstop.runtime.errors import InputError
from ntkstop.runtime.validation import as_device, choose, require_count, require_positive
from ntkstop.tables.table import Table
from ntkstop.width.search import SEARCHES

# Our own models, and what a width counts in each.
UNITS = {
    "mlp": "units in each of two hidden layers",
    "net": "hidden units",
    "rff": "random features",
}

# From the number of inputs, a width and the number of outputs to a network.
Maker = Callable[[int, int, int], nn.Module]


@dataclass(frozen=True)
class Request:
    """`reading` holds the options of `read_table` that were given."""

    file: str
    reading: dict[str, Any]
    model: str
    rule: str
    widths: list[int] | None
    noise_sd: float | None
    activation: str
    gamma: float | None
    refine: int
    max_width: int | None
    rank: int | None
    seed: int
    device: str

    def __post_init__(self) -> None:
        if not self.is_users_model and self.model not in UNITS:
            raise InputError(
                f"Unknown --model {self.model!r}. Choose from {', '.join(UNITS)}, or name your own "
                "function as module:function."
            )
        choose(SEARCHES, self.rule, "--rule")
        choose(ACTIVATIONS, self.activation, "--activation")
        require_count(self.seed, "--seed", least=0)
        as_device(self.device)
        for name, value in (("--noise-sd", self.noise_sd), ("--gamma", self.gamma)):
            if value is not None:
                require_positive(value, name)
        if self.gamma is not None and self.model != "rff":
            raise InputError("--gamma is the bandwidth of random features. Add --model rff.")
        if self.widths is not None and self.model == "rff":
            raise InputError("--widths is for networks. With --model rff, use --max-width.")
        if self.rule == "paper" and self.trains_with_adam:
            raise InputError("--rule paper is for --model net or rff. Leave out one of the two.")

    @property
    def is_users_model(self) -> bool:
        return ":" in self.model

    @property
    def trains_with_adam(self) -> bool:
        return self.model not in ("net", "rff")

    def noise_variance(self, table: Table) -> float | None:
        """Of the standardized target."""
        if self.noise_sd is None:
            return None
        if not has_one_continuous_target(table):
            raise InputError("--noise-sd is for one target of numbers. Leave it out.")
        assert isinstance(table.target_scale, float)
        return (self.noise_sd / table.target_scale) ** 2

    def users_maker(self) -> Maker:
        module, _, name = self.model.partition(":")
        # As `python -m` would, since a script's own folder is not the user's.
        sys.path.insert(0, str(Path.cwd()))
        try:
            make: Maker = getattr(import_module(module), name)
            inspect.signature(make).bind(1, 1, 1)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"Cannot use --model {self.model} ({error}). Name a function make(inputs, width, "
                "outputs) in a module of this folder, as in nets:make for nets.py."
            ) from None
        return make


def has_one_continuous_target(table: Table) -> bool:
    return table.classes is None and isinstance(table.target, str)


def output_count(table: Table) -> int:
    return table.y.shape[1] if table.classes is None else len(table.classes)


def parsed_widths(text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) for part in parts):
        raise InputError(f"--widths takes whole numbers, as in 32,64,128; got {text!r}.")
    return list(map(int, parts))
