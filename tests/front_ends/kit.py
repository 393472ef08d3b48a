"""One training run, written once for each front end. Each gives the object with the report."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

import ntkstop
from tests.project import QUIET


def mse(f, y):
    return (f[:, 0] - y).square().mean()


class Job:
    """`logged` collects the keys that the host's own logging received."""

    def __init__(
        self, net, x, y, loss=mse, epochs=150, batch_size=30, optimizer=torch.optim.Adam, rows=None
    ):
        self.net, self.x, self.y, self.loss, self.epochs = net, x, y, loss, epochs
        self.batch_size, self.optimizer, self.logged = batch_size, optimizer, set()
        self.rows, self.loader_options = TensorDataset(x, y) if rows is None else rows, {}

    def loader(self, **options):
        return DataLoader(self.rows, self.batch_size, **self.loader_options, **options)


def named(rows):
    return dict(zip(("x", "labels"), default_collate(rows), strict=True))


def lightning(job, **options):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = job.net

        def forward(self, x):
            return self.net(x)

        def training_step(self, batch):
            return job.loss(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return job.optimizer(self.parameters(), lr=0.01)

    stop = ntkstop.NTKEarlyStopping(**options)
    trainer = pl.Trainer(max_epochs=job.epochs, callbacks=[stop], **QUIET)
    trainer.fit(Module(), job.loader())
    job.logged = set(trainer.callback_metrics)
    return stop


def loop(job, **options):
    def step(net, batch):
        return job.loss(net(batch[0]), batch[1])

    optimizer = options["optimizer"] = job.optimizer(job.net.parameters(), lr=0.01)
    if "data" in options:
        rows = options.pop("data")
        monitor = ntkstop.NTKMonitor(job.net, *rows, batch_size=job.batch_size, **options)
    else:
        monitor = ntkstop.NTKMonitor.from_loss(job.net, job.loader(), step, **options)
    try:
        for batch in (batch for _ in range(job.epochs) for batch in job.loader()):
            optimizer.zero_grad()
            step(job.net, batch).backward()
            optimizer.step()
            if monitor.step():
                break
    finally:
        monitor.finish()
    job.logged = set(monitor.logs)
    return monitor


def skorch(job, **options):
    class Criterion(nn.Module):
        def forward(self, f, y):
            return job.loss(f, y)

    host, stop = pytest.importorskip("skorch"), ntkstop.skorch.NTKEarlyStopping(**options)
    settings = {"max_epochs": job.epochs, "batch_size": job.batch_size, "train_split": None}
    net = host.NeuralNet(job.net, Criterion, job.optimizer, lr=0.01, callbacks=[stop], **settings)
    net.set_params(**{f"iterator_train__{k}": v for k, v in job.loader_options.items()})
    net.set_params(callbacks__print_log=None).fit(job.rows, None)
    job.logged = {key.replace("ntk_", "ntk/") for key in net.history[-1]}
    return stop


def transformers(job, **options):
    host = pytest.importorskip("transformers")

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = job.net

        def forward(self, x, labels=None):
            return self.net(x) if labels is None else {"loss": job.loss(self.net(x), labels)}

    class InOrder(host.Trainer):
        def get_train_dataloader(self):
            return job.loader(collate_fn=named)

    class Reporter(host.TrainerCallback):
        def on_log(self, *_, logs, **__):
            job.logged |= set(logs)

    settings = {"lr_scheduler_type": "constant", "max_grad_norm": 0, "save_strategy": "no"}
    settings |= {"use_cpu": True, "disable_tqdm": True, "report_to": []}
    settings |= {"num_train_epochs": job.epochs, "per_device_train_batch_size": job.batch_size}
    stop, optimizer = ntkstop.transformers.NTKEarlyStopping(**options), job.optimizer
    trainer = InOrder(
        Model(),
        host.TrainingArguments("out", **settings),
        train_dataset=job.x,
        callbacks=[Reporter(), stop],
        optimizers=(optimizer(job.net.parameters(), lr=0.01), None),
    )
    trainer.remove_callback(host.PrinterCallback)
    trainer.train()
    return stop


FRONT_ENDS = (lightning, loop, skorch, transformers)
