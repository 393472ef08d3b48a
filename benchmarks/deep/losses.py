"""Losses that have no name in the report, or unusual weights. All are tuning tasks."""

from __future__ import annotations

from functools import partial

import torch
from torch import distributions, nn
from torch.nn import functional as F

from benchmarks.deep.jobs import Job, mlp

ROWS = 2100


def _logits(count):
    x = torch.randn(ROWS, 6)
    hidden = torch.cat([x, (1.5 * x[:, :2]).sin(), x[:, 2:3] * x[:, 3:4]], 1)
    return x, 2 * hidden @ torch.randn(9, count) / 3


def classes(offsets=(0.0,) * 5):
    x, logits = _logits(len(offsets))
    return x, distributions.Categorical(logits=logits + torch.tensor(offsets)).sample()


def values():
    x, logits = _logits(1)
    return x, logits[:, 0] + 0.7 * torch.randn(ROWS)


def claims():
    """Counts, of which about half are zero for another reason."""
    x, logits = _logits(2)
    return x, torch.poisson((logits[:, 0] / 3 + 1).exp()) * torch.bernoulli(logits[:, 1].sigmoid())


def lifetimes():
    x, log_hazards = _logits(1)
    return x, torch.empty(ROWS).exponential_() / log_hazards[:, 0].exp()


def preferences():
    """Pairs of rows, the preferred one first."""
    x, rewards = values()
    pairs = torch.stack([x, x.roll(1, 0)], 1)
    pairs = torch.where((rewards > rewards.roll(1))[:, None, None], pairs, pairs.flip(1))
    return pairs, torch.zeros(ROWS)


def frames():
    labels = torch.randint(1, 6, (ROWS, 4))
    return torch.randn(6, 8)[labels].repeat_interleave(3, 1) + 1.5 * torch.randn(
        ROWS, 12, 8
    ), labels


class CosineHead(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = mlp(6, 16)
        self.centres = nn.Parameter(torch.randn(5, 16))

    def forward(self, x):
        return F.linear(F.normalize(self.body(x)), F.normalize(self.centres))


def additive_margin(cosines, y):
    return F.cross_entropy(30 * (cosines - 0.35 * F.one_hot(y, 5)), y)


def angular_margin(cosines, y):
    angles = cosines.clamp(-0.999, 0.999).acos()
    return F.cross_entropy(20 * (angles + 0.3 * F.one_hot(y, 5)).cos(), y)


def weighted(f, y):
    return F.cross_entropy(f, y, torch.tensor([1.0, 3.0, 10.0, 20.0]))


def focal(f, y):
    each = F.cross_entropy(f, y, reduction="none")
    return ((1 - (-each).exp()) ** 2 * each).mean()


def quantile(f, y):
    return torch.maximum(0.8 * (y - f[:, 0]), 0.2 * (f[:, 0] - y)).mean()


def mixture(f, y):
    share, mean, log_spread = f.chunk(3, 1)
    densities = distributions.Normal(mean, log_spread.exp()).log_prob(y[:, None])
    return -(share.log_softmax(1) + densities).logsumexp(1).mean()


def tweedie(f, y):
    """The deviance for the power 1.5."""
    root = (f[:, 0] / 2).exp()
    return 4 * (y / root + root - 2 * y.sqrt()).mean()


def tweedie_in_two_terms(f, y):
    """The same, with y as the weight of one exponential among two."""
    return 4 * (y * (-f[:, 0] / 2).exp() + (f[:, 0] / 2).exp() - 2 * y.sqrt()).mean()


def zero_inflated(f, y):
    gate, log_rate = f.unbind(1)
    count = F.logsigmoid(gate) + distributions.Poisson(log_rate.exp()).log_prob(y)
    return -torch.where(y == 0, torch.logaddexp(F.logsigmoid(-gate), count), count).mean()


def partial_likelihood(f, times):
    """Cox's, shifted so that equal hazards give one in a batch of any size."""
    f = f[times.argsort(descending=True), 0]
    return (f.logcumsumexp(0) - f - torch.arange(1, len(f) + 1).log()).mean() + 1


def pairwise(rewards, _):
    return -F.logsigmoid(rewards[:, 0] - rewards[:, 1]).mean()


def connectionist(f, y):
    return F.ctc_loss(f.log_softmax(2).transpose(0, 1), y, [12] * len(y), [4] * len(y))


def _job(rows, network, loss):
    return Job(rows, network, loss, 600, epochs=80)


TUNING = {
    "class weights": _job(partial(classes, (3.0, 1.0, -1.0, -2.0)), partial(mlp, 6, 4), weighted),
    "margin head": _job(classes, CosineHead, additive_margin),
    "angular margin": _job(classes, CosineHead, angular_margin),
    "focal": _job(classes, partial(mlp, 6, 5), focal),
    "quantile": _job(values, partial(mlp, 6, 1), quantile),
    "mixture density": _job(values, partial(mlp, 6, 9), mixture),
    "Tweedie": _job(claims, partial(mlp, 6, 1), tweedie),
    "Tweedie, in two terms": _job(claims, partial(mlp, 6, 1), tweedie_in_two_terms),
    "zero-inflated": _job(claims, partial(mlp, 6, 2), zero_inflated),
    "Cox": _job(lifetimes, partial(mlp, 6, 1), partial_likelihood),
    "pairwise rewards": _job(preferences, partial(mlp, 6, 1), pairwise),
    "CTC": _job(frames, partial(mlp, 8, 6), connectionist),
}
