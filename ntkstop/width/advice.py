"""`recommend_width`: how wide to build, before training."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ntkstop.kernels.predictor import Forward
from ntkstop.readers.choice import Hints, Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.reporting.plot import plot_widths
from ntkstop.runtime.aliases import Groups, StoredState
from ntkstop.runtime.errors import InputError, InputTypeError
from ntkstop.runtime.groups import as_labels
from ntkstop.runtime.memory import require_memory
from ntkstop.runtime.validation import as_device, as_noise_variance, choose, require_count
from ntkstop.spectral.spectrum import ZeroKernelError
from ntkstop.width import comparison
from ntkstop.width.comparison import Trial
from ntkstop.width.descent import Descent
from ntkstop.width.families import Factory, build_seeded
from ntkstop.width.search import SEARCHES, Candidate, SearchResult
from ntkstop.width.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The default widths double between these. All are multiples of the first, which suits most heads.
NARROWEST = 8
WIDEST = 512
# A weight in float32, with its gradient and their copies while we measure.
BYTES_PER_WEIGHT = 16


@dataclass(frozen=True)
class WidthAdvice:
    """What `recommend_width` found.

    Attributes:
        width: The recommended width.
        steps: For full-batch `torch.optim.SGD` on `F.mse_loss`. None unless x and one target were
            given, with no `loss` or `forward`.
        learning_rate: For those steps.
        noise_variance: σ², as given or estimated.
        effective_dimension: N(steps), or without steps that of the best ridge fit.
        met: False if no width on the grid met the rule's conditions.
        candidates: Every width tried, narrowest first.
        widths_differ: False if no width is worse than the best by more than we can tell.
    """

    width: int
    steps: int | None
    learning_rate: float | None
    noise_variance: float
    effective_dimension: float
    met: bool
    candidates: list[Candidate] = field(repr=False)
    # The arguments of `build_seeded`, besides the width.
    _recipe: dict[str, Any] = field(repr=False, compare=False)
    widths_differ: bool = True

    def __setstate__(self, pickled: StoredState) -> None:
        if build := pickled.pop("_build", None):  # up to version 3, and at first with no device
            recipe = {"factory": build.args[0], "device": torch.device("cpu")}
            pickled["_recipe"] = recipe | build.keywords
        vars(self).update(pickled)

    def build_model(self) -> nn.Module:
        """A new model with the very initialization that was analysed, on that device."""
        return build_seeded(width=self.width, **self._recipe)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The estimated error against the width, and any steps; saved to `path` if one is given."""
        curves = {
            name: [getattr(candidate, name) for candidate in self.candidates]
            for name in ("width", "risk", "estimated_loss", "steps", "effective_dimension")
        }
        return plot_widths(curves, self.width, self.noise_variance, path)


def advice_of_search(result: SearchResult, recipe: dict[str, Any]) -> WidthAdvice:
    chosen = result.chosen
    return WidthAdvice(
        chosen.width,
        chosen.steps,
        chosen.learning_rate,
        float(result.solution.criterion.noise_variance),
        chosen.effective_dimension,
        chosen.accepted,
        result.candidates,
        recipe,
    )


def _advice_of_trials(trials: list[Trial], recipe: dict[str, Any]) -> WidthAdvice:
    candidates = [
        Candidate(
            trial.width,
            steps=None,
            learning_rate=None,
            effective_dimension=trial.dimension,
            risk=trial.mse,
            accepted=comparison.loses_nothing(trial, trials),
            estimated_loss=trial.loss,
            estimated_accuracy=trial.accuracy,
            standard_error=trial.standard_error,
        )
        for trial in trials
    ]
    chosen = next(candidate for candidate in candidates if candidate.accepted)
    return WidthAdvice(
        chosen.width,
        None,
        None,
        trials[-1].noise_variance,
        chosen.effective_dimension,
        True,
        candidates,
        recipe,
        comparison.differ(trials),
    )


def with_descent(advice: WidthAdvice, descent: SearchResult) -> WidthAdvice:
    """The same widths, each with its steps and its learning rate."""
    by_width = {candidate.width: candidate for candidate in descent.candidates}
    candidates = []
    for candidate in advice.candidates:
        own = by_width[candidate.width + (candidate.width not in by_width)]
        figures = ("steps", "learning_rate", "effective_dimension")
        candidates.append(replace(candidate, **{name: getattr(own, name) for name in figures}))
    chosen = next(candidate for candidate in candidates if candidate.width == advice.width)
    return replace(
        advice,
        steps=chosen.steps,
        learning_rate=chosen.learning_rate,
        noise_variance=float(descent.solution.criterion.noise_variance),
        effective_dimension=chosen.effective_dimension,
        candidates=candidates,
    )


def default_widths(refine: int, max_width: int | None) -> list[int]:
    widest = max_width or WIDEST
    doublings = math.log2(widest / NARROWEST)
    multiples = {round(2 ** (i / refine)) for i in range(int(refine * doublings + 1e-9) + 1)}
    return sorted(NARROWEST * m for m in multiples if NARROWEST * m <= widest) or [widest]


def _checked_widths(widths: Iterable[int], max_width: int | None) -> list[int]:
    if not isinstance(widths, Iterable) or isinstance(widths, str):
        raise InputTypeError(f"widths must be a list, such as [32, 64, 128]; got {widths!r}.")
    checked = sorted({require_count(width, "Each of the widths") for width in widths})
    if not checked or (max_width is not None and checked[-1] > max_width):
        raise InputError("widths must hold at least one width, and none above max_width.")
    return checked


