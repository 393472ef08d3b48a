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
    "pretrained": "fine-tuning",
    "summary": "all of the above that have been run, in one table",
    "choice": "choosing a configuration, beside five-fold cross-validation",
    "wrong_labels": "finding them, beside sorting by the training loss",
    "cost": "the time of a Lightning fit",
    "peers.cost": "the same for models from public packages",
    "width_adam": "width advice, for networks trained with Adam",
    "width": "width advice, for the paper's network under gradient descent",
    "scaling": "time and memory against the rows, outputs and classes",
    "ntk": "the kernel's speed and memory",
    "estimators": "the scikit-learn regressors",
    "paper": "the paper's experiments",
    "gpu": "three fits on your GPU",
    "figures": "the manual's pictures",
}


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:14}{subject}" for name, subject in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME")
    name = parser.parse_args(sys.argv[1:2]).name
    del sys.argv[1]
    # As the main module, so that a new process can find the benchmark's functions.
    runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
