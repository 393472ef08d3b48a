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
    recorded_with: tuple[int, ...]  # the seeds that are trained in one pass, this one among them

    @property
    def tuning(self):
        return self.task_name.removesuffix("_large") in TUNING

    @property
    def name(self):
        return f"{self.task_name}-{self.recipe_name}-{self.seed}"

    def _path(self, store: Path, seed: int):
        return store / f"{self.task_name}-{self.recipe_name}-{seed}.pt"

    def trajectory(self, store: Path):
        if not self._path(store, self.seed).exists():
            store.mkdir(parents=True, exist_ok=True)
            seeds = self.recorded_with
            recorded = record(RECIPES[self.recipe_name], list(map(self.task, seeds)), seeds)
            for seed, trajectory in zip(seeds, recorded, strict=True):
                unfinished = self._path(store, seed).with_suffix(".part")
                torch.save(trajectory, unfinished)
                unfinished.rename(self._path(store, seed))
        return torch.load(self._path(store, self.seed), mmap=True, weights_only=True)


def runs(folder: Path | None, seeds: int) -> list[Run]:
    """Adam on every task and seed; each other recipe on every task, with the seeds in rotation."""
    tasks = table_tasks(folder, large=True) | generated_tasks()
    every = tuple(range(seeds))
    planned = [Run("images", blob_images, "cnn", seed, (seed,)) for seed in every]
    for index, (name, task) in enumerate(tasks.items()):
        planned += [Run(name, task, "adam", seed, every) for seed in every]
        others = ["deep", "momentum"] + ([] if name.endswith("_large") else ["paper"])
        for offset, recipe in enumerate(others):
            seed = (index + offset) % seeds
            planned.append(Run(name, task, recipe, seed, (seed,)))
    return planned
