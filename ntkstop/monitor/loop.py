"""`NTKMonitor`: the front end for a training loop of one's own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.kernels.predictor import Forward, require_measurable
from ntkstop.monitor.failures import refusing
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report
from ntkstop.monitor.rule_run import Training
from ntkstop.monitor.run import RunMonitor
from ntkstop.residuals.batches import Source
from ntkstop.residuals.choice import choose_reader
from ntkstop.residuals.loaders import iterable_source
from ntkstop.residuals.pairs import PairReader, pair_source
from ntkstop.residuals.replayer import Replayer
from ntkstop.runtime.processes import Processes
from ntkstop.runtime.validation import require_count

_REMEDY = "Use NTKMonitor(model, x, y, forward=...) instead."


class NTKMonitor:
    """Call `step()` after each optimizer step, and stop when it returns True.

    Args:
        model: The model, before training.
        x: The training inputs: a tensor or array, or a tuple or dict of them.
        y: The training targets, (n,) or (n, outputs).
        noise_variance: σ² in the units of y, or one for each output. Estimated by default.
        rule: "adaptive", or "paper", which needs plain full-batch gradient descent.
        forward: `forward(model, x)` gives the prediction, where `model(x)` does not.
        batch_size: The rows in one step. With it, checks are spaced to stay cheap, and no more
            rows are differentiated at once. Without it, every call checks.
        check_every: Steps between checks, in place of that spacing.
        max_rows: The most rows to monitor; 524,288 by default, and 4000 under rule="paper".
        optimizer: Needed under rule="paper", for its learning rate.
        residual: Under rule="paper", whose residual to test: "kernel" (default) or "network".
        c: The factor on the criterion's threshold. A smaller one stops later.
        seed: Fixes which rows and outputs are sampled.
        average: Judge a running average of the weights, and leave it in the model at the stop.
        verbose: Show progress on standard error while a piece of work takes long.
        groups: A label for each row, such as its patient. The stop and the report are then about
            new groups.
    """

    def __init__(
        self,
        model: nn.Module,
        x: Any,
        y: Any,
        noise_variance: Any = None,
        rule: str = "adaptive",
        *,
        forward: Forward | None = None,
        batch_size: int | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        optimizer: torch.optim.Optimizer | None = None,
        residual: str | None = None,
        c: float = 1.0,
        seed: int = 0,
        average: bool = False,
        verbose: bool = True,
        groups: Any = None,
    ) -> None:
        options = Options(
            noise_variance, rule, check_every, max_rows, residual, c, seed, average, groups
        )
        if batch_size is not None:
            batch_size = require_count(batch_size, "batch_size")
        with refusing("Pass forward=lambda model, x: prediction."):
            source = pair_source(x, y, batch_size, options.rows, options.seed, Processes())
            full_batch = batch_size is None or batch_size >= source.all_rows
            reader = PairReader(model, forward)
            training = Training(
                model, lambda _: reader, full_batch, 1, optimizer, shows_progress=verbose
            )
            self._run = RunMonitor(training, source, options)

    @classmethod
    def from_loss(
        cls,
        model: nn.Module,
        loader: Iterable[Any],
        loss: Callable[[Any, Any], Tensor],
        noise_variance: Any = None,
        *,
        check_every: int | None = None,
        max_rows: int | None = None,
        c: float = 1.0,
        seed: int = 0,
        average: bool = False,
        verbose: bool = True,
        groups: Any = None,
    ) -> NTKMonitor:
        """A monitor that reads the residual from `loss(model, batch)`, the training loss.

        Args:
            model: The model, before training.
            loader: The training DataLoader, or a list of its batches.
            loss: `loss(model, batch)` gives the training loss.

        `noise_variance`, `check_every`, `max_rows`, `c`, `seed`, `average`, `verbose` and `groups`
        are as for `NTKMonitor`.
        """
        options = Options(
            noise_variance, "adaptive", check_every, max_rows, None, c, seed, average, groups
        )
        require_measurable(model)
        monitor, modes = cls.__new__(cls), partial(in_training_mode, model)
        with refusing(_REMEDY):
            source = iterable_source(loader, options.rows, options.seed)
            training = loss_training(model, partial(loss, model), modes, source, verbose)
            monitor._run = RunMonitor(training, source, options)
        return monitor

    @property
    def report(self) -> Report:
        """The verdict and its history."""
        return self._run.report

    def step(self) -> bool:
        """Count one optimizer step. True: stop now."""
        if not self.report.stopped and self._run.advance(self.report.step + 1):
            self._run.finish()
        return self.report.stopped

    def finish(self) -> None:
        """For a loop that ends before the stop: update the estimate, and deliver any average."""
        if not self.report.stopped:
            self._run.finish()

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs. It loads with `weights_only=True`."""
        return self._run.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up a stored run, once the model has its weights back."""
        self._run.load_state_dict(state)


def loss_training(
    model: nn.Module,
    loss: Callable[[Any], Any],
    stand_ins: Callable[[], AbstractContextManager[Any]],
    source: Source,
    verbose: bool,
) -> Training:
    """A run in one process, whose residual is read from `loss(batch)`."""
    replayer = Replayer(model, loss, stand_ins)
    reader = partial(choose_reader, replayer, PairReader(model), trusted=False, remedy=_REMEDY)
    full_batch = source.training_batches <= 1 and source.all_rows <= sum(
        map(len, source.batch_keys)
    )
    return Training(model, reader, full_batch, replayer=replayer, shows_progress=verbose)


@contextmanager
def in_training_mode(model: nn.Module) -> Iterator[None]:
    """A loop may call `step` right after evaluating."""
    if not model.training:
        for module in model.modules():
            module.training = True
    yield
