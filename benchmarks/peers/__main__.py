"""`NTKEarlyStopping()` and its rivals on models from public packages. Needs the `peers` extra."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch

from benchmarks.common import parser, print_table, save
from benchmarks.hold_out import WEIGHTS
from benchmarks.peers.fits import built, error_curves, fit
from benchmarks.peers.models import FINAL, PEERS
from benchmarks.stopping.design import remembered
from benchmarks.stopping.ours import scored
from benchmarks.stopping.summary import records, summarize
from ntkstop import NTKEarlyStopping


def monitored_run(peer, seed, average):
    module, stop = built(peer, seed), NTKEarlyStopping(average=average, verbose=False)
    fit(peer, module, seed, [stop])
    with torch.no_grad():
        errors = torch.cat([peer.errors(module.eval(), batch) for batch in peer.fixed(peer.test)])
    return scored(stop.report, errors)


def both_curves(peer, seed):
    return {part: error_curves(peer, seed, part == "held") for part in ("whole", "held")}


def main():
    options = parser(__doc__, tables=False, tuning=True)
    options.add_argument("--seeds", type=int, default=2)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    names, found = [name for name in PEERS if (name in FINAL) != arguments.tuning], []
    for name in names[-1:] if arguments.quick else names:
        for seed in range(1 if arguments.quick else arguments.seeds):
            peer = PEERS[name](seed)
            if arguments.quick:
                peer = replace(peer, epochs=2)
            path = arguments.out / "curves" / f"{'quick-' * arguments.quick}{name}-{seed}.json"
            curves = remembered(path, partial(both_curves, peer, seed))
            ours = {w: monitored_run(peer, seed, w == "averaged") for w in WEIGHTS}
            print(name, ours, flush=True)
            labels = {"kind": "peers", "task": name, "rows": len(peer.train), "schedule": "own"}
            found += records(labels, curves, ours)
    summary = summarize(found)
    for rows in summary.values():
        print_table(rows)
    save(
        arguments.out, "peers-tuning" if arguments.tuning else "peers", summary | {"results": found}
    )


if __name__ == "__main__":
    main()
