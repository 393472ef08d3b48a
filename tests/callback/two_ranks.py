"""Run by test_ddp.py in two processes; each writes what it saw."""

import json
import sys
from pathlib import Path

import torch
from torch.nn import functional as F

from ntkstop import NTKEarlyStopping
from tests.callback.kit import Custom, X, Y, fit, loader
from tests.data import regression

DIFFERENTIATED = set()


def recording(net, x, y):
    if torch.is_grad_enabled() and not net.training:  # only while measuring
        DIFFERENTIATED.update(y.tolist())
    return F.mse_loss(net(x)[:, 0], y)


def subprocesses():
    # An odd number of rows, so that the distributed sampler pads; so many that they are sketched.
    stop, options = NTKEarlyStopping(check_every=2), {"strategy": "ddp", "devices": 2}
    trainer = fit(stop, Custom(recording), loader(*regression(601), 50, shuffle=True), **options)
    seen = {
        "trained": trainer.global_step,
        "reported": stop.report.step,
        "stopped": stop.report.stopped,
        "first_noise": stop.report.history[0].noise_variance,
        "rows": len(stop.report.worst_rows(1000)),
        "differentiated": len(DIFFERENTIATED),
    }
    try:  # only one of the two meets the NaN
        fit(NTKEarlyStopping(), data=loader(X, Y.where(Y[7] != Y, torch.nan), 20), **options)
    except ValueError as error:
        seen["error"] = str(error)
    Path(f"rank{trainer.global_rank}.json").write_text(json.dumps(seen))


def children(strategy):
    stop = NTKEarlyStopping(average=True)
    module = Custom(recording)
    fit(stop, module, loader(batch_size=20), strategy=strategy, devices=2)
    report, mse = stop.report, F.mse_loss(module.net(X)[:, 0], Y).item()
    seen = {"stopped": report.stopped, "mse": [report.history[-1].training_mse, mse]}
    Path("parent.json").write_text(json.dumps(seen | {"bound": report.error_bound(0.9)}))


if __name__ == "__main__":
    torch.set_num_threads(1)
    subprocesses() if sys.argv[1] == "ddp" else children(sys.argv[1])
