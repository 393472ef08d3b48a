"""The rival: a 20% hold-out with a patience of 20, on averaged weights."""

from __future__ import annotations

import copy
import math
import time
from itertools import islice

import torch
from torch.optim.swa_utils import update_bn

from benchmarks.stopping.rivals import PATIENCE, Averaged, patience_stop
from ntkstop.residuals.monitored import NORM_BATCHES


def averaged_epochs(job, x, y, seed):
    """The averaged model after each epoch."""
    model, loader = job.model(seed), job.loader(x, y)
    average = Averaged(model)
    for epoch_ended in job.train(model, loader):
        average.update()
        if epoch_ended:
            with torch.random.fork_rng():
                update_bn(islice(loader, NORM_BATCHES), average.model)
            yield average.model


def hold_out_run(job, training, test, seed):
    """Two hold-outs from one run: one watches the loss, and the other the error rate."""
    kept = int(0.8 * len(training[0]))
    x, y = (part[:kept] for part in training)
    held, curve, best, ends = [part[kept:] for part in training], [], {}, {}
    start = time.perf_counter()
    for epoch, model in enumerate(averaged_epochs(job, x, y, seed)):
        curve.append(job.scores(model, *held))
        for watched in {0, 1} - ends.keys():
            chosen = patience_stop([scores[watched] for scores in curve])[1]
            if chosen == epoch:
                best[watched] = copy.deepcopy(model), curve[-1]
            if epoch - chosen >= PATIENCE or epoch + 1 == job.epochs:
                ends[watched] = epoch + 1, time.perf_counter() - start
        if len(ends) == 2 or (0 in ends and math.isnan(curve[0][1])):
            break
    loss, rate = job.scores(best[0][0], *test)
    return {
        "hold-out": loss,
        "hold-out rate": rate,
        "rate, watching the rate": job.scores(best[1][0], *test)[1],
        "hold-out estimate": best[0][1][0],
        "hold-out estimated rate": best[0][1][1],
        "hold-out epochs": ends[0][0],
        "hold-out seconds": ends[0][1],
    }
