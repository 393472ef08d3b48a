"""The rival of every benchmark: a 20% hold-out with a patience, which restores its best weights."""

from __future__ import annotations

import copy
import math

import torch

PATIENCE = 20
WEIGHTS = ("raw", "averaged")


def kept_rows(rows):
    """How many of the rows it trains on."""
    return int(0.8 * rows)


class HoldOut:
    """It counts epochs as Lightning's `EarlyStopping` does."""

    def __init__(self, patience=PATIENCE):
        self.patience = patience
        self.epochs = 0
        self.best_epoch = 0
        self.best_loss = math.inf
        self._best_weights = None

    def stops(self, loss, model=None):
        """Note the held-out loss after one more epoch."""
        if loss < self.best_loss or not self.epochs:
            self.best_epoch = self.epochs
            self.best_loss = loss
            self._best_weights = model and copy.deepcopy(model.state_dict())
        self.epochs += 1
        return self.epochs - 1 - self.best_epoch >= self.patience

    def restore(self, model):
        # The FNO's state holds a key that it cannot load.
        model.load_state_dict(self._best_weights, strict=False)

    def run(self, epochs, held_out_loss):
        """`epochs` trains, and yields the model after each. The result has its best weights."""
        for model in epochs:
            if self.stops(held_out_loss(model), model):
                break
        self.restore(model)
        return model

    def callback(self, lightning, held_out_loss):
        """The same for a Lightning fit."""

        class Patient(lightning.Callback):
            def on_train_epoch_end(_, trainer, module):
                trainer.should_stop = self.stops(held_out_loss(module), module)

            def on_train_end(_, trainer, module):
                self.restore(module)

        return Patient()


def patience_stop(losses, patience=PATIENCE):
    """(last epoch, best epoch) on a recorded curve."""
    hold_out = HoldOut(patience)
    for loss in losses:
        if hold_out.stops(loss):
            break
    return hold_out.epochs - 1, hold_out.best_epoch


class Averaged:
    """A twin that holds the same running average as ours."""

    def __init__(self, model, twin=None):
        self.model = copy.deepcopy(model) if twin is None else twin
        self.steps = 0
        self.pairs = [[p.detach() for p in m.parameters()] for m in (self.model, model)]

    def update(self):
        self.steps += 1
        torch._foreach_lerp_(*self.pairs, 9 / (self.steps + 8))


def epochs_of(model, steps, averaged=False):
    """The model or its average after each epoch. `steps` yields whether each step ended one."""
    average = Averaged(model) if averaged else None
    for epoch_ended in steps:
        if average:
            average.update()
        if epoch_ended:
            yield average.model if average else model


class Curves(dict):
    """Each measure after each epoch, for raw and averaged weights."""

    def __init__(self, measures):
        super().__init__({weights: {name: [] for name in measures} for weights in WEIGHTS})
        self.measures = measures

    def note(self, raw, averaged):
        for weights, model in zip(WEIGHTS, (raw, averaged), strict=True):
            for name, measure in self.measures.items():
                self[weights][name].append(measure(model))

    def of(self, model, steps):
        for averaged in epochs_of(model, steps, averaged=True):
            self.note(model, averaged)
        return self
