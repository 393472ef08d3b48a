"""Running the user's training loss again, unseen by the user."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
)
from typing import Any, TypeVar, cast

from torch import Tensor, nn

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.kernels.predictor import trainable
from ntkstop.replay.differences import DifferenceReplay
from ntkstop.replay.modes import classes_to_evaluate, set_modes
from ntkstop.replay.watcher import LossReplay, Replay
from ntkstop.runtime.aliases import Batch
from ntkstop.runtime.isolation import StandIns, holding, measuring, own_randomness
from ntkstop.runtime.memory import is_out_of_memory
from ntkstop.runtime.patches import assigned
from ntkstop.runtime.rows import random_like
from ntkstop.runtime.validation import as_users_own

NUDGE = 0.01
# A step that takes turns is seen to do so within so many batches.
TURNS = 5

Kind = TypeVar("Kind", bound=Replay)


class Replayer:
    """`loss(batch)` is the training loss. `stand_ins()` is entered round every series of runs.

    The state of `owners` is restored, as the model's is. A loss that `takes_index` is also given
    the batch's index: its own if the loss `uses_index`, and otherwise zero.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Any],
        stand_ins: StandIns = nullcontext,
        owners: tuple[object, ...] = (),
        takes_index: bool = False,
    ) -> None:
        self.model = model
        self._loss = loss
        self._stand_ins = stand_ins
        self._owners = owners
        self._evaluated: set[type] = set()
        self.is_random = False
        self.takes_index = takes_index
        self.uses_index = False

    def settle_modes(self, batch: CachedBatch) -> None:
        def value() -> float:
            loss = self.run(batch).loss
            return 0.0 if loss is None else float(loss.detach().sum())

        with self.measuring():
            self._evaluated, self.is_random = classes_to_evaluate(self.model, value)

    def trial_loss(self, batch: CachedBatch) -> Tensor | None:
        """The loss at the batch's own index, with the same random draws every time."""
        with assigned(self, "uses_index", True), assigned(self, "is_random", True):
            return self.loss(batch, 0)

    def turns(self, batches: Batches) -> list[CachedBatch]:
        """The batches after the first on which the step may do something else."""
        count = min(len(batches), TURNS) if self.uses_index else 0
        return [batches.fresh(number) for number in range(1, count)]

    def _step(self, placed: Batch, index: int) -> Any:
        if self.takes_index:
            return self._loss(placed, index if self.uses_index else 0)
        return self._loss(placed)

    @contextmanager
    def measuring(self) -> Iterator[None]:
        with measuring(self.model, *self._owners, stand_ins=self._stand_ins) as self._run:
            if not self.model.training:  # a loop may check right after evaluating
                for module in self.model.modules():
                    module.training = True
            set_modes(self.model, self._evaluated)
            yield

    def run(self, batch: CachedBatch, **options: Any) -> DifferenceReplay:
        return self.play(batch, lambda: DifferenceReplay(**options))

    def loss(self, batch: CachedBatch, seed: int) -> Tensor | None:
        return self.play(batch, LossReplay, seed).loss

    def is_summed(self, batches: Batches) -> bool:
        """Whether the loss doubles when each row of a batch comes twice."""
        keys = batches.source.batch_keys[0][:2]
        once = self.run(batches.of_keys(keys)).loss
        twice = self.run(batches.of_keys(keys + keys)).loss
        if once is None or twice is None:
            return False
        return bool(twice.sum() / once.sum() > 1.5)

    def play(self, batch: CachedBatch, make: Callable[[], Kind], seed: int = 0) -> Kind:
        """A loss that draws random numbers gets the same ones every time."""

        def replay() -> Kind:
            with ExitStack() as stack:
                if self.is_random:
                    stack.enter_context(own_randomness(seed, next(self.model.parameters()).device))
                placed = batch()
                watcher = make()
                watcher.run(lambda: self._step(placed, batch.index))
                return watcher

        try:
            return cast(Kind, self._run(replay))
        except Exception as error:
            vars(error)["ntkstop_batch"] = batch
            raise

    def own_fault(self, error: BaseException | None) -> Exception | None:
        """The step's own error, if it also fails unwatched on the batch that caused `error`."""
        while error is not None and "ntkstop_batch" not in vars(error):
            error = error.__cause__
        if error is None or is_out_of_memory(error):
            return None
        batch = vars(error).pop("ntkstop_batch")
        try:
            with measuring(self.model, *self._owners, stand_ins=self._stand_ins) as run:
                run(lambda: self._step(batch(), batch.index))
        except Exception as unwatched_error:
            return as_users_own(unwatched_error)
        return None

    def nudged(self) -> AbstractContextManager[None]:
        """Other weights, which tell what depends on them from what only happens to be equal."""
        values: dict[Tensor, Tensor] = {
            parameter: parameter.detach() + NUDGE * random_like(parameter, number)
            for number, parameter in enumerate(trainable(self.model))
        }
        return holding(values)
