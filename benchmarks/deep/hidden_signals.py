"""Signals that the first kernel hardly sees."""

from __future__ import annotations

from functools import partial

import torch

from benchmarks.deep.jobs import Job, binary, mlp, squared

ROWS = 3000


def product(inputs, noise=0.3):
    x = torch.randn(ROWS, inputs)
    return x, x[:, 0] * x[:, 1] + noise * torch.randn(ROWS)


def wave(inputs, frequency, trend=0.0):
    """A fast wave in one input, on a trend that the kernel does see."""
    x = torch.randn(ROWS, inputs)
    return x, (frequency * x[:, 0]).sin() + trend * x[:, 1] + 0.2 * torch.randn(ROWS)


def signs_of_a_wave(inputs, frequency, trend):
    x, y = wave(inputs, frequency, trend)
    return x, (y > 0).float()


def parity(inputs, order, wrong_share=0.05):
    x = torch.randn(ROWS, inputs).sign()
    return x, ((x[:, :order].prod(1) > 0) ^ (torch.rand(ROWS) < wrong_share)).float()


def _job(rows, inputs, *arguments, loss=squared, training_rows=1000):
    rows = partial(rows, inputs, *arguments)
    return Job(rows, partial(mlp, inputs, 1), loss, training_rows, epochs=120)


TUNING = {
    "product among 50": _job(product, 50),
    "wave among 5": _job(wave, 5, 4.0),
    "wave on a trend": _job(wave, 4, 5.0, 1.0),
    "parity of 3 among 20": _job(parity, 20, 3, loss=binary),
    "fast wave on a trend": _job(wave, 3, 6.0, 0.7),
    "parity of 4 among 14": _job(parity, 14, 4, loss=binary),
    "signs of a wave on a trend": _job(signs_of_a_wave, 3, 5.0, 1.0, loss=binary),
}
FINAL = {
    "product among 40": _job(product, 40, 0.5, training_rows=800),
    "wave among 6": _job(wave, 6, 3.5, training_rows=1200),
    "wave on a slope": _job(wave, 3, 5.5, 0.8, training_rows=1100),
    "parity of 4 among 13": _job(parity, 13, 4, 0.08, loss=binary, training_rows=1100),
}
