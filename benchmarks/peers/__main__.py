"""`NTKEarlyStopping()` and its rivals on models from public packages. Needs the `peers` extra."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from benchmarks.common import parser
from benchmarks.peers.fits import built, fit, hold_outs
from benchmarks.peers.models import FINAL, PEERS
from benchmarks.stopping.design import remembered
from benchmarks.stopping.ours import scored
from benchmarks.summary import finish, record
from ntkstop import NTKEarlyStopping


def monitored_run(peer, seed):
    module = built(peer, seed)
    stop = NTKEarlyStopping(verbose=False)
    trainer = fit(peer, module, seed, [stop])
    with torch.no_grad():
        errors = torch.cat([peer.errors(module.eval(), batch) for batch in peer.fixed(peer.test)])
    return scored(stop.report, trainer.num_training_batches, errors)


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=3)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    names, found = [name for name in PEERS if (name in FINAL) != arguments.tuning], []
    for name in names[-1:] if arguments.quick else names:
        for seed in range(1 if arguments.quick else arguments.seeds):
            peer = PEERS[name](seed)
            if arguments.quick:
                peer = replace(peer, epochs=2)
            path = (
                arguments.out / "curves" / f"{'quick-' * arguments.quick}peers-{name}-{seed}.json"
            )
            rivals = remembered(path, partial(hold_outs, peer, seed))
            found.append(record("peers", name, monitored_run(peer, seed), rivals))
    finish(arguments, "peers", found)


if __name__ == "__main__":
    main()
