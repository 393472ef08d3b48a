"""The jobs that are no tables: their rows, networks and losses, and which are the final test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn
from torch.nn import functional as F
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

from benchmarks.deep import data
from ntkstop import NTKMonitor

TEST_ROWS, BATCH_ROWS = 1500, 32


def mlp(inputs, outputs, width=128):
    hidden = [nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def cnn(outputs=10, side=12, norm=False, dropout=0.0):
    def block(inputs, channels):
        convolution = nn.Conv2d(inputs, channels, 3, 2, 1)
        return [convolution, *[nn.BatchNorm2d(channels)] * norm, nn.ReLU()]

    head = [nn.Linear(32 * (-(-side // 4)) ** 2, 64), nn.ReLU(), nn.Linear(64, outputs)]
    if dropout:
        head = [nn.Dropout(dropout), *head[:2], nn.Dropout(dropout), head[2]]
    return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), *head)


def signal_cnn(outputs):
    layers = [nn.Conv1d(1, 24, 7, padding=3), nn.ReLU(), nn.Conv1d(24, 32, 5, 2, 2), nn.ReLU()]
    layers += [nn.Conv1d(32, 32, 5, 2, 2), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(32, outputs))


def segmenter(channels=12, outputs=1):
    layers = [nn.Conv2d(1, channels, 3, padding=1), nn.ReLU()]
    layers += [nn.Conv2d(channels, channels, 3, padding=2, dilation=2), nn.ReLU()]
    layers += [nn.Conv2d(channels, channels, 3, padding=1), nn.ReLU()]
    return nn.Sequential(*layers, nn.Conv2d(channels, outputs, 1))


class Recurrent(nn.Module):
    def __init__(self, width=64):
        super().__init__()
        self.embedding = nn.Embedding(len(data.ALPHABET), 16)
        self.cell = nn.GRU(16, width, batch_first=True)
        self.head = nn.Linear(width, len(data.ALPHABET))

    def forward(self, x):
        return self.head(self.cell(self.embedding(x))[0])


class Causal(nn.Module):
    """A transformer of one layer."""

    def __init__(self, width=48, length=24):
        super().__init__()
        self.embedding = nn.Embedding(len(data.ALPHABET), width)
        self.places = nn.Parameter(0.1 * torch.randn(length, width))
        self.layer = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True)
        self.head = nn.Linear(width, len(data.ALPHABET))

    def forward(self, x):
        mask = nn.Transformer.generate_square_subsequent_mask(x.shape[1])
        return self.head(self.layer(self.embedding(x) + self.places, mask, is_causal=True))


def learned_features(rows, pretraining_rows):
    """What a CNN that was trained on some of the rows makes of the others."""
    x, y = rows()
    model = cnn(side=x.shape[-1])
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for batch in torch.randint(pretraining_rows, (150, BATCH_ROWS)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
    return model[:-3](x[pretraining_rows:]).detach(), y[pretraining_rows:]


def one_against_the_rest(rows, digit):
    """Half of that digit's rows are dropped, which leaves it one row in twenty."""
    x, y = rows()
    kept = (y != digit) | (torch.rand(len(y)) < 0.5)
    return x[kept], (y[kept] == digit).float()


def shifted(x, most=2):
    """Each picture moved by up to `most` pixels."""
    side = x.shape[-1]
    rows, columns = torch.randint(2 * most + 1, (2, len(x), 1)) + torch.arange(side)
    each = torch.arange(len(x))[:, None, None]
    return F.pad(x, (most,) * 4)[each, 0, rows[:, :, None], columns[:, None]][:, None]


def next_character(f, y):
    return F.cross_entropy(f.flatten(0, 1), y.flatten())


def dice(f, y):
    p = f.sigmoid()
    return 1 - ((2 * (p * y).sum((1, 2, 3)) + 1) / ((p + y).sum((1, 2, 3)) + 1)).mean()


def binary(f, y):
    return F.binary_cross_entropy_with_logits(f[:, 0], y)


def squared(f, y):
    return F.mse_loss(f[:, 0], y)


def constant(optimizer, steps):
    return lr_scheduler.LambdaLR(optimizer, lambda _: 1.0)


