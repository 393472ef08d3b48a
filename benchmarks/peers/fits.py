"""Lightning fits of a third-party model, and its hold-out."""

from __future__ import annotations

import logging
import warnings
from itertools import islice

import torch
from torch import nn

from benchmarks.common import QUIET
from benchmarks.hold_out import WEIGHTS, Averaged, HoldOut


def built(peer, seed):
    torch.manual_seed(seed)
    return peer.build()


def fit(peer, module, seed, callbacks, kept=1.0):
    logging.disable(logging.INFO)
    torch.set_flush_denormal(True)
    trainer = peer.lightning.Trainer(max_epochs=peer.epochs, callbacks=callbacks, **QUIET)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=".*lightning")
        trainer.fit(module, peer.batches(seed, kept))
    return trainer


@torch.no_grad()
def _fit_batch_norm(peer, module, batches):
    layers = [layer for layer in module.modules() if isinstance(layer, nn.BatchNorm1d)]
    module.eval()
    for layer in layers:
        layer.reset_running_stats()
        layer.momentum, layer.training = None, True
    for batch in islice(batches, 4 * bool(layers)):
        peer.errors(module, batch)


def hold_outs(peer, seed):
    """With raw and with averaged weights, from one fit that goes on until both have stopped."""
    training, held_out, test = map(peer.fixed, (peer.train, peer.held_out(), peer.test))
    models = {weights: built(peer, seed) for weights in WEIGHTS}
    average = Averaged(models["raw"], models["averaged"])
    running = {weights: HoldOut() for weights in WEIGHTS}
    found = {}

    class Patient(peer.lightning.Callback):
        def on_train_batch_end(self, *_):
            average.update()

        def on_train_epoch_end(self, trainer, _):
            _fit_batch_norm(peer, models["averaged"], training)
            for weights, hold_out in list(running.items()):
                if hold_out.stops(peer.mse(models[weights], held_out)):
                    del running[weights]
                if hold_out.best_epoch == hold_out.epochs - 1:
                    loss = peer.mse(models[weights], test)
                    losses = {"loss": loss, "true loss": loss}
                    found[weights] = losses | {"estimate": hold_out.best_loss}
                found[weights]["epochs"] = hold_out.epochs
            trainer.should_stop = not running

    fit(peer, models["raw"], seed, [Patient()], kept=0.8)
    return found
