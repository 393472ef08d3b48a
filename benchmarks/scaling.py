"""Time and peak memory against the number of rows, for the width search and random features."""

from __future__ import annotations

import ntkstop
from benchmarks.common import in_new_process, parser, print_table, save, timed


def _rows(count):
    import torch

    torch.manual_seed(0)
    x = torch.randn(count, 8)
    return x, x[:, 0].sin() + 0.5 * x[:, 1] * x[:, 2] + 0.5 * torch.randn(count)


def width_search(rows):
    x, y = _rows(rows)
    seconds, advice = timed(lambda: ntkstop.recommend_width(x, y))
    found = {"chosen": advice.width, "widest tried": advice.candidates[-1].width}
    return {"what": "recommend_width", "rows": rows, **found, "seconds": seconds}


def random_features(rows):
    from ntkstop.sklearn import RandomFeatureRegressor

    x, y = (part.numpy() for part in _rows(rows))
    seconds, fitted = timed(lambda: RandomFeatureRegressor().fit(x, y))
    found = {"chosen": fitted.n_components_, "widest tried": fitted.candidates_[-1].width}
    return {"what": "RandomFeatureRegressor", "rows": rows, **found, "seconds": seconds}


def main():
    arguments = parser(__doc__, tables=False).parse_args()
    shrink = 50 if arguments.quick else 1
    plan = [(width_search, 20_000), (width_search, 200_000)]
    plan += [(random_features, 100_000), (random_features, 1_000_000)]
    rows = []
    for work, count in plan:
        rows.append(in_new_process(work, count // shrink))
        print_table(rows[-1:])
    save(arguments.out, "scaling", {"runs": rows})


if __name__ == "__main__":
    main()
