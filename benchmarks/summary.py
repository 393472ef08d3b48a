"""Our runs beside the hold-out's. As a benchmark, it joins the results that others have saved.

A run has its test `loss`, its `epochs` and its `estimate`. That is held against the `true loss`, on
test rows that are labelled as badly as the training rows. Ratios are geometric means over a task's
runs, and then over the tasks.
"""

from __future__ import annotations

import json

import numpy as np
import pandas as pd

from benchmarks.common import parser, print_table, save

JOINED = ("stopping", "groups", "classes", "deep", "peers", "pretrained")


def run_of(report, epoch_steps, loss, true_loss=None):
    return {
        "loss": loss,
        "true loss": loss if true_loss is None else true_loss,
        "estimate": report.estimated_loss or np.nan,
        "epochs": report.step / epoch_steps,
        "stopped": report.stopped,
        "doubts": report.doubts,
    }


def record(kind, task, ours, hold_outs):
    """`hold_outs` has a run for raw weights, and may have one for averaged weights."""
    rivals = {f"{w} {name}": value for w, run in hold_outs.items() for name, value in run.items()}
    ratio = ours["loss"] / hold_outs["raw"]["loss"]
    print(f"{kind}, {task}: {ratio:.2f} times the hold-out's loss", flush=True)
    return {"kind": kind, "task": task} | ours | rivals


def _by_task(runs, values):
    return values.groupby([runs["kind"], runs["task"]]).mean()


def _logs(runs, top, bottom):
    return np.log(runs[top] / runs.get(bottom, np.nan))


def ratios(runs, top, bottom):
    return np.exp(_by_task(runs, _logs(runs, top, bottom)))


def ratio(runs, top, bottom):
    return float(np.exp(np.log(ratios(runs, top, bottom)).mean()))


def _quality(runs):
    return {
        "/ hold-out": ratio(runs, "loss", "raw loss"),
        "worst task": ratios(runs, "loss", "raw loss").max(),
        "/ averaged hold-out": ratio(runs, "loss", "averaged loss"),
        "epochs / hold-out": ratio(runs, "epochs", "raw epochs"),
        "longest task": ratios(runs, "epochs", "raw epochs").max(),
        "stopped": runs["stopped"].mean(),
        "with doubts": runs["doubts"].map(bool).mean(),
    }


def _estimates(runs):
    errors = _logs(runs, "estimate", "true loss")
    others = runs.reindex(columns=["rate off by", "raw rate off by", "covered"])
    return {
        "estimate / test": ratio(runs, "estimate", "true loss"),
        "mean abs log": _by_task(runs, errors.abs()).mean(),
        "hold-out's": _by_task(runs, _logs(runs, "raw estimate", "raw true loss").abs()).mean(),
        "lowest": np.exp(errors.min()),
        "under 0.6": int((errors < np.log(0.6)).sum()),
        "hold-out's under": int((_logs(runs, "raw estimate", "raw true loss") < np.log(0.6)).sum()),
        "accuracy off by": 100 * others["rate off by"].abs().mean(),
        "hold-out's by": 100 * others["raw rate off by"].abs().mean(),
        "covered": others["covered"].mean(),
    }


def print_summary(found):
    results = pd.DataFrame(found)
    by_kind = [*results.groupby("kind", sort=False), ("all", results)]
    for groups in (list(results.groupby("task", sort=False)), by_kind):
        for figures in (_quality, _estimates):
            print_table([{"": name, "runs": len(runs)} | figures(runs) for name, runs in groups])


def finish(arguments, name, found):
    print_summary(found)
    save(arguments.out, name + "-tuning" * arguments.tuning, {"results": found})


def main():
    options = parser(__doc__, tables=False)
    folder = options.parse_args().out
    paths = [path for name in JOINED for path in sorted(folder.glob(f"{name}.json"))]
    if not paths:
        options.error(f"{folder} has no results. First run any of: {', '.join(JOINED)}.")
    print_summary([run for path in paths for run in json.loads(path.read_text())["results"]])


if __name__ == "__main__":
    main()
