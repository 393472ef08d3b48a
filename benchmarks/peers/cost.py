"""On models from public packages: a whole fit beside the hold-out's, and the gradients alone."""

from __future__ import annotations

from statistics import geometric_mean

import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.baselines import small_resnet
from benchmarks.common import parser, print_table, save, timed
from benchmarks.gradients import gradient_passes
from benchmarks.peers.fits import built, fit
from benchmarks.peers.models import PEERS
from benchmarks.stopping.rivals import PATIENCE, patience_stop
from ntkstop import NTKEarlyStopping


def hold_out_fit(peer):
    errors = []

    class Patient(peer.lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            errors.append(
                peer.mse(module, peer.loader(peer.held_out(), batch_size=peer.batch_size))
            )
            trainer.should_stop = len(errors) - 1 - patience_stop(errors)[1] >= PATIENCE

    return fit(peer, built(peer, 0), 0, [Patient()], kept=0.8)


def passes(peer):
    module = built(peer, 0)
    module.log = module.log_dict = lambda *_, **__: None
    return gradient_passes(module, peer.batches(0), lambda batch: module.training_step(batch, 0))


def whole_fits(peer):
    ours, trainer = timed(lambda: fit(peer, built(peer, 0), 0, [NTKEarlyStopping(verbose=False)]))
    theirs, rival = timed(lambda: hold_out_fit(peer))
    epochs = {"epochs": trainer.current_epoch, "hold-out epochs": rival.current_epoch}
    return epochs | {"seconds": ours, "time / hold-out": ours / theirs}


def resnet_passes():
    net, rows = small_resnet(), TensorDataset(torch.randn(512, 3, 16, 16), torch.randn(512, 1))
    return gradient_passes(net, DataLoader(rows, 32), lambda b: F.mse_loss(net(b[0]), b[1]))


def main():
    arguments = parser(__doc__, tables=False).parse_args()
    torch.set_num_threads(1)
    peers = {name: make(0) for name, make in PEERS.items()}
    gradients = {name: passes(peer) for name, peer in peers.items()} | {"resnet": resnet_passes()}
    print_table([gradients])
    fits = [
        {"model": name, **whole_fits(peer)} for name, peer in peers.items() if not arguments.quick
    ]
    if fits:
        print_table(fits)
        print_table([{"time / hold-out": geometric_mean(row["time / hold-out"] for row in fits)}])
    save(arguments.out, "peers-cost", {"gradient passes": gradients, "fits": fits})


if __name__ == "__main__":
    main()
