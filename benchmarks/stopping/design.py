"""Which runs the stopping benchmark makes on tables."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.public_tables import PUBLIC_TABLES
from benchmarks.stopping.recipes import RECIPES, Recipe
from benchmarks.tasks import Task, public_task, table_tasks


@dataclass(frozen=True)
class Run:
    task_name: str
    task: Task
    recipe_name: str
    seed: int

    @property
    def name(self):
        return f"{self.task_name}-{self.recipe_name}-{self.seed}"

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.recipe_name]


def runs(final: bool, seeds: int, folder: Path | None = None) -> list[Run]:
    """Both recipes on each task and seed. Tables from `folder` are never part of the final test."""
    names = [name for name, table in PUBLIC_TABLES.items() if table.final == final]
    tasks = {name: partial(public_task, name) for name in names}
    if folder is not None and not final:
        tasks |= table_tasks(folder)
    return [
        Run(name, task, recipe, len(RECIPES) * repeat + offset)
        for repeat in range(seeds)
        for name, task in tasks.items()
        for offset, recipe in enumerate(RECIPES)
    ]


def remembered(path: Path, work):
    """The result of `work`, which is done only if `path` does not hold it yet."""
    if not path.exists():
        found = json.dumps(work())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(found)
    return json.loads(path.read_text())
