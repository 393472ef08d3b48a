"""`recommend_width`: how wide to build, and how long to train, before training."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ntkstop.networks import TwoLayerNet
from ntkstop.reporting.plot import plot_widths
from ntkstop.runtime.groups import group_numbers
from ntkstop.runtime.precision import to_float64
from ntkstop.runtime.rows import Rows, as_rows, count_rows, tensors_of
from ntkstop.runtime.validation import (
    as_device,
    as_noise_variance,
    as_targets,
    choose,
    require_count,
    require_finite,
)
from ntkstop.width.families import Factory, Networks, build_seeded
from ntkstop.width.search import SEARCHES, Candidate, SearchResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RANK = 1500
# Past so many rows the rank shrinks, so that the O(n r²) of the spectrum grows no further.
FULL_RANK_ROWS = 50_000
LEAST_RANK = 500
ADAPTIVE_BIAS_SCALE = 1.0
UNSCALED = 5


@dataclass(frozen=True)
class WidthAdvice:
    """What `recommend_width` found.

    Attributes:
        width: The recommended width.
        steps: How many steps to train it for.
        learning_rate: For full-batch `torch.optim.SGD` on `F.mse_loss`.
        noise_variance: σ², as given or estimated.
        effective_dimension: N(steps).
        met: False if no width on the grid met the rule's conditions.
        candidates: Every width tried, narrowest first.
    """

    width: int
    steps: int
    learning_rate: float
    noise_variance: float
    effective_dimension: float
    met: bool
    candidates: list[Candidate] = field(repr=False)
    # The arguments of `build_seeded`, besides the width.
    _recipe: dict[str, Any] = field(repr=False, compare=False)

    @classmethod
    def _of(cls, result: SearchResult, recipe: dict[str, Any]) -> WidthAdvice:
        best, noise = result.chosen, float(result.solution.criterion.noise_variance)
        summary = (best.width, best.steps, best.learning_rate, noise, best.effective_dimension)
        return cls(*summary, best.accepted, result.candidates, recipe)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if build := pickled.pop("_build", None):  # up to version 3, and at first with no device
            recipe = {"factory": build.args[0], "device": torch.device("cpu")}
            pickled["_recipe"] = recipe | build.keywords
        vars(self).update(pickled)

    def build_model(self) -> nn.Module:
        """A new model with the very initialization that was analysed, on that device."""
        return build_seeded(width=self.width, **self._recipe)

    def plot(self, path: Any = None) -> Figure:
        """Risk and stopping time against width; saved to `path` if one is given."""
        curves = zip(*((c.width, c.risk, c.steps) for c in self.candidates), strict=True)
        widths, risks, steps = curves
        return plot_widths(widths, risks, steps, self.width, self.noise_variance, path)


def network_options(rule: str, activation: str, seed: int) -> dict[str, Any]:
    """The arguments of the `TwoLayerNet` that is analysed, besides its sizes."""
    # With the paper's zero biases all kinks pass through the origin, so the kernel is poor.
    biases = {"bias_scale": ADAPTIVE_BIAS_SCALE} if rule == "adaptive" else {}
    return {"activation": activation, **biases, "seed": seed}


def _as_table(x: Rows) -> Tensor:
    if not isinstance(x, Tensor) or x.ndim not in (1, 2) or not x.numel():
        raise ValueError(
            "The default network takes x of shape (rows, inputs). Flatten x, or pass your own "
            "network as model=lambda width: ..."
        )
    table = x.reshape(len(x), -1)
    return table if table.is_floating_point() else table.float()


def _default_rank(rows: int) -> int:
    return max(LEAST_RANK, round(RANK * min(1, FULL_RANK_ROWS / rows) ** 0.5))


def _warn_if_unscaled(values: Tensor, name: str) -> None:
    """Loose bounds, since one-hot columns and inputs in [0, 1] are fine."""
    values = to_float64(values).reshape(len(values), -1)
    spreads, means = values.std(0), values.mean(0).abs()
    spread, mean = float(spreads.max()), float(means.masked_fill(spreads == 0, 0).max())
    if spread > UNSCALED or spread < 1 / UNSCALED or mean > UNSCALED:
        warnings.warn(
            f"ntkstop: {name} is far from standardized (standard deviation {spread:.3g}, mean "
            f"{mean:.3g} in size), and the advice is for it as given. Subtract each column's mean "
            "and divide by its standard deviation, here and in training.",
            stacklevel=3,
        )


def recommend_width(
    x: Any,
    y: Any,
    noise_variance: float | None = None,
    rule: str = "adaptive",
    seed: int = 0,
    *,
    model: Factory | None = None,
    activation: str = "relu",
    refine: int = 1,
    max_width: int | None = None,
    rank: int | None = None,
    c: float = 1.0,
    c_tilde: float | None = None,
    device: str | torch.device | None = None,
    progress: Callable[[int], None] | None = None,
    groups: Any = None,
) -> WidthAdvice:
    """The width, learning rate and number of steps for full-batch gradient descent.

    Args:
        x: The inputs, used as given: standardize them first.
        y: One target for each row, used as given.
        noise_variance: σ². Estimated by default.
        rule: "adaptive", or "paper" for the paper's Algorithm 2.
        seed: Fixes the initialization, and the landmarks past `rank` rows.
        model: A function from a width to a new module. By default, `TwoLayerNet`.
        activation: That of the default network.
        refine: The number of grid widths for each factor of e.
        max_width: The grid ends here; by default at the number of rows, within 2048 to 4096.
            Raise it if the risk still falls at the last candidate.
        rank: Up to this many rows the kernel is decomposed exactly. More rows are streamed
            through an approximation of this rank. By default 1500, and less past 50,000 rows.
        c: The factor on the criterion's threshold.
        c_tilde: The paper's c̃. By default c̃·log⁸ n is 1, as in its experiments.
        device: Where to compute; by default where `x` is.
        progress: Called with each width before it is analysed.
        groups: A label for each row, such as its patient. The advice is then for new groups.

    Returns:
        The advice, which can build the very network that was analysed.

    Raises:
        ValueError: If the rows are too few or not finite, or an option is out of range.
        MemoryError: At once, if the search cannot fit. It names the option to change.

    Examples:
        >>> x = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
        >>> noise = 0.5 * torch.randn(200, generator=torch.Generator().manual_seed(1))
        >>> advice = recommend_width(x, x[:, 0] + noise)
        >>> advice.met, advice.width < 200
        (True, True)
    """
    search = choose(SEARCHES, rule, "rule")
    rows = as_rows(x)
    targets = as_targets(y, count_rows(rows))
    if targets.shape[1] != 1:
        raise ValueError(f"y has {targets.shape[1]} columns. Ask for one target at a time.")
    require_finite(rows, "x")
    variance = as_noise_variance(noise_variance, 1)
    seed = require_count(seed, "seed", least=0)
    paired = model is None
    if model is None:
        rows = _as_table(rows)
        model = partial(TwoLayerNet, rows.shape[1], **network_options(rule, activation, seed))
    elif isinstance(model, nn.Module) or not callable(model):
        raise TypeError("model must be a function from a width to a module: lambda width: ...")
    if isinstance(rows, Tensor) and rows.is_floating_point():
        _warn_if_unscaled(rows, "x")
    _warn_if_unscaled(targets, "y")
    where = tensors_of(rows)[0].device if device is None else as_device(device)
    rank = _default_rank(len(targets)) if rank is None else require_count(rank, "rank", least=10)
    family = Networks(
        rows, targets, seed, where, model, rank, paired, group_numbers(groups, len(targets), rule)
    )
    result = search(
        family,
        variance,
        c=c,
        c_tilde=c_tilde,
        refine=refine,
        max_width=max_width,
        progress=progress,
    ).run()
    return WidthAdvice._of(result, {"factory": model, "seed": seed, "device": where})