def in_steps(optimizer, steps):
    return lr_scheduler.StepLR(optimizer, steps // 3 + 1, 0.2)


def one_cycle(optimizer, steps):
    return lr_scheduler.OneCycleLR(optimizer, 3 * optimizer.defaults["lr"], steps)


def restarts(optimizer, steps):
    return lr_scheduler.CosineAnnealingWarmRestarts(optimizer, steps // 5 + 1)


@dataclass(frozen=True)
class Job:
    rows: Callable
    network: Callable
    loss: Callable = F.cross_entropy
    training_rows: int = 1000
    augmented: bool = False
    wrong_share: float = 0.0
    rate: float = 2e-3
    epochs: int = 150
    schedule: Callable = constant

    def split(self, seed):
        """The training rows, with any wrong labels, and the test rows, without."""
        torch.manual_seed(seed)
        x, y = self.rows()
        count, test = self.training_rows, slice(self.training_rows, self.training_rows + TEST_ROWS)
        return (x[:count], self.mislabelled(y[:count])), (x[test], y[test])

    def mislabelled(self, y):
        labels = y.clone()
        wrong = torch.rand(len(y)) < self.wrong_share
        if wrong.any():
            classes = int(y.max()) + 1
            labels[wrong] = (labels[wrong] + torch.randint(1, classes, (wrong.sum(),))) % classes
        return labels

    def loader(self, x, y):
        def collate(rows):
            return shifted(x[rows]) if self.augmented else x[rows], y[rows]

        return DataLoader(range(len(x)), BATCH_ROWS, shuffle=True, collate_fn=collate)

    def model(self, seed):
        torch.manual_seed(seed)
        return self.network()

    def step(self, model, batch):
        return self.loss(model(batch[0]), batch[1])

    def train(self, model, loader):
        """Train for the whole budget. After each step, yield whether it ended an epoch."""
        torch.set_flush_denormal(True)
        is_real = not any(parameter.is_complex() for parameter in model.parameters())
        optimizer = torch.optim.Adam(model.parameters(), self.rate, fused=is_real)
        schedule = self.schedule(optimizer, self.epochs * len(loader))
        for _ in range(self.epochs):
            for count, batch in enumerate(loader, 1):
                optimizer.zero_grad()
                self.step(model, batch).backward()
                optimizer.step()
                schedule.step()
                yield count == len(loader)

    def monitored_fit(self, training, seed):
        """The model and the report, with default arguments."""
        model = self.model(seed)
        loader = self.loader(*training)
        monitor = NTKMonitor.from_loss(model, loader, self.step, verbose=False)
        for _ in self.train(model, loader):
            if monitor.step():
                break
        monitor.finish()
        return model, monitor.report

    @torch.no_grad()
    def scores(self, model, x, y):
        """The loss, and the error rate of rows, characters or pixels, if they are classified."""
        with torch.random.fork_rng():
            torch.manual_seed(0)  # a model may draw
            f = model.eval()(x)
        if self.loss in (binary, dice, F.binary_cross_entropy_with_logits):
            guess = f.view(y.shape) > 0
        elif self.loss in (F.cross_entropy, next_character):
            guess = f.argmax(1 if self.loss is F.cross_entropy else -1)
        else:
            return self.loss(f, y).item(), float("nan")
        return self.loss(f, y).item(), (guess != y).float().mean().item()


_SHAPES = partial(cnn, 5, 16, norm=True)
_MNIST = partial(cnn, side=14)

TUNING = {
    "digits": Job(data.digits, cnn, training_rows=600),
    "digits, augmented": Job(data.digits, cnn, training_rows=600, augmented=True),
    "digits, wrong labels": Job(data.digits, cnn, training_rows=600, wrong_share=0.2),
    "digits, both": Job(data.digits, cnn, training_rows=600, augmented=True, wrong_share=0.2),
    "shapes": Job(data.shapes, _SHAPES, epochs=80),
    "shapes, augmented": Job(data.shapes, _SHAPES, augmented=True, epochs=120),
    "templates": Job(data.templates, partial(signal_cnn, 10), rate=3e-3),
    "titles": Job(data.titles, Recurrent, next_character, 800, rate=3e-3, epochs=80),
    "shape masks": Job(data.shape_masks, segmenter, dice, 160, rate=3e-3),
    "digits, probe": Job(
        partial(learned_features, data.digits, 300), partial(nn.Linear, 288, 10), training_rows=600
    ),
    "digits, rare": Job(
        partial(one_against_the_rest, data.digits, 8), partial(cnn, 1), binary, 800
    ),
    "digits, dropout, steps": Job(
        data.digits, partial(cnn, dropout=0.3), training_rows=600, epochs=90, schedule=in_steps
    ),
    "shapes, one cycle": Job(data.shapes, _SHAPES, epochs=40, schedule=one_cycle),
    "templates, restarts": Job(
        data.templates, partial(signal_cnn, 10), rate=3e-3, epochs=100, schedule=restarts
    ),
    "shape sizes": Job(data.shape_sizes, partial(cnn, 1, 16), squared, epochs=80),
    "MNIST masks": Job(data.mnist_masks, segmenter, dice, 200, rate=3e-3),
    "tones": Job(data.tones, partial(signal_cnn, 8), rate=3e-3),
    "MNIST, rare nine": Job(
        partial(one_against_the_rest, data.mnist, 9), partial(cnn, 1, 14), binary
    ),
    "MNIST, rare five": Job(
        partial(one_against_the_rest, data.mnist, 5), partial(cnn, 1, 14), binary
    ),
}

# Fixed before any run. They chose nothing in the rule.
FINAL = {
    "MNIST": Job(data.mnist, _MNIST),
    "MNIST, augmented": Job(data.mnist, _MNIST, augmented=True),
    "MNIST, wrong labels": Job(data.mnist, _MNIST, wrong_share=0.2),
    "MNIST, both": Job(data.mnist, _MNIST, augmented=True, wrong_share=0.2),
    "long tones": Job(partial(data.tones, 96), partial(signal_cnn, 8), rate=3e-3),
    "reviews": Job(data.reviews, Causal, next_character, rate=3e-3, epochs=100),
    "MNIST outlines": Job(data.mnist_outlines, partial(segmenter, 16), dice, 150, rate=3e-3),
    "MNIST, probe": Job(partial(learned_features, data.mnist, 1000), partial(nn.Linear, 512, 10)),
    "MNIST, rare three": Job(
        partial(one_against_the_rest, data.mnist, 3), partial(cnn, 1, 14), binary
    ),
    "MNIST, dropout, steps": Job(
        data.mnist, partial(_MNIST, dropout=0.3), epochs=90, schedule=in_steps
    ),
    "MNIST, batch norm, one cycle": Job(
        data.mnist, partial(_MNIST, norm=True), epochs=40, schedule=one_cycle
    ),
    "tones, restarts": Job(
        data.tones, partial(signal_cnn, 8), rate=3e-3, epochs=100, schedule=restarts
    ),
    "MNIST angles": Job(data.mnist_angles, partial(cnn, 1, 14), squared),
}
