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


def fourier():
    def wiring(m, x):
        modes = torch.einsum("rim,iom->rom", torch.fft.rfft(m.a(x))[..., :2], m.w[..., :2])
        return torch.fft.irfft(modes * m.gain, 4).tanh().sum(1)

    w, gain = (nn.Parameter(torch.randn(*s, dtype=torch.cdouble)) for s in [(3, 2, 3), (2,)])
    return with_head(wiring, a=nn.Linear(4, 4), w=w, gain=gain)


def ragged():
    """Rows with different numbers of nodes, interleaved."""

    def wiring(m, x):
        position, row = (x[..., 0] > -0.5).T.nonzero().T
        nodes = m.norm(m.a(x[row, position]).tanh())
        return x.new_zeros(len(x), 4).index_add(0, row, m.a(nodes))

    return with_head(wiring, a=nn.Linear(4, 4), norm=nn.LayerNorm(4))


def positions():
    def wiring(m, x):
        tokens = m.a(x) + m.place(torch.arange(3, device=x.device)[None]) * m.scale.exp()
        tokens = torch.cat([m.first.expand(len(x), 1, 4), tokens, m.last.repeat(len(x), 1, 1)], 1)
        return m.attend(tokens, x, x)[0].tanh().mean(1) / m.scale

    free = {name: nn.Parameter(torch.randn(4)) for name in ("first", "last", "scale")}
    attend = nn.MultiheadAttention(4, 2, batch_first=True)
    return with_head(wiring, a=nn.Linear(4, 4), place=nn.Embedding(5, 4), attend=attend, **free)


def convolutions():
    return nn.Sequential(
        nn.Conv2d(2, 4, (3, 2), stride=(2, 1), padding=2, dilation=(1, 2), groups=2),
        nn.GroupNorm(2, 4),
        nn.PReLU(4),
        nn.ConvTranspose2d(4, 2, 3, stride=2, padding=1, output_padding=1),
        nn.InstanceNorm2d(2, affine=True),
        weight_norm(nn.Conv2d(2, 3, 3, padding="same", padding_mode="circular")),
        nn.Tanh(),
        nn.Flatten(2),
        nn.Conv1d(3, 1, 5, stride=4),
        nn.AdaptiveAvgPool1d(1),
    )


def low_rank():
    def wiring(m, x):
        return ((m.up @ m.down) @ x.T).T.tanh() * (x @ m.down[0])[:, None]

    return with_head(
        wiring, up=nn.Parameter(torch.randn(4, 2)), down=nn.Parameter(torch.randn(2, 4))
    )


def rearranged():
    """Weights that reach their product through transposes, views and `einsum`."""

    def wiring(m, x):
        x = (x @ m.a.T).tanh() @ m.b.transpose(-1, -2)
        x = torch.einsum("ri,oi->ro", x.tanh(), m.a[:, :]).tanh() @ m.heads.flatten(0, 1)
        x = x.tanh() @ m.cube.permute(-1, 0, 1).reshape(4, 4) @ m.b.view(6, 4).T
        return x.tanh() @ m.a + m.table.T[None].sum(-1) * x[:, :1]

    shapes = {"a": (6, 4), "b": (4, 6), "heads": (2, 3, 4), "cube": (2, 2, 4), "table": (3, 4)}
    weights = {name: nn.Parameter(torch.randn(shape) / 2) for name, shape in shapes.items()}
    return with_head(wiring, **weights)


def forces():
    def wiring(m, x):
        x = x.requires_grad_()
        return torch.autograd.grad(m.energy(x).sum(), x, create_graph=True)[0]

    return with_head(wiring, energy=through(nn.Tanh()))


def wide_on_few_tokens():
    layers = [nn.Linear(4, 40), nn.Tanh(), weight_norm(nn.Linear(40, 40)), nn.RMSNorm(40)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(120, 1))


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
    "fourier": (fourier, SEQUENCE),
    "ragged": (ragged, SEQUENCE),
    "positions": (positions, SEQUENCE),
    "convolutions": (convolutions, IMAGE),
    "low_rank": (low_rank, FLAT),
    "rearranged": (rearranged, FLAT),
    "forces": (forces, FLAT),
    "few_tokens": (wide_on_few_tokens, SEQUENCE),
    "vocabulary": (lambda: with_head(lambda m, x: m.a(x).sum(1), a=nn.Embedding(50, 4)), None),
    "checkpoint": (lambda: checkpointed(False), FLAT),
    "reentrant_checkpoint": (lambda: checkpointed(True), FLAT),
}


def specimen(name):
    make, shape = ZOO[name]
    x = torch.randint(5, (ROWS, 3)) if shape is None else torch.randn(ROWS, *shape).double()
    return make().double(), x
