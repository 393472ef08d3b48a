"""`python -m benchmarks NAME` runs one benchmark. After the name, `--help` lists its options."""

from __future__ import annotations

import argparse
import runpy
import sys

BENCHMARKS = {
    "stopping": "test error and estimates on tables",
    "groups": "tables whose rows come in groups",
    "classes": "tables of classes and counts",
    "deep": "small deep networks, many outputs, and hidden signals",
    "peers": "models from public packages",
    "peers.cost": "the time that those take",
    "pretrained": "fine-tuning",
    "cost": "the time of a Lightning fit on tables",
    "report": "choosing a configuration, and finding wrong labels",
    "width_adam": "width advice, for networks trained with Adam",
    "width": "width advice, for the paper's network under gradient descent",
    "scaling": "time and memory against the rows",
    "ntk": "the kernel's speed and memory",
    "shortcuts": "what each path for speed is worth",
    "estimators": "the scikit-learn regressors",
    "paper": "the paper's experiments",
    "gpu": "each stage on your GPU",
    "figures": "the manual's pictures",
}


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:12}{subject}" for name, subject in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME")
    name = parser.parse_args(sys.argv[1:2]).name
    del sys.argv[1]
    # As the main module, so that a new process can find the benchmark's functions.
    runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
