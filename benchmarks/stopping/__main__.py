"""Test MSE of ntkstop and its rivals, over tasks, recipes and seeds."""

from __future__ import annotations

import json
from statistics import geometric_mean

import numpy as np
import pandas as pd

from benchmarks.common import parser, print_table, save
from benchmarks.stopping.design import runs
from benchmarks.stopping.replay import replay

METHODS = ["ntkstop", "hold_out_20", "hold_out_default", "discrepancy", "never"]


def ratios(results):
    """Geometric means over each task's runs, and then over the tasks."""
    logs = np.log(results[METHODS].div(results["best"], axis=0))
    over_best = np.exp(logs.groupby(results["task"]).mean().mean())
    return {
        "ntkstop / hold_out_20": float(over_best["ntkstop"] / over_best["hold_out_20"]),
        **{f"{name} / best": float(value) for name, value in over_best.items()},
    }


def summarize(results):
    main = results[results["recipe"] != "cnn"]
    halves = {"all": main, "tuning": main[main["tuning"]], "unseen": main[~main["tuning"]]}
    generated = results.dropna(subset="true_noise_variance").query("true_noise_variance > 0")
    return {
        "halves": [{"tasks": name, **ratios(part)} for name, part in halves.items()],
        "recipes": [{"recipe": name, **ratios(part)} for name, part in results.groupby("recipe")],
        "tasks": [
            {"task": task, "tuning": bool(tuning), "fired": f"{part.stopped.sum()}/{len(part)}"}
            | ratios(part)
            for (tuning, task), part in results.groupby(["tuning", "task"])
        ],
        "firing": [
            {"test error": shape, "runs": len(part), "fired": int(part["stopped"].sum())}
            | {"ntkstop / best": geometric_mean(part["ntkstop"] / part["best"])}
            for shape, part in results.groupby("shape")
        ],
        "noise": [
            {"task": task, "estimate / truth": geometric_mean(part)}
            | {"lowest": float(part.min()), "highest": float(part.max())}
            for task, part in (generated.noise_variance / generated.true_noise_variance).groupby(
                generated["task"]
            )
        ],
    }


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--resume", action="store_true", help="keep the replays already made")
    arguments = options.parse_args()
    planned = runs(arguments.data, 1 if arguments.quick else arguments.seeds)
    if arguments.quick:
        planned = [run for run in planned if run.recipe_name == "adam"][::2]
    store, results = arguments.out / "trajectories", []
    for run in planned:
        path = store / f"{run.name}.json"
        if not (arguments.resume and path.exists()):
            path.write_text(json.dumps(replay(run, store)))
            print(run.name, flush=True)
        results.append(json.loads(path.read_text()))
    summary = summarize(pd.DataFrame(results))
    for rows in filter(None, summary.values()):
        print_table(rows)
    save(arguments.out, "stopping", summary | {"runs": results})


if __name__ == "__main__":
    main()
