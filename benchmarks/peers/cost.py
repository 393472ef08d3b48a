"""CPU time of a fit of a third-party model, beside the hold-out's. Needs the `peers` extra."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from benchmarks.common import parser, save
from benchmarks.cost import costs, print_costs
from benchmarks.hold_out import HoldOut
from benchmarks.peers.fits import built, fit
from benchmarks.peers.models import PEERS


def compare(name, peer, seed):
    """These modules have no common validation step, so a callback takes the held-out loss."""

    def held_out_loss(module):
        return peer.mse(module, peer.loader(peer.held_out(), batch_size=peer.batch_size))

    def hold_out_fit():
        patient = HoldOut().callback(peer.lightning, held_out_loss)
        return fit(peer, built(peer, seed), seed, [patient], kept=0.8)

    watched_fit = partial(fit, peer, built(peer, seed), seed)
    return {"kind": "peers", "job": name} | costs(watched_fit, hold_out_fit)


def main():
    options = parser(__doc__, tables=False)
    options.add_argument("--seeds", type=int, default=1)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    found = []
    for name in ["tabm"] if arguments.quick else PEERS:
        for seed in range(arguments.seeds):
            peer = PEERS[name](seed)
            # Imports and first calls would be charged to whichever fit came first.
            short = compare(name, replace(peer, epochs=1), seed)
            found.append(short if arguments.quick else compare(name, peer, seed))
    print_costs(found)
    save(arguments.out, "peers-cost", {"results": found})


if __name__ == "__main__":
    main()
