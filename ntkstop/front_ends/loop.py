"""`NTKMonitor`: the front end for a training loop of one's own."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.batches.loaders import iterable_source
from ntkstop.batches.source import Source
from ntkstop.front_ends.base import FrontEnd
from ntkstop.kernels.predictor import Forward
from ntkstop.monitor.options import Options, WidthOption
from ntkstop.monitor.rules.base import Training
from ntkstop.monitor.run import Run
from ntkstop.monitor.storage.migrations import migrated_pickle
from ntkstop.readers.choice import Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.rows import as_rows, count_rows
from ntkstop.runtime.validation import require_count


class NTKMonitor(FrontEnd):
    """Call `step()` after each optimizer step, and stop when it returns True.

    `noise_variance`, `rule`, `forward`, `loss`, `check_every`, `max_rows`, `residual`, `c`,
    `seed`, `average`, `groups`, `restore_best` and `width_advice` are as for
    `ntkstop.NTKEarlyStopping`. There is no `checkpoint`, since your loop saves its own weights.

    Args:
        model: The model, before training.
        x: The training inputs: a tensor or array, or a tuple or dict of them.
        y: The training targets, (n,) or (n, outputs).
        batch_size: The rows in one step. With it, checks are spaced to stay cheap, and no more
            rows are differentiated at once. Without it, every call checks.
        optimizer: Needed under rule="paper", for its learning rate.
        verbose: Show progress, and why training ended, on standard error.

    Raises:
        ValueError: If the model or the rows cannot be judged. It names the cause and the remedy.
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
        loss: Loss | None = None,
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
        width_advice: WidthOption = False,
        restore_best: bool = True,
    ) -> None:
        options = Options.among(locals() | {"data": (x, y)})
        if batch_size is not None:
            batch_size = require_count(batch_size, "batch_size")
        self._loop: dict[str, Any] = {
            "model": model,
            "optimizer": optimizer,
            "batch_size": batch_size,
        }
        self._watch(Run(options))

    @classmethod
    def from_loss(
        cls,
        model: nn.Module,
        loader: Iterable[Any],
        loss: Callable[[Any, Any], Tensor],
        noise_variance: Any = None,
        rule: str = "adaptive",
        *,
        unpack: Unpack | None = None,
        forward: Forward | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        optimizer: torch.optim.Optimizer | None = None,
        residual: str | None = None,
        c: float = 1.0,
        seed: int = 0,
        average: bool = False,
        verbose: bool = True,
        groups: Any = None,
        width_advice: WidthOption = False,
        restore_best: bool = True,
    ) -> NTKMonitor:
        """A monitor that reads the residual from `loss(model, batch)`, the training loss.

        `noise_variance`, `rule`, `unpack`, `forward`, `check_every`, `max_rows`, `optimizer`,
        `residual`, `c`, `seed`, `average`, `verbose`, `groups`, `restore_best` and `width_advice`
        are as for `NTKMonitor` and the callback. For the callback's `data`, use
        `NTKMonitor(model, x, y)`.

        Args:
            model: The model, before training.
            loader: The training DataLoader, or a list of its batches.
            loss: `loss(model, batch)` gives the training loss.

        Returns:
            The monitor, with its first kernel built.

        Raises:
            ValueError: As `NTKMonitor` does.
        """
        options = Options.among(locals() | {"loss": None})
        monitor = cls.__new__(cls)
        monitor._loop = {"model": model, "optimizer": optimizer, "loader": loader, "loss": loss}
        monitor._watch(Run(options))
        return monitor

    def _watch(self, run: Run) -> None:
        run.begin(self._loop["model"])
        if not run.report.stopped:
            with run.guarded():
                training, rows = self._training_and_rows(run.options)
            run.watch(training, lambda: rows)
        self._run = run

    def _training_and_rows(self, options: Options) -> tuple[Training, Source | None]:
        """The rows are None where `options.data` has them."""
        loop = self._loop
        model = loop["model"]
        if options.data is None:
            rows = iterable_source(loop["loader"], options.rows, options.seed)
            replayer = Replayer(model, partial(loop["loss"], model))
            return Training(model, replayer, rows.is_one_batch, loop["optimizer"]), rows
        x, _ = options.data
        batch_size = loop["batch_size"]
        full_batch = batch_size is None or batch_size >= count_rows(as_rows(x))
        return Training(model, None, full_batch, loop["optimizer"], batch_size), None

    @property
    def logs(self) -> dict[str, float]:
        """The `ntk/` values, for your logger or scheduler.

        If they are a whole pass over the rows old, they are measured afresh. That moves no stop.
        """
        if self._run.has_trained:
            self._run.refresh_logs(at_most_once_a_pass=True)
        return self._run.logs

    def step(self) -> bool:
        """Count one optimizer step.

        Returns:
            Whether to stop now. The weights to keep are then in the model.
        """
        if not self.report.stopped:
            if not self._run.is_watching:  # it was unpickled
                self._watch(self._run)
            self._run.advance(self._run.step + 1)
            if self.report.stopped:
                self._end()
        return self.report.stopped

    def finish(self) -> None:
        """For a loop that ends before the stop: update the report, and deliver its weights."""
        if not self.report.stopped and self._run.is_watching:
            self._end()

    def _end(self) -> None:
        self._run.end("your loop")
        self._run.say(file=sys.stderr)

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs. It loads with `weights_only=True`."""
        return self._run.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up a stored run, once the model has its weights back.

        Raises:
            ValueError: If it had another `rule` or other `groups`, or is from a later release.
        """
        self._watch(Run(self._run.options, state))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"loop": self._loop}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = migrated_pickle(pickled)
        super().__setstate__(pickled)
        self._loop = pickled["loop"]
