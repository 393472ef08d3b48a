"""Which runs the stopping benchmark makes, and where their trajectories are stored."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import torch

from benchmarks.stopping.recipes import RECIPES
from benchmarks.stopping.record import record
from benchmarks.tasks import Task, blob_images, generated_tasks, table_tasks

# The adaptive rule's constants were chosen on these tasks alone.
TUNING = {
    "airfoil", "concrete", "kin8nm", "protein", "wine_red", "pure_noise", "sparse", "student_t",
}  # fmt: skip


@dataclass(frozen=True)
class Run:
    task_name: str
    task: Task
    recipe_name: str
    seed: int

    @property
    def tuning(self):
        return self.task_name.removesuffix("_large") in TUNING

    @property
    def name(self):
        return f"{self.task_name}-{self.recipe_name}-{self.seed}"

    def trajectory(self, store: Path):
        path = store / f"{self.name}.pt"
        if not path.exists():
            store.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".part")
            recorded = record(RECIPES[self.recipe_name], self.task(self.seed), self.seed)
            torch.save(recorded, unfinished)
            unfinished.rename(path)
        return torch.load(path, mmap=True, weights_only=True)


def runs(folder: Path | None, seeds: int) -> list[Run]:
    """Adam on every task and seed; each other recipe on every task, with the seeds in rotation."""
    tasks = table_tasks(folder, large=True) | generated_tasks()
    planned = [Run("images", blob_images, "cnn", seed) for seed in range(seeds)]
    for index, (name, task) in enumerate(tasks.items()):
        planned += [Run(name, task, "adam", seed) for seed in range(seeds)]
        others = ["deep", "momentum"] + ([] if name.endswith("_large") else ["paper"])
        for offset, recipe in enumerate(others):
            planned.append(Run(name, task, recipe, (index + offset) % seeds))
    return sorted(planned, key=lambda run: run.seed)
