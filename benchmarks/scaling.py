"""Time and peak memory against the rows, outputs and classes, and beside a frozen backbone."""

from __future__ import annotations

from itertools import product

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import ntkstop
from benchmarks.common import in_new_process, parser, print_table, save, timed
from benchmarks.deep.jobs import Job, mlp
from benchmarks.lightning_fit import fit
from ntkstop.reporting.phases import timing_phases

EPOCHS = 10


def _rows(count, seed=0):
    torch.manual_seed(seed)
    x = torch.randn(count, 8)
    return x, x[:, 0].sin() + 0.5 * x[:, 1] * x[:, 2] + 0.5 * torch.randn(count)


def _fit(net, loss, x, y, batch_size, watched, **limits):
    """CPU seconds, with the reading of the report."""
    torch.set_num_threads(1)
    stop = ntkstop.NTKEarlyStopping(verbose=False, c=1e-3)  # so that it runs to the limit
    loader = DataLoader(TensorDataset(x, y), batch_size, shuffle=True)
    job = Job(None, None, loss, rate=1e-3)
    with timing_phases() as seconds:
        fit(job, net, loader, None, [stop] * watched, **limits)
        _ = stop.report.left_out_predictions
    training = seconds.pop("training")
    return {"watched": watched, "training seconds": training, "our seconds": sum(seconds.values())}


def by_rows(rows, watched):
    x, y = _rows(rows)
    times = _fit(mlp(8, 1), F.mse_loss, x, y[:, None], 128, watched, max_epochs=EPOCHS)
    return {"rows": rows} | times


def by_outputs(outputs, watched):
    x, _ = _rows(2000)
    y = (x @ torch.randn(8, outputs) / 3).sin() + 0.5 * torch.randn(2000, outputs)
    times = _fit(mlp(8, outputs), F.mse_loss, x, y, 128, watched, max_epochs=EPOCHS)
    return {"outputs": outputs} | times


def by_classes(classes, watched):
    torch.manual_seed(0)
    y = torch.arange(10_000) % classes
    x = torch.randn(classes, 32)[y] + torch.randn(10_000, 32)
    times = _fit(mlp(32, classes), F.cross_entropy, x, y, 128, watched, max_epochs=EPOCHS)
    return {"classes": classes} | times


def with_groups(rows):
    """Groups of ten, and one that holds a fifth of the rows."""
    (x, y), net = _rows(rows), mlp(8, 1)
    groups = (torch.arange(rows) // 10).clamp_min(rows // 50)
    seconds, _ = timed(lambda: ntkstop.NTKMonitor(net, x, y, batch_size=128, groups=groups))
    return {"what": "groups", "rows": rows, "first kernel seconds": seconds}


def frozen_backbone(width, watched):
    """25 layers of width 2000 have 100 million parameters."""
    layers = [part for _ in range(25) for part in (nn.Linear(width, width), nn.LayerNorm(width))]
    backbone = nn.Sequential(nn.Linear(8, width), *layers).requires_grad_(False)
    x, y = _rows(256)
    net = nn.Sequential(backbone, nn.Linear(width, 1))
    return {"frozen width": width} | _fit(net, F.mse_loss, x, y[:, None], 32, watched, max_steps=16)


def width_search(rows):
    x, y = _rows(rows)
    seconds, advice = timed(lambda: ntkstop.recommend_width(x, y))
    found = {"risk": next(c.risk for c in advice.candidates if c.width == advice.width)}
    found |= {"chosen": advice.width, "widest tried": advice.candidates[-1].width}
    return {"what": "recommend_width", "rows": rows, **found, "seconds": seconds}


def random_features(rows):
    from ntkstop.sklearn import RandomFeatureRegressor

    x, y = (part.numpy() for part in _rows(rows))
    seconds, fitted = timed(lambda: RandomFeatureRegressor().fit(x, y))
    found = {"chosen": fitted.n_components_, "widest tried": fitted.candidates_[-1].width}
    return {"what": "RandomFeatureRegressor", "rows": rows, **found, "seconds": seconds}


def main():
    plans = {
        "rows": list(product([by_rows], (10_000, 100_000), (False, True))),
        "outputs": list(product([by_outputs], (500, 5000), (False, True))),
        "classes": list(product([by_classes], (200, 2000), (False, True))),
        "groups": [(with_groups, 10_000), (with_groups, 100_000)],
        "backbone": [(frozen_backbone, 2000, False), (frozen_backbone, 2000, True)],
        "width": [(width_search, 20_000), (width_search, 200_000)],
        "features": [(random_features, 100_000)],
    }
    options = parser(__doc__, tables=False)
    options.add_argument("--only", choices=plans, nargs="+", default=list(plans))
    arguments = options.parse_args()
    rows = []
    planned = [run for name in arguments.only for run in plans[name]]
    for work, size, *rest in planned[:2] if arguments.quick else planned:
        rows.append(
            work(size // 50, *rest) if arguments.quick else in_new_process(work, size, *rest)
        )
        print_table(rows[-1:])
    save(arguments.out, "scaling", {"runs": rows})


if __name__ == "__main__":
    main()
