"""Lightning fits of a third-party model, and the error curves that its rivals are read from."""

from __future__ import annotations

import logging
import warnings
from functools import partial
from itertools import islice

import torch
from torch import nn

from benchmarks.common import QUIET
from benchmarks.hold_out import Averaged, Curves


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


def error_curves(peer, seed, hold_out):
    """As `benchmarks.stopping.rivals.error_curves`."""
    parts = {"test": peer.fixed(peer.test)}
    if hold_out:
        parts["validation"] = peer.fixed(peer.held_out())
    curves = Curves({name: partial(peer.mse, batches=parts[name]) for name in parts})
    training, twin, module = peer.fixed(peer.train), built(peer, seed), built(peer, seed)
    average = Averaged(module, twin)

    class Recorder(peer.lightning.Callback):
        def on_train_batch_end(self, *_):
            average.update()

        def on_train_epoch_end(self, *_):
            _fit_batch_norm(peer, twin, training)
            curves.note(module, twin)

    fit(peer, module, seed, [Recorder()], kept=0.8 if hold_out else 1.0)
    return curves
