"""Speed and memory of `empirical_ntk`, beside Jacobian contraction and ASDL."""

from __future__ import annotations

import copy
import math
import statistics

import torch
from torch import nn

import ntkstop
from benchmarks.baselines import Encoder, contraction, small_cnn, wide_mlp
from benchmarks.common import best_time, in_new_process, parser, print_table, save, timed


def over_asdl(model, x, expected, rounds):
    """ASDL's time over ours in each round (pip install asdfghjkl), or why there is none."""
    try:
        from asdl import kernel as asdl

        # Its Hadamard form is the fast one, and is for Linear layers.
        fast = asdl.empirical_class_wise_hadamard_ntk
        method = fast if x.ndim == 2 else asdl.empirical_class_wise_direct_ntk
        kernel = method(copy.deepcopy(model), x)
        torch.testing.assert_close(kernel.reshape(expected.shape), expected, rtol=1e-2, atol=1e-2)
        sides = lambda: method(copy.deepcopy(model), x), lambda: ntkstop.empirical_ntk(model, x)
        low, middle, high = statistics.quantiles(
            timed(sides[0])[0] / timed(sides[1])[0] for _ in range(rounds)
        )
        return f"{middle:.2f} (quartiles {low:.2f}, {high:.2f})"
    except Exception as error:
        return f"no result: {type(error).__name__}"


def speed(name, model, x, repeats):
    kernel, ours, theirs = ntkstop.empirical_ntk(model, x), math.inf, math.inf
    contraction(model, x[:8])
    # In turn, so that a busy spell of the machine hits both sides.
    for _ in range(repeats):
        ours = min(ours, best_time(lambda: ntkstop.empirical_ntk(model, x)))
        seconds, expected = timed(lambda: contraction(model, x))
        theirs = min(theirs, seconds)
    error = float((expected - kernel).norm() / kernel.norm())
    found = {"seconds": ours, "contraction": theirs, "speed-up": theirs / ours, "difference": error}
    return {
        "model": name,
        "rows": len(x),
        **found,
        "over ASDL": over_asdl(model, x, kernel, 7 * repeats),
    }


def share_of_peak(model, rows, seconds):
    """The products that half of the kernel needs, over what a square product achieves."""
    square = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / best_time(lambda: square @ square)
    layers = [layer for layer in model if isinstance(layer, nn.Linear)]
    columns = sum(layer.in_features + 1 + layer.out_features for layer in layers)
    return {"peak GFLOP/s": peak / 1e9, "share of peak": rows**2 * columns / seconds / peak}


def memory(name, rows):
    if name == "mlp":
        model, x = wide_mlp(1600), torch.randn(rows, 8)
    elif name == "cnn":
        front = [nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3, 2), nn.ReLU(), nn.Flatten()]
        model = nn.Sequential(*front, nn.Linear(64 * 36, 2200), nn.ReLU(), nn.Linear(2200, 1))
        x = torch.randn(rows, 1, 16, 16)
    else:
        model, x = wide_mlp(1600), torch.randn(rows, 8)
        for layer in model[::2]:
            nn.utils.parametrizations.weight_norm(layer)
    seconds, _ = timed(lambda: ntkstop.empirical_ntk(model, x))
    count = sum(parameter.numel() for parameter in model.parameters())
    return {"model": name, "rows": rows, "parameters": count, "seconds": seconds}


def main():
    arguments = parser(__doc__, tables=False).parse_args()
    rows, repeats = (200, 1) if arguments.quick else (2000, 3)
    torch.manual_seed(0)
    speeds = [
        speed("8-256-256-256-1", wide_mlp(), torch.randn(rows, 8), repeats),
        speed("small CNN", small_cnn(), torch.randn(rows, 1, 12, 12), repeats),
    ]
    # Fewer rows for the wider ones, whose Jacobians the contraction must hold.
    for width, count in [(64, rows // 2), (256, rows // 4), (512, rows // 8)]:
        name, x = f"transformer encoder, width {width}", torch.randn(count, 8, 8)
        speeds.append(speed(name, Encoder(width), x, repeats))
    peak = share_of_peak(wide_mlp(), rows, speeds[0]["seconds"])
    sizes = [("mlp", rows), ("cnn", rows), ("weight norm", 100)]
    memories = [in_new_process(memory, name, count) for name, count in sizes]
    for table in (speeds, [peak], memories):
        print_table(table)
    save(arguments.out, "ntk", {"rows": rows, "speed": speeds, **peak, "memory": memories})


if __name__ == "__main__":
    main()
