"""rule="paper" over a training run: one kernel, and t is the step count."""

from __future__ import annotations

import math
from typing import Any

import torch

from ntkstop.monitor import doubts
from ntkstop.monitor.judge import Judge, Settings, Verdict, read_check
from ntkstop.monitor.sample import Sample
from ntkstop.spectral.criterion import Criterion
from ntkstop.spectral.rules import RULES, PaperRule
from ntkstop.spectral.stopping import Solver, gram_problem

_REFUSAL = "rule='paper' needs plain full-batch gradient descent, and this run has {}. {}"
_REMEDY = "Use rule='adaptive'."


def _learning_rate(settings: Settings, parameters: list[Any]) -> float:
    optimizer = settings.optimizer
    if optimizer is None:
        raise ValueError("rule='paper' needs the learning rate. Pass your SGD as optimizer=.")
    if not isinstance(optimizer, torch.optim.SGD):
        raise ValueError(_REFUSAL.format(type(optimizer).__name__, _REMEDY))
    groups = optimizer.param_groups
    rates = {float(group["lr"]) for group in groups}
    trained = {parameter for group in groups for parameter in group["params"]}
    departures = {
        "mini-batches": not settings.full_batch,
        "several learning rates": len(rates) > 1,
        "a learning rate of zero": 0.0 in rates,
        "trainable parameters outside the optimizer": not trained.issuperset(parameters),
    } | {name: any(g[name] for g in groups) for name in ("momentum", "weight_decay", "maximize")}
    if found := [name for name, present in departures.items() if present]:
        raise ValueError(_REFUSAL.format(" and ".join(found), _REMEDY))
    return rates.pop()


class PaperJudge(Judge):
    default_rows = 4000
    residuals = ("kernel", "network")
    needs_plain_descent = True

    def __init__(self, sample: Sample, settings: Settings) -> None:
        super().__init__(sample, settings)
        if sample.y.shape[1] != 1:
            raise ValueError(f"rule='paper' takes one output, not {sample.y.shape[1]}. {_REMEDY}")
        self.rate = _learning_rate(settings, sample.probe.parameters)
        self._build()

    @staticmethod
    def require_rows(rows: int, limit: int) -> None:
        if rows > limit:
            raise ValueError(
                f"rule='paper' decomposes the kernel of all {rows:,} training rows, and max_rows "
                f"is {limit:,}. Raise max_rows, or use rule='adaptive', which takes a sample."
            )

    def _build(self) -> None:
        sample, settings = self.sample, self.settings
        self.anchor = sample.weights()
        self.problem, self.spectrum = gram_problem(sample.gram(exact=True), sample.residual())
        # The paper's update has no factor 2, and the gradient of the squared error has.
        solver = Solver(RULES["paper"], step_size=2 * self.rate, c=settings.c)
        self.criterion: Criterion = solver.criterion(self.problem, settings.noise_variance)
        self.noise_variance = self.criterion.noise_variance.tolist()
        self._collapsed = not settings.noise_variance and bool(self.problem.noise.collapsed.any())

    def judge(self, step: int) -> Verdict:
        criterion, residual = self.criterion, self.sample.residual()
        if _learning_rate(self.settings, self.sample.probe.parameters) != self.rate:
            raise ValueError(_REFUSAL.format("a learning rate that changes", _REMEDY))
        time = criterion.noise_variance.new_full((), min(step, criterion.rows))
        if self.settings.residual == "kernel":
            energy = criterion.energy_after(time)
        else:
            energy = criterion.energy(self.spectrum.vectors.T @ residual)
        count = 1 + int(math.log(max(1, criterion.rows / step)))
        scales = PaperRule.scales(time, criterion.rows)[:count]
        ratios = criterion.tests(scales) @ energy
        summary = [ratios.max(), residual.square().mean(), criterion.dimension(time)]
        check = read_check(step, summary, self.noise_variance, scales, ratios)
        capped = "cap" if step >= criterion.rows else "running"
        return Verdict(check, "criterion" if check.ratio <= 1 else capped)

    def doubts(self) -> list[str]:
        large_step = self.criterion.step_size * self.problem.kappa_squared >= 1
        return [doubts.COLLAPSED] * self._collapsed + [doubts.LARGE_STEP] * large_step

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        self._build()