def _trials(
    task: Task,
    recipe: dict[str, Any],
    widths: list[int],
    are_the_users: bool,
    options: Descent,
    progress: Callable[[int], None] | None,
) -> list[Trial]:
    """One of our own widths is passed over if the model cannot have it, or has only dead units."""
    groups = as_labels(options.groups, options.rule)
    trials: list[Trial] = []
    failures: dict[int, Exception] = {}
    for width in reversed(widths):
        if progress is not None:
            progress(width)
        try:
            model = build_seeded(width=width, **recipe)
        except (AssertionError, ValueError, RuntimeError) as error:
            if are_the_users:
                raise
            failures[width] = error
            continue
        try:
            arguments = task.source, task.hints, options.seed, groups, options.rank
            trains = trials[-1].is_trained if trials else None
            trials.insert(0, comparison.try_width(width, model, *arguments, trains))
        except ZeroKernelError as error:
            failures[width] = error
    if failures:
        cause = failures[max(failures)]
        if not trials and isinstance(cause, ZeroKernelError):
            raise cause
        text = (
            f"The widths {sorted(failures)} could not be tried ({cause}). Pass others as widths=."
        )
        if not trials:
            raise InputError(text) from cause
        warnings.warn(f"ntkstop: {text}", stacklevel=3)
    return trials


def recommend_width(
    x: Any,
    y: Any = None,
    noise_variance: float | None = None,
    rule: str = "adaptive",
    seed: int = 0,
    *,
    model: Factory | None = None,
    loss: Loss | None = None,
    widths: Iterable[int] | None = None,
    unpack: Unpack | None = None,
    forward: Forward | None = None,
    activation: str = "relu",
    refine: int = 1,
    max_width: int | None = None,
    rank: int | None = None,
    c: float = 1.0,
    c_tilde: float | None = None,
    device: str | torch.device | None = None,
    progress: Callable[[int], None] | None = None,
    groups: Groups = None,
) -> WidthAdvice:
    """The narrowest width that loses nothing against wider ones, with no sweep.

    Given only a table x and one target, the advice is for `TwoLayerNet` under gradient descent.

    Args:
        x: The inputs, used as given: standardize them first. Or a DataLoader, with no `y`.
        y: The targets, used as given: classes, or one or several columns.
        noise_variance: σ², for the advice's `steps`. Estimated by default.
        rule: "adaptive", or "paper" for the paper's Algorithm 2.
        seed: Fixes the initialization, and the order of the rows.
        model: A function from a width to a new module. By default, for classes, several targets
            or a loader, a network with two hidden layers of that width.
        loss: `loss(prediction, y)`, such as `F.cross_entropy`. By default the squared error.
        widths: Those to try. By default 8, 16, 32 and so on up to 512; for `TwoLayerNet`, the
            even numbers near the powers of e: 2, 8, 20, 54 and so on.
        unpack: `unpack(batch)` gives a loader's (x, y).
        forward: `forward(model, x)` gives the prediction.
        activation: That of a default network.
        refine: The number of widths for each doubling; for `TwoLayerNet`, for each factor of e.
        max_width: The widths end here. For `TwoLayerNet` the default is the number of rows, within
            2048 to 4096. Raise it if the estimate still falls at the last candidate.
        rank: That of the kernel's approximation, where there are more rows. By default it follows
            the fit, and for `steps` it is 1500, or less past 50,000 rows.
        c: The factor on the criterion's threshold, for `steps`.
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
    choose(SEARCHES, rule, "rule")
    if isinstance(model, nn.Module) or not (model is None or callable(model)):
        raise InputTypeError("model must be a function from a width to a module: lambda width: ...")
    options = Descent(
        as_noise_variance(noise_variance, 1),
        rule,
        require_count(seed, "seed", least=0),
        activation,
        require_count(refine, "refine"),
        max_width if max_width is None else require_count(max_width, "max_width", least=2),
        rank if rank is None else require_count(rank, "rank", least=10),
        c,
        c_tilde,
        groups,
    )
    widths = None if widths is None else _checked_widths(widths, max_width)
    task = Task.of(x, y, Hints(unpack, forward, loss=loss), options.seed)
    if not task.is_plain_regression and (rule == "paper" or noise_variance is not None):
        raise InputError(
            "rule='paper' and noise_variance are for x and one target under the squared error, "
            "with no loss= or forward=. Leave them out, or ask for one target at a time."
        )
    where = task.device if device is None else as_device(device)
    is_table = isinstance(task.x, Tensor) and task.x.ndim <= 2
    if rule == "paper" or (task.is_plain_regression and model is None and is_table):
        family = options.family(task.x, task.y, model, where)
        task.warn_of_doubtful_values()
        recipe = {"factory": family.factory, "seed": options.seed, "device": where}
        return advice_of_search(options.search(family, widths, progress), recipe)
    factory = model or task.default_model(activation)
    recipe = {"factory": factory, "seed": options.seed, "device": where}
    grid = widths or default_widths(refine, max_width)
    # Of the user's own model we know only that it has a weight for each unit.
    weights = grid[-1] if model else grid[-1] ** 2
    remedy = "Lower max_width (--max-width)" if widths is None else "Pass narrower widths"
    require_memory(BYTES_PER_WEIGHT * weights, where, f"The width {grid[-1]:,}", remedy)
    trials = _trials(task, recipe, grid, widths is not None, options, progress)
    task.warn_of_doubtful_values()
    advice = _advice_of_trials(trials, recipe)
    if not task.is_plain_regression:
        return advice
    family = options.family(task.x, task.y, factory, where)
    return with_descent(advice, options.at_each(family, [trial.width for trial in trials]))
