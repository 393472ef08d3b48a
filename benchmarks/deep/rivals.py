"""The rival on a deep job: a hold-out, with raw or with averaged weights."""

from __future__ import annotations

from itertools import islice

import torch
from torch.optim.swa_utils import update_bn

from benchmarks.hold_out import HoldOut, epochs_of, kept_rows

# The batch-norm statistics of an average are taken over so many batches.
NORM_BATCHES = 32


def epochs(job, x, y, seed, averaged):
    model = job.model(seed)
    loader = job.loader(x, y)
    for judged in epochs_of(model, job.train(model, loader), averaged):
        if averaged:
            with torch.random.fork_rng():
                update_bn(islice(loader, NORM_BATCHES), judged)
        yield judged
        model.train()


def hold_out_run(job, training, test, alike, seed, averaged):
    """`alike` are the test rows, labelled as badly as the training rows."""
    kept = kept_rows(len(training[0]))
    x, y = (part[:kept] for part in training)
    held = [part[kept:] for part in training]
    hold_out = HoldOut()
    model = hold_out.run(epochs(job, x, y, seed, averaged), lambda m: job.scores(m, *held)[0])
    loss, rate = job.scores(model, *test)
    true_loss, true_rate = job.scores(model, *alike)
    return {
        "loss": loss,
        "rate": rate,
        "epochs": hold_out.epochs,
        "estimate": hold_out.best_loss,
        "true loss": true_loss,
        "rate off by": job.scores(model, *held)[1] - true_rate,
    }


def both_hold_outs(job, training, test, alike, seed):
    return {
        weights: hold_out_run(job, training, test, alike, seed, weights == "averaged")
        for weights in ("raw", "averaged")
    }
