"""rule="paper" over a training run: one kernel, and t is the step count."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ntkstop import doubts
from ntkstop.monitor.errors import LeftOut, estimated_mse
from ntkstop.monitor.fit import KernelFit
from ntkstop.monitor.judge import Judge, Settings, Verdict, numbers_of
from ntkstop.monitor.report import Check
from ntkstop.monitor.spectra import Decomposed, exact_gram
from ntkstop.residuals.grid import on_host
from ntkstop.residuals.observations import Observations
from ntkstop.spectral.rules import RULES, PaperRule
from ntkstop.spectral.spectrum import require_eigh_memory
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

    def __init__(
        self,
        observations: Observations,
        settings: Settings,
        step: int,
        state: dict[str, Any] | None,
    ) -> None:
        super().__init__(observations, settings, step, state)
        entries = observations.entries
        if entries.output_count != 1:
            raise ValueError(
                f"rule='paper' takes one output, not {entries.output_count}. {_REMEDY}"
            )
        if not observations.has_all_rows:
            raise ValueError(
                "rule='paper' decomposes the kernel of all training rows, and there are more than "
                f"max_rows ({self.default_rows:,} by default). Raise max_rows, or use 'adaptive'."
            )
        self._rate = _learning_rate(settings, observations.parameters)
        require_eigh_memory(len(entries), observations.device, "Use rule='adaptive'")
        roots = np.sqrt(entries.weights)
        self._roots, residual = observations.tensor(roots), observations.residual()
        gram = exact_gram(observations)
        scale = self._roots.to(gram.dtype).to(gram.device)
        gram.mul_(scale[:, None]).mul_(scale)
        self._problem, self._spectrum = gram_problem(gram, (self._roots * residual)[:, None])
        # The paper's update has no factor 2, and the gradient of the squared error has.
        solver = Solver(RULES["paper"], step_size=2 * self._rate, c=settings.c)
        self._criterion = solver.criterion(self._problem, settings.noise_variance)
        self.noise_variance = self._criterion.noise_variance.tolist()
        every = torch.arange(len(entries), device=residual.device)
        self._fit = KernelFit(
            observations, Decomposed(self._spectrum, every, every), roots, [on_host(residual)]
        )
        self.left_out = self._fit.left_out
        settings.on_kernel()

    def check(self, step: int) -> Check:
        criterion, residual = self._criterion, self._roots * self.observations.residual()
        time = criterion.noise_variance.new_full((), min(max(1, step), criterion.rows))
        if self.settings.residual == "kernel":
            energy = criterion.energy_after(time)
        else:
            energy = criterion.energy(self._spectrum.coefficients(residual[:, None]))
        count = 1 + int(math.log(max(1, criterion.rows / max(1, step))))
        scales = PaperRule.scales(time, criterion.rows)[:count]
        parts = (
            residual.square().mean(),
            criterion.dimension(time),
            criterion.tests(scales) @ energy,
        )
        mse, dimension, *curves = numbers_of(*parts, scales)
        ratios, shown = tuple(curves[:count]), tuple(curves[count:])
        estimate = estimated_mse(self._fit.curve, self._fit.curve, mse)
        return Check(
            step, max(ratios), mse, self.noise_variance[0], dimension, shown, ratios, estimate
        )

    def judge(self, step: int, may_stop: bool) -> Verdict:
        if _learning_rate(self.settings, self.observations.parameters) != self._rate:
            raise ValueError(_REFUSAL.format("a learning rate that changes", _REMEDY))
        own = self.check(step)
        check = self.observations.team.agreed(lambda: own)
        capped = "cap" if step >= self._criterion.rows else "running"
        return Verdict(check, "criterion" if check.ratio <= 1 else capped)

    def final_estimate(self, step: int) -> tuple[float | None, LeftOut]:
        return self.check(step).estimated_mse, self.left_out

    def doubts(self) -> list[str]:
        collapsed = self._fit.collapsed and not self.settings.noise_variance
        large_step = self._criterion.step_size * self._problem.kappa_squared >= 1
        return [doubts.COLLAPSED] * collapsed + [doubts.LARGE_STEP] * large_step

    def state(self) -> dict[str, Any]:
        return {}
