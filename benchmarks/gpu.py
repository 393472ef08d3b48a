"""Time each stage on the GPU, beside torch.func and the CPU. With no GPU, on the CPU alone."""

from __future__ import annotations

import math
import sys
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

if not __package__:
    sys.path.insert(0, str(Path(__file__).parents[1]))

import ntkstop
from benchmarks.baselines import Encoder, contraction, small_cnn, wide_mlp
from benchmarks.common import best_time, parser, peak_gib, print_table, save
from benchmarks.cost import fit
from ntkstop.runtime.memory import total_memory
from ntkstop.spectral.spectrum import Spectrum

STAGES = ["extraction", "torch.func", "decomposition", "check", "width search"]
STAGES += ["CNN extraction", "transformer extraction", "whole fit"]


def stages(rows, width, device):
    torch.manual_seed(0)
    model, x = wide_mlp(width).to(device), torch.randn(rows, 8, device=device)
    y = x[:, 0].sin() + 0.3 * torch.randn_like(x[:, 0])
    # An untrained model never passes, so each step is one check and no rebuild.
    monitor = ntkstop.NTKMonitor(model, x, y, max_rows=rows)
    pictures, sequences = (
        torch.randn(rows, *shape, device=device) for shape in [(1, 12, 12), (8, 8)]
    )
    where = {"accelerator": device.type, "devices": 1 if device.index is None else [device.index]}

    def whole_fit():
        stop = ntkstop.NTKEarlyStopping(verbose=False)
        fit(wide_mlp(width), x.cpu(), y.cpu(), 64, [stop], max_epochs=100, **where)

    work = {
        "CNN extraction": partial(ntkstop.empirical_ntk, small_cnn().to(device), pictures),
        "transformer extraction": partial(
            ntkstop.empirical_ntk, Encoder(4 * math.ceil(width / 16)).to(device), sequences
        ),
        "whole fit": whole_fit,
        "extraction": partial(ntkstop.empirical_ntk, model, x),
        "torch.func": partial(contraction, model, x),
        "decomposition": partial(Spectrum.from_gram, ntkstop.empirical_ntk(model, x)),
        "check": monitor.step,
        "width search": partial(ntkstop.recommend_width, x, y, max_width=width),
    }
    jacobian_bytes = 4 * rows * sum(parameter.numel() for parameter in model.parameters())
    if 3 * jacobian_bytes > total_memory(device):
        del work["torch.func"]
    return work


def _reset_peak(device):
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    elif Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")


def measure(rows, width, device, repeats):
    for stage, work in stages(rows, width, device).items():
        _reset_peak(device)
        seconds = best_time(work, repeats, device)
        on_cuda = device.type == "cuda"
        peak = torch.cuda.max_memory_allocated(device) / 2**30 if on_cuda else peak_gib()
        where = {"device": str(device), "rows": rows, "width": width}
        yield {**where, "stage": stage, "seconds": seconds, "peak_gib": peak}


def draw(results, title, path):
    figure = Figure(figsize=(14, 7), layout="constrained")
    figure.suptitle(title)
    lines = sorted({(row["device"], row["width"]) for row in results})
    for panel, stage in zip(figure.subplots(2, 4, sharey=True).flat, STAGES, strict=True):
        for device, width in lines:
            key = (device, width, stage)
            found = [r for r in results if (r["device"], r["width"], r["stage"]) == key]
            sizes, seconds = [r["rows"] for r in found], [r["seconds"] for r in found]
            panel.loglog(sizes, seconds, "o-", label=f"{device}, width {width}")
        sizes = sorted({row["rows"] for row in results})
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_xticks([], minor=True)
        panel.set(title=stage, xlabel="rows")
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def main():
    options = parser(__doc__, tables=False)
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    options.add_argument("--device", default=found)
    options.add_argument("--rows", type=int, nargs="+", default=[500, 1000, 2000])
    options.add_argument("--widths", type=int, nargs="+", default=[64, 256])
    arguments = options.parse_args()
    sizes, widths = ([60, 120], [16]) if arguments.quick else (arguments.rows, arguments.widths)
    device = torch.device(arguments.device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    title = "No GPU was used: all figures are for the CPU" if name == "cpu" else f"On {name}"
    print(title)
    results = [
        row
        for where in dict.fromkeys([device, torch.device("cpu")])
        for rows in sizes
        for width in widths
        for row in measure(rows, width, where, repeats=1 if arguments.quick else 2)
    ]
    print_table(results)
    save(arguments.out, "gpu", {"gpu": None if name == "cpu" else name, "results": results})
    draw(results, title, arguments.out / "gpu.png")


if __name__ == "__main__":
    main()
