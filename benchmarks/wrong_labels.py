"""Finding flipped labels: `worst_rows`, beside sorting the rows by the same model's loss."""

from __future__ import annotations

import warnings
from dataclasses import replace
from statistics import mean

import numpy as np
import torch

from benchmarks import classes
from benchmarks.common import parser, print_table, save
from benchmarks.deep import jobs
from benchmarks.public_tables import CLASS_TABLES

FLIPPED = 0.05


def of_table(name, seed):
    split, recipe = classes.task(name, seed)
    job = jobs.Job(None, lambda: recipe.model(split.x.shape[1], seed), recipe.loss, rate=1e-3)
    return job, (split.x, split.y)


def compare(job, training, seed):
    """The fraction of the flipped rows among as many of the worst."""
    x, y = training
    torch.manual_seed(seed)
    labels = replace(job, wrong_share=FLIPPED).mislabelled(y)
    wrong = (labels != y).nonzero()[:, 0].numpy()
    model, report = job.monitored_fit((x, labels), seed)
    with torch.no_grad():
        losses = job.loss(model.eval()(x), labels, reduction="none")
    ours = [index for index, _ in report.worst_rows(len(wrong))]
    return {
        "worst_rows": np.isin(wrong, ours).mean(),
        "by training loss": np.isin(wrong, losses.topk(len(wrong)).indices).mean(),
    }


def main():
    options = parser(__doc__, tables=False)
    options.add_argument("--seeds", type=int, default=2)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "ntkstop")
    names = [name for name, table in CLASS_TABLES.items() if table.final] + ["MNIST", "long tones"]
    found = []
    for name in names[: 1 if arguments.quick else None]:
        for seed in range(1 if arguments.quick else arguments.seeds):
            job = jobs.FINAL.get(name)
            job, training = (job, job.split(seed)[0]) if job else of_table(name, seed)
            job = replace(job, epochs=2) if arguments.quick else job
            found.append({"task": name} | compare(job, training, seed))
    means = {name: mean(row[name] for row in found) for name in list(found[0])[1:]}
    print_table([*found, {"task": "all"} | means])
    save(arguments.out, "wrong_labels", {"results": found})


if __name__ == "__main__":
    main()
