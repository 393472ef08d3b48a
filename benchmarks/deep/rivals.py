"""The rivals on a deep job: a hold-out, and the test on whole gradients by itself."""

from __future__ import annotations

import time
from itertools import islice

import torch
from torch.optim.swa_utils import update_bn

from benchmarks.hold_out import HoldOut, epochs_of, kept_rows
from ntkstop.constants import GRADIENT_LEVEL, GRADIENT_PARTS
from ntkstop.observations.monitored import NORM_BATCHES
from ntkstop.observations.whole_gradients import gradient_ratio


def epochs(job, x, y, seed, averaged):
    model = job.model(seed)
    loader = job.loader(x, y)
    for judged in epochs_of(model, job.train(model, loader), averaged):
        if averaged:
            with torch.random.fork_rng():
                update_bn(islice(loader, NORM_BATCHES), judged)
        yield judged
        model.train()


def hold_out_run(job, training, test, seed, averaged):
    start = time.perf_counter()
    kept = kept_rows(len(training[0]))
    x, y = (part[:kept] for part in training)
    held = [part[kept:] for part in training]
    hold_out = HoldOut()
    model = hold_out.run(epochs(job, x, y, seed, averaged), lambda m: job.scores(m, *held)[0])
    seconds = time.perf_counter() - start
    loss, rate = job.scores(model, *test)
    return {
        "hold-out": loss,
        "hold-out rate": rate,
        "hold-out estimate": hold_out.best_loss,
        "hold-out estimated rate": job.scores(model, *held)[1],
        "hold-out epochs": hold_out.epochs,
        "hold-out seconds": seconds,
        "hold-out model": model,
    }


def _gradient(job, model, batch):
    parts = torch.autograd.grad(job.step(model.eval(), batch), list(model.parameters()))
    return torch.cat([(torch.view_as_real(p) if p.is_complex() else p).flatten() for p in parts])


def gradient_test_loss(job, training, test, seed):
    """On all rows, with averaged weights, and tested after every epoch."""
    parts = list(zip(*(part.tensor_split(GRADIENT_PARTS) for part in training), strict=True))
    for model in epochs(job, *training, seed, averaged=True):
        with torch.random.fork_rng():
            gradients = torch.stack([_gradient(job, model, part) for part in parts])
        if gradient_ratio(gradients) < GRADIENT_LEVEL:
            break
    return job.scores(model, *test)[0]
