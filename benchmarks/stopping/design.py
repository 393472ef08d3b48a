"""Which runs the stopping benchmark makes."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from pathlib import Path

from benchmarks import simulators
from benchmarks.public_tables import PUBLIC_TABLES, SERIES, WIDE_TABLES
from benchmarks.stopping.recipes import RECIPES, Recipe
from benchmarks.tasks import (
    IDLE_INPUTS,
    WIDE_ROWS,
    Task,
    public_task,
    series_task,
    sparse_bits,
    table_tasks,
)

KINDS = ("tables", "few rows", "many inputs", "little noise", "time series")
FEW_ROWS = (100, 200, 400)


@dataclass(frozen=True)
class Run:
    kind: str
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


def tasks(kind: str, final: bool, folder: Path | None = None) -> dict[str, Task]:
    """Tables from `folder` are never part of the final test."""
    names, wide = (
        [name for name, table in tables.items() if table.final == final]
        for tables in (PUBLIC_TABLES, WIDE_TABLES)
    )
    if kind == "tables":
        found = {name: partial(public_task, name) for name in names}
        return found if final or folder is None else found | table_tasks(folder)
    if kind == "few rows":
        cuts = zip(names, cycle(FEW_ROWS))
        return {f"{name}_{rows}": partial(public_task, name, rows=rows) for name, rows in cuts}
    if kind == "many inputs":
        cut = partial(public_task, rows=WIDE_ROWS)
        found = {name: partial(cut, name) for name in wide}
        found |= {f"{name}_idle": partial(cut, name, idle_inputs=IDLE_INPUTS) for name in names}
        return found if final else found | {"sparse_bits": sparse_bits}
    if kind == "time series":
        return {name: partial(series_task, name) for name in SERIES if final}
    functions = [f for f in simulators.RANGES if (f in simulators.FINAL) == final]
    return {function.__name__: partial(simulators.simulated, function) for function in functions}


def runs(final: bool, seeds: int = 1, folder: Path | None = None, kinds=KINDS) -> list[Run]:
    """Every recipe on each task, each with a draw of the rows of its own."""
    return [
        Run(kind, name, task, recipe, len(RECIPES) * repeat + offset)
        for kind in kinds
        for repeat in range(seeds)
        for name, task in tasks(kind, final, folder).items()
        for offset, recipe in enumerate(RECIPES)
    ]


def remembered(path: Path, work):
    """The result of `work`, which is done only if `path` does not hold it yet."""
    if not path.exists():
        found = json.dumps(work())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(found)
    return json.loads(path.read_text())
