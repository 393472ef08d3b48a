"""Run by test_ddp.py in two processes; each writes what it saw."""

import json
from pathlib import Path

import torch

from ntkstop import NTKEarlyStopping
from tests.callback.kit import X, Y, fit, loader

DDP = {"strategy": "ddp", "devices": 2}

if __name__ == "__main__":
    torch.set_num_threads(1)
    # An odd number of rows, so that the distributed sampler pads.
    stop = NTKEarlyStopping(check_every=1)
    trainer = fit(stop, data=loader(X[:119], Y[:119], 20, shuffle=True), **DDP)
    seen = {
        "trained": trainer.global_step,
        "reported": stop.report.step,
        "stopped": stop.report.stopped,
        "first_noise": stop.report.history[0].noise_variance,
    }
    try:
        fit(NTKEarlyStopping(), data=loader(X, 0 * Y, 20), **DDP)
    except (ValueError, RuntimeError) as error:
        seen["error"] = str(error)
    Path(f"rank{trainer.global_rank}.json").write_text(json.dumps(seen))
