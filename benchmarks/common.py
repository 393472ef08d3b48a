"""Options, clocks and output that the benchmarks share."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from pathlib import Path

import torch

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def parser(description, tables=True, tuning=False):
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--out", type=Path, default=Path("results"), help="where results go")
    made.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    if tuning:
        made.add_argument("--tuning", action="store_true", help="the tasks that are no final test")
    if tables:
        made.add_argument(
            "--data", type=Path, help="a folder of CSVs: header, numeric, target last"
        )
    return made


def machine():
    return {
        "processor": platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }


def save(folder, name, results):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.json"
    path.write_text(json.dumps({"machine": machine(), **results}, indent=1))
    print(f"Saved {path}")


def timed(work, device=None):
    """(seconds, result), with an accelerator's queue empty at both ends."""
    wait = getattr(torch, device.type).synchronize if device is not None else lambda: None
    wait()
    start = time.perf_counter()
    result = work()
    wait()
    return time.perf_counter() - start, result


def best_time(work, repeats=3, device=None):
    """The shortest of several runs, after one to warm up."""
    work()
    return min(timed(work, device)[0] for _ in range(repeats))


def peak_gib():
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def _measured(function, arguments):
    return function(*arguments) | {"peak_gib": peak_gib()}


def in_new_process(function, *arguments):
    """The dict that `function` returns, and the peak memory of the whole process that ran it."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (function, arguments))


def print_table(rows):
    """Dicts with the same keys, as Markdown."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 1000 else f"{value:#.3g}".rstrip(".")
        return str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([*map(cell, row.values())] for row in rows)]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)
