"""Time and peak memory against the number of rows, and what a frozen backbone adds."""

from __future__ import annotations

import torch
from torch import nn

import ntkstop
from benchmarks.common import in_new_process, parser, print_table, save, timed
from benchmarks.cost import fit
from benchmarks.stopping.recipes import RECIPES, mse


def _rows(count, seed=0):
    torch.manual_seed(seed)
    x = torch.randn(count, 8)
    return x, x[:, 0].sin() + 0.5 * x[:, 1] * x[:, 2] + 0.5 * torch.randn(count)


def callback(rows):
    """The noise variance is 0.25."""
    (x, y), net, stop = (
        _rows(rows),
        RECIPES["adam"].model(8, 0),
        ntkstop.NTKEarlyStopping(average=True),
    )
    kernel, _ = timed(lambda: ntkstop.NTKMonitor(net, x, y, batch_size=128))
    seconds, epochs = fit(net, x, y, 128, [stop], max_epochs=30)
    errors = {"test MSE": mse(net, *_rows(20_000, 1)), "estimate": stop.report.estimated_mse}
    times = {"first kernel seconds": kernel, "fit seconds": seconds, "epochs": epochs}
    return {"what": "NTKEarlyStopping", "rows": rows, **times, **errors}


def with_groups(rows):
    """Groups of ten, and one that holds a fifth of the rows."""
    (x, y), net = _rows(rows), RECIPES["adam"].model(8, 0)
    groups = (torch.arange(rows) // 10).clamp_min(rows // 50)
    seconds, _ = timed(lambda: ntkstop.NTKMonitor(net, x, y, batch_size=128, groups=groups))
    return {"what": "groups", "rows": rows, "first kernel seconds": seconds}


def frozen_backbone(width, watched):
    """25 layers of width 2000 have 100 million parameters."""
    layers = [part for _ in range(25) for part in (nn.Linear(width, width), nn.LayerNorm(width))]
    backbone = nn.Sequential(nn.Linear(8, width), *layers).requires_grad_(False)
    callbacks = [ntkstop.NTKEarlyStopping(verbose=False)] * watched
    fit(nn.Sequential(backbone, nn.Linear(width, 1)), *_rows(256), 32, callbacks, max_steps=16)
    return {"what": "frozen backbone", "with the callback": watched}


def small_network(rows, watched):
    """Here the kernel is large beside all that training holds."""
    callbacks = [ntkstop.NTKEarlyStopping(verbose=False)] * watched
    fit(RECIPES["adam"].model(8, 0), *_rows(rows), 128, callbacks, max_epochs=20)
    return {"what": "small network", "rows": rows, "with the callback": watched}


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
        "callback": [(callback, 10_000), (callback, 100_000)],
        "groups": [(with_groups, 10_000), (with_groups, 100_000)],
        "backbone": [(frozen_backbone, 2000, False), (frozen_backbone, 2000, True)],
        "memory": [(small_network, n, watched) for n in (1000, 10_000) for watched in (0, 1)],
        "width": [(width_search, 20_000), (width_search, 200_000)],
        "features": [(random_features, 100_000)],
    }
    options = parser(__doc__, tables=False)
    options.add_argument("--only", choices=plans, nargs="+", default=list(plans))
    arguments = options.parse_args()
    rows = []
    planned = [run for name in arguments.only for run in plans[name]]
    for work, size, *rest in planned[:1] if arguments.quick else planned:
        rows.append(
            work(size // 50, *rest) if arguments.quick else in_new_process(work, size, *rest)
        )
        print_table(rows[-1:])
    save(arguments.out, "scaling", {"runs": rows})


if __name__ == "__main__":
    main()
