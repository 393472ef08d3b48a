"""`NTKMonitor`: the front end for a training loop of one's own."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ntkstop.batches.loaders import iterable_source
from ntkstop.front_ends.base import FrontEnd
from ntkstop.kernels.predictor import Forward, require_measurable
from ntkstop.monitor.options import Options, WidthOption
from ntkstop.monitor.run import Run
from ntkstop.monitor.storage.migrations import migrated_pickle
from ntkstop.monitor.training import Training
from ntkstop.readers.choice import Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.aliases import Batch, Groups, Model, NoiseVariance, StoredState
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
        ValueError: If the model or the rows cannot be monitored. It names the cause and the remedy.
    """

    def __init__(
        self,
        model: nn.Module,
        x: Any,
        y: Any,
        noise_variance: NoiseVariance = None,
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
        average: bool | None = None,
        verbose: bool = True,
        groups: Groups = None,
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
        loader: Iterable[Batch],
        loss: Callable[[Model, Batch], Tensor],
        noise_variance: NoiseVariance = None,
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
        average: bool | None = None,
        verbose: bool = True,
        groups: Groups = None,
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
        loop = self._loop
        model = loop["model"]
        options = run.options
        require_measurable(model)
        if options.data is None:
            replayer = Replayer(model, partial(loop["loss"], model))
            run.begin(Training(model, replayer, loop["optimizer"]))
            run.watch(partial(iterable_source, loop["loader"], options.rows, options.seed))
        else:
            size = loop["batch_size"]
            full_batch = size is None or size >= count_rows(as_rows(options.data[0]))
            run.begin(Training(model, None, loop["optimizer"], full_batch, size))
            run.watch(lambda: None)
        self._run = run

    @property
    def logs(self) -> dict[str, float]:
        """The `ntk/` values, for your logger or scheduler.

        If they are a whole pass over the rows old, they are measured afresh. That moves no stop.
        """
        return self._run.logs(most_epochs=1)

    def step(self) -> bool:
        """Count one optimizer step.

        Returns:
            Whether to stop now. The weights to keep are then in the model.
        """
        if not self.report.stopped:
            if self._run.next_check is None:  # it was unpickled
                self._watch(self._run)
            self._run.advance()
            if self.report.stopped:
                self._end()
        return self.report.stopped

    def finish(self) -> None:
        """Call it however your loop ends. It leaves the best weights, and updates the report."""
        if not self.report.stopped and self._run.next_check is not None:
            self._end()

    def _end(self) -> None:
        self._run.end("your loop")
        self._run.close(file=sys.stderr)

    def state_dict(self) -> StoredState:
        """What a resumed run needs. It loads with `weights_only=True`."""
        return self._run.state_dict()

    def load_state_dict(self, state: StoredState) -> None:
        """Take up a stored run, once the model has its weights back.

        Raises:
            ValueError: If it had another `rule` or other `groups`, or is from a later release.
        """
        self._watch(Run(self._run.options, state))

    def __getstate__(self) -> StoredState:
        return super().__getstate__() | {"loop": self._loop}

    def __setstate__(self, pickled: StoredState) -> None:
        pickled = migrated_pickle(pickled)
        super().__setstate__(pickled)
        self._loop = pickled["loop"]
