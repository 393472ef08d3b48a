"""A job as a Lightning user would train it."""

from __future__ import annotations

import logging
import warnings

import pytorch_lightning as pl
import torch

from benchmarks.common import QUIET
from benchmarks.hold_out import PATIENCE


class Module(pl.LightningModule):
    def __init__(self, job, net):
        super().__init__()
        self.job = job
        self.net = net

    def training_step(self, batch):
        return self.job.step(self.net, batch)

    def validation_step(self, batch):
        self.log("held-out loss", self.job.step(self.net, batch), batch_size=len(batch[1]))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(
            (p for p in self.parameters() if p.requires_grad), self.job.rate
        )
        schedule = self.job.schedule(optimizer, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def early_stopping(patience=PATIENCE):
    return pl.callbacks.EarlyStopping("held-out loss", patience=patience)


def fit(job, net, training, validation, callbacks, **settings):
    logging.disable(logging.INFO)
    torch.set_flush_denormal(True)
    trainer = pl.Trainer(callbacks=callbacks, **QUIET | settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=".*lightning")
        trainer.fit(Module(job, net), training, validation)
    return trainer
