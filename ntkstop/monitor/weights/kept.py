"""The weights that a run can leave in the model: training's own, their average, or the best."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import nn

from ntkstop.kernels.predictor import trainable
from ntkstop.monitor.weights.average import RunningAverage
from ntkstop.monitor.weights.constraints import WriteWatch, loses_structure
from ntkstop.monitor.weights.snapshots import (
    ChangingTensors,
    NamedWeights,
    copy_of,
    holds,
    in_model,
    tensors_by_name,
    write,
)
from ntkstop.runtime.aliases import StoredState
from ntkstop.runtime.isolation import Weights


@dataclass
class BestWeights:
    """The weights of the best check so far.

    `training_loss` is infinite once the loss has changed, and NaN if it was not stored.
    """

    step: int
    weights: NamedWeights
    training_loss: float


class KeptWeights:
    """It begins where the stored `state` left off.

    Attributes:
        average: Ours, while the run averages.
        is_constrained: Whether the user's code has been seen to constrain the weights.
        own: Training's own weights, while the model or its checkpoint holds others.
    """

    def __init__(self, model: nn.Module, averages: bool, state: StoredState) -> None:
        self.model = model
        self.is_constrained: bool = state.get("is_constrained", False)
        averages = averages and not self.is_constrained
        self.average = RunningAverage(model, state.get("average")) if averages else None
        self.own: NamedWeights | None = state.get("live")
        stored = state.get("lowest")
        self.best = (
            BestWeights(stored["step"], stored["weights"], stored["loss"]) if stored else None
        )
        self._changing = ChangingTensors(model)
        self._watch = WriteWatch(model, self._note_write)
        self._is_at_the_best = False

    def averaged(self) -> Weights:
        return self.average.values if self.average and not self.is_constrained else {}

    def take_up_training(self) -> None:
        """It goes on from its own weights, unless someone has replaced those that we left."""
        candidates = (self.averaged(), self.best_weights())
        if self.own and any(map(_are_in_the_model, candidates)):
            write(in_model(self.model, self.own))
        self.own = None
        self._watch.forget()
        self._watch.arm(True)

    def note_step(self) -> None:
        self.own = None
        self._is_at_the_best = False
        if self.average:
            self.average.update()

    def watch_next_step(self, is_watched: bool) -> None:
        self._watch.arm(is_watched)

    def look_for_constraints(self) -> bool:
        """Before the weights are evaluated or left in the model."""
        self._watch.look()
        if self.average:
            self.is_constrained |= loses_structure(self.average.values)
            self.average.include_trainable()
        if self._changing.have_grown():
            self.best = None
        return self.is_constrained

    def give_up_average(self) -> bool:
        """Whether there was one. The best weights were an average too."""
        self.is_constrained = True
        if self.average is None:
            return False
        self.average = None
        self.best = None
        return True

    def _note_write(self) -> None:
        self.is_constrained = True
        if self.best and self._is_at_the_best:  # the constraint has come after our check
            parameters: Weights = {parameter: parameter for parameter in trainable(self.model)}
            self.best.weights |= copy_of(tensors_by_name(self.model), parameters)

    def would_keep_structure(self, weights: Weights) -> bool:
        """Earlier weights would undo gradual pruning, or an epoch's closing projection."""
        return not loses_structure(weights)

    def note_best(self, step: int, evaluated: Weights, training_loss: float) -> None:
        """`evaluated` stood in place of the model's own tensors."""
        self.best = None  # first, so that there are never two copies
        self.best = BestWeights(step, self._changing.snapshot(evaluated), training_loss)
        self._is_at_the_best = not evaluated

    def note_new_loss(self) -> None:
        if self.best:
            self.best.training_loss = math.inf

    def best_weights(self) -> Weights:
        """Nothing if the model has since been given other parameters, as pruning gives it."""
        if self.best is None:
            return {}
        weights = in_model(self.model, self.best.weights)
        names = self.model.state_dict().keys() | tensors_by_name(self.model).keys()
        return weights if self.best.weights.keys() <= names else {}

    def leave_in_model(self, weights: Weights) -> None:
        if weights:
            self.own = self.own or self._changing.snapshot({})
            write(weights)
        self._watch.forget()
        self._watch.arm(False)

    def state(self, with_own_weights: bool) -> StoredState:
        """`with_own_weights` is for a checkpoint that holds the average in their place."""
        own = self.own
        if own is None and with_own_weights and self.average is not None:
            own = self._changing.snapshot({})
        best = self.best
        return {
            "average": self.average and self.average.state(),
            "is_constrained": self.is_constrained,
            "live": own,
            "lowest": best
            and {"step": best.step, "weights": best.weights, "loss": best.training_loss},
        }


def _are_in_the_model(weights: Weights) -> bool:
    return bool(weights) and all(holds(own, weights[own]) for own in weights if own.requires_grad)
