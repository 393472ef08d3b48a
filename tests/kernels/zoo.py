"""Models that break naive ways of computing a tangent kernel, each with its inputs."""

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.parametrizations import spectral_norm, weight_norm
from torch.utils.checkpoint import checkpoint

ROWS = 11


class Wired(nn.Module):
    def __init__(self, wiring, **parts):
        super().__init__()
        self.wiring = wiring
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.wiring(self, x)


def through(*layers):
    return nn.Sequential(nn.Linear(4, 4), *layers, nn.Linear(4, 1))


def with_head(wiring, **parts):
    return Wired(lambda m, x: m.head(wiring(m, x).tanh()), head=nn.Linear(4, 1), **parts)


def batch_norm():
    model = through(nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(0.5))
    model(3 * torch.randn(20, 4))
    return model


def frozen_and_unused():
    model = with_head(lambda m, x: m.a(x), a=nn.Linear(4, 4), unused=nn.Linear(4, 4))
    model.a.weight.requires_grad_(False)
    return model


def tied():
    model = through(nn.Tanh(), nn.Linear(4, 4), nn.Tanh())
    model[2].weight = model[0].weight
    return model


def aliased():
    convolution = nn.Conv1d(1, 1, 3, padding=1)
    return with_head(lambda m, x: m.b(m.a(x[:, None]).tanh())[:, 0], a=convolution, b=convolution)


def checkpointed(reentrant):
    def wiring(m, x):
        return checkpoint(m.b, m.a(x), use_reentrant=reentrant)

    inner = nn.Sequential(nn.Linear(4, 4), nn.PReLU())
    return with_head(wiring, a=nn.Linear(4, 4), b=inner)


def recurrent(kind):
    return with_head(lambda m, x: m.a(x)[0][:, -1], a=kind(4, 4, batch_first=True))


class Doubling(nn.Linear):
    def forward(self, x):
        return super().forward(2 * x).sin()


def convolutional():
    front = [nn.Conv2d(2, 3, 3, padding=1), nn.BatchNorm2d(3), nn.ReLU(True), nn.MaxPool2d(2)]
    return nn.Sequential(*front, nn.Flatten(), nn.Linear(12, 1))


FLAT, SEQUENCE, IMAGE = (4,), (3, 4), (2, 4, 4)

ZOO = {
    "mlp": (lambda: through(nn.ReLU(), nn.Linear(4, 4, bias=False), nn.GELU()), FLAT),
    "outputs": (lambda: nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)), FLAT),
    "convolution": (convolutional, IMAGE),
    "embedding": (lambda: with_head(lambda m, x: m.a(x[:, 0]), a=nn.Embedding(5, 4, 0)), None),
    "tokens": (lambda: with_head(lambda m, x: m.a(x).sum(1), a=nn.Embedding(5, 4)), None),
    "sparse": (lambda: with_head(lambda m, x: m.a(x), a=nn.EmbeddingBag(5, 4, sparse=True)), None),
    "layer_norm": (lambda: through(nn.LayerNorm(4), nn.Tanh()), FLAT),
    "batch_norm": (batch_norm, FLAT),
    "in_place": (lambda: nn.Sequential(nn.ELU(inplace=True), through(nn.ReLU(True))), FLAT),
    "attention": (
        lambda: with_head(
            lambda m, x: m.a(x).mean(1), a=nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        ),
        SEQUENCE,
    ),
    "gru": (lambda: recurrent(nn.GRU), SEQUENCE),
    "lstm": (lambda: recurrent(nn.LSTM), SEQUENCE),
    "weight_norm": (lambda: through(weight_norm(nn.Linear(4, 4)), nn.Tanh()), FLAT),
    "spectral_norm": (lambda: through(spectral_norm(nn.Linear(4, 4)), nn.Tanh()), FLAT),
    "frozen_and_unused": (frozen_and_unused, FLAT),
    "tied": (tied, FLAT),
    "called_twice": (lambda: with_head(lambda m, x: m.a(m.a(x).tanh()), a=nn.Linear(4, 4)), FLAT),
    "used_outside": (
        lambda: with_head(lambda m, x: F.linear(m.a(x).tanh(), m.a.weight.T), a=nn.Linear(4, 4)),
        FLAT,
    ),
    "rows_reordered": (
        lambda: with_head(lambda m, x: m.a(x.flip(0)).flip(0), a=nn.Linear(4, 4)),
        FLAT,
    ),
    "subclass": (lambda: through(Doubling(4, 4)), FLAT),
    "aliased": (aliased, FLAT),
    "checkpoint": (lambda: checkpointed(False), FLAT),
    "reentrant_checkpoint": (lambda: checkpointed(True), FLAT),
}


def specimen(name):
    make, shape = ZOO[name]
    x = torch.randint(5, (ROWS, 3)) if shape is None else torch.randn(ROWS, *shape).double()
    return make().double(), x
