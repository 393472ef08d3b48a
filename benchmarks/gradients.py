"""What the monitor's per-row gradients cost, in training passes over the same rows."""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks.common import timed
from ntkstop.batches.loaders import iterable_source
from ntkstop.observations.observations import Observations
from ntkstop.readers.choice import read_loss
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.processes import Processes

ROUNDS = 8


def gradient_passes(model, loader, loss):
    """Both sides take ready batches. A training pass is forward and backward, with no update."""
    source, replayer = iterable_source(loader, 10**6, 0), Replayer(model, loss)
    observations = Observations(source, partial(read_loss, replayer), 0, Processes())
    batches = list(loader)

    def training_pass():
        for batch in batches:
            model.zero_grad()
            loss(batch).backward()

    def gradients():
        with observations.measuring({}):
            for _ in observations.gradients(np.ones(len(observations.entries))):
                pass

    # In turn, so that a busy spell of the machine hits both sides.
    rounds = [[timed(work)[0] for work in (gradients, training_pass)] for _ in range(ROUNDS)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    return ours / theirs
