"""On models from public packages: a whole fit beside the hold-out's, and the gradients alone."""

from __future__ import annotations

from dataclasses import replace
from statistics import geometric_mean

import pandas as pd
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.baselines import small_resnet
from benchmarks.common import parser, print_table, save, timed
from benchmarks.gradients import gradient_passes
from benchmarks.hold_out import HoldOut
from benchmarks.peers.fits import built, fit
from benchmarks.peers.models import PEERS
from benchmarks.split import time_split
from ntkstop import NTKEarlyStopping


def hold_out_fit(peer, seed):
    def held_out_loss(module):
        return peer.mse(module, peer.loader(peer.held_out(), batch_size=peer.batch_size))

    patient = HoldOut().callback(peer.lightning, held_out_loss)
    return fit(peer, built(peer, seed), seed, [patient], kept=0.8)


def passes(peer):
    module = built(peer, 0)
    module.log = module.log_dict = lambda *_, **__: None
    return gradient_passes(module, peer.batches(0), lambda batch: module.training_step(batch, 0))


def monitored_fit(peer, seed):
    return fit(peer, built(peer, seed), seed, [NTKEarlyStopping(verbose=False)])


def whole_fits(peer, seed):
    # Imports and first calls would be charged to whichever came first.
    for warm_up in (monitored_fit, hold_out_fit):
        warm_up(replace(peer, epochs=1), seed)
    with time_split() as shares:
        ours, trainer = timed(lambda: monitored_fit(peer, seed))
    theirs, rival = timed(lambda: hold_out_fit(peer, seed))
    epochs = {"epochs": trainer.current_epoch, "hold-out epochs": rival.current_epoch}
    error, other = (peer.mse(t.lightning_module, peer.fixed(peer.test)) for t in (trainer, rival))
    ratios = {"MSE / hold-out": error / other, "time / hold-out": ours / theirs}
    return epochs | {"seconds": ours} | ratios | shares


def resnet_passes():
    net, rows = small_resnet(), TensorDataset(torch.randn(512, 3, 16, 16), torch.randn(512, 1))
    return gradient_passes(net, DataLoader(rows, 32), lambda b: F.mse_loss(net(b[0]), b[1]))


def main():
    options = parser(__doc__, tables=False)
    options.add_argument("--seeds", type=int, default=3)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    peers = dict(PEERS)
    seeds = arguments.seeds
    if arguments.quick:
        peers = {"tabm": lambda seed: replace(PEERS["tabm"](seed), epochs=2)}
        seeds = 1
    gradients = {name: passes(make(0)) for name, make in peers.items()}
    gradients["resnet"] = resnet_passes()
    print_table([gradients])
    fits = [
        {"model": name, "seed": seed, **whole_fits(make(seed), seed)}
        for name, make in peers.items()
        for seed in range(seeds)
    ]
    print_table(fits)
    table = pd.DataFrame(fits).drop(columns="seed")
    for name, runs in [*table.groupby("model", sort=False), ("all", table)]:
        ratios = {column: geometric_mean(runs[column]) for column in runs if "/" in column}
        print_table([{"model": name} | runs.mean(numeric_only=True).to_dict() | ratios])
    save(arguments.out, "peers-cost", {"gradient passes": gradients, "results": fits})


if __name__ == "__main__":
    main()
