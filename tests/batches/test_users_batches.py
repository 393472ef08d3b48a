"""The run that the user really has: their loader, its workers, its sampler, a loss that changes."""

import os
import random
import signal
import sys
import tracemalloc

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils import data

from ntkstop import NTKEarlyStopping, NTKMonitor
from ntkstop.batches import source as batches
from ntkstop.batches.loaders import iterable_source
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime import interrupts
from ntkstop.runtime.isolation import measuring
from tests.data import mlp, regression
from tests.front_ends.kit import FRONT_ENDS, Job, mse
from tests.project import Custom, Regressor, X, Y, fit, loader, same_weights


def step(net, batch):
    return mse(net(batch[0]), batch[1])


def first_check(rows, loss=step, net=None):
    monitor = NTKMonitor.from_loss(mlp() if net is None else net, rows, loss, check_every=1)
    monitor.step()
    return monitor.report.history[0]


def figures(check):
    return pytest.approx((check.ratio, check.training_mse, check.noise_variance), rel=1e-3)


class OpenedByWorkers(data.Dataset):
    shift = None

    def __init__(self):
        self.owner = os.getpid()

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        assert os.getpid() != self.owner, "the main process would open the file"
        return X[row], Y[row] + self.shift


def open_in_worker(_):
    data.get_worker_info().dataset.shift = 1.0


@pytest.mark.parametrize("front_end", FRONT_ENDS, ids=lambda run: run.__name__)
def test_only_workers_read_the_rows_and_after_their_set_up(front_end):
    job = Job(mlp(), X, Y + 1, epochs=1, rows=OpenedByWorkers())
    job.loader_options = {"num_workers": 2, "worker_init_fn": open_in_worker}
    report = front_end(job, check_every=4).report
    expected = mse(job.net(X), Y + 1).item()
    assert report.history[-1].training_mse == pytest.approx(expected, rel=1e-4)


class Shaken(data.Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return X[row] + torch.randn(3) + random.random(), os.getpid()


@pytest.mark.parametrize("workers", [0, 2])
def test_rows_past_the_cache_are_read_in_parallel_and_with_the_same_draws(workers, monkeypatch):
    monkeypatch.setattr(batches, "CACHE_BYTES", 0)
    source = iterable_source(data.DataLoader(Shaken(), 20, num_workers=workers), 1000, 0)
    read = batches.Batches(source, 0)
    first, second = ([read.stored(number) for number in range(6)] for _ in range(2))
    assert all(torch.equal(a[0], b[0]) for a, b in zip(first, second, strict=True))
    assert torch.equal(read.stored(3)[0], first[3][0])
    assert len({int(batch[1][0]) for batch in first[1:]}) == max(1, workers)


def test_a_subclass_of_the_loader_that_works_on_its_batches():
    class Doubling(data.DataLoader):
        def __iter__(self):
            for x, y in super().__iter__():
                yield x, 2 * y

    found = first_check(Doubling(data.TensorDataset(X, Y), 30))
    assert figures(found).expected == figures(first_check(loader(X, 2 * Y, 30)))


@pytest.mark.parametrize("front_end", FRONT_ENDS, ids=lambda run: run.__name__)
@pytest.mark.parametrize("given", [False, True])
def test_a_loader_that_drops_its_last_batch_shows_the_model_one_size(front_end, given):
    if given and front_end.__name__ == "loop":
        pytest.skip("`NTKMonitor(model, x, y)` is shown no loader")
    sizes = set()
    job = Job(mlp(), X, Y, epochs=1, batch_size=50)
    job.loader_options = {"drop_last": True}
    job.net.register_forward_pre_hook(lambda _, inputs: sizes.add(len(inputs[0])))
    front_end(job, **{"data": (X, Y)} if given else {})
    assert sizes == {50}


@pytest.mark.parametrize(("size", "drops_last"), [(50, True), (300, True), (40, False)])
def test_the_filling_of_a_batch_is_not_judged(size, drops_last):
    def fixed(net, batch):
        return mse(net(batch[0].view(size, 3)), batch[1])

    x, y = regression(360)
    rows = loader(x, y, size, shuffle=True, drop_last=drops_last)
    assert figures(first_check(rows, fixed)).expected == figures(first_check(loader(x, y, 60)))


def test_a_contrastive_loss_is_known_as_such_in_batches_of_one_size():
    def contrastive(net, batch):
        one, two = F.normalize(net(batch[0])), F.normalize(net(batch[1]))
        return F.cross_entropy(5 * one @ two.T, torch.arange(len(one)))

    rows = loader(X, X + 0.3 * torch.randn(120, 3), 32, drop_last=True)
    monitor = NTKMonitor.from_loss(mlp(outputs=4), rows, contrastive)
    monitor.finish()
    assert monitor.report.error_name == "squared slope"


REPEATS = 1 + 3 * (Y > 0.5)
REPEATED = torch.arange(120).repeat_interleave(REPEATS)


class AtRandom(data.Sampler):
    def __init__(self, chances):
        self.chances = chances.float()

    def __len__(self):
        return 120

    def __iter__(self):
        return iter(torch.multinomial(self.chances, 120, replacement=True).tolist())


SAMPLINGS = {
    "weighted": {"sampler": data.WeightedRandomSampler(REPEATS, 120), "batch_size": 30},
    "subset": {"sampler": data.SubsetRandomSampler(REPEATED), "batch_size": 30},
    "list": {"sampler": REPEATED.tolist(), "batch_size": 30},
    "own": {"sampler": AtRandom(REPEATS), "batch_size": 30},
    "batches": {"batch_sampler": [part.tolist() for part in REPEATED.split(40)]},
}


@pytest.mark.parametrize("name", SAMPLINGS)
def test_a_samplers_frequencies_are_weights(name):
    rows = data.DataLoader(data.TensorDataset(X, Y), **SAMPLINGS[name])
    squares = (mlp()(X)[:, 0] - Y).square()
    expected = (REPEATS * squares).sum() / REPEATS.sum()
    tolerance = 0.05 if name == "own" else 1e-4
    assert first_check(rows).training_mse == pytest.approx(expected.item(), rel=tolerance)
    assert expected > 1.1 * squares.mean()


@pytest.mark.parametrize(
    "sampler", [AtRandom(torch.ones(120)), data.WeightedRandomSampler(REPEATS, 120, False)]
)
def test_chance_and_mere_order_are_no_frequencies(sampler):
    assert iterable_source(loader(batch_size=30, sampler=sampler), 1000, 0).frequencies is None


def test_frequencies_that_cannot_be_matched_to_rows_are_doubted():
    def collate(rows):
        return data.default_collate(sorted(rows, key=lambda row: row[1]))

    rows = data.DataLoader(data.TensorDataset(X, Y), collate_fn=collate, **SAMPLINGS["weighted"])
    with pytest.warns(UserWarning, match="draws some rows more often"):
        assert Doubt.UNEVEN_DRAWS.value in NTKMonitor.from_loss(mlp(), rows, step).report.doubts


CHANGES = {
    "weights": (lambda f, y: ((1 + 3 * (y > 0.5)) * (f - y) ** 2).mean(), REPEATS, Y),
    "targets": (lambda f, y: F.mse_loss(f, y.abs()), torch.ones(120), Y.abs()),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_loss_that_changes_with_the_epoch_is_followed(name):
    later, weights, targets = CHANGES[name]
    losses = [F.mse_loss]
    monitor = NTKMonitor.from_loss(
        net := mlp(), loader(batch_size=30), lambda m, b: losses[-1](m(b[0])[:, 0], b[1])
    )
    losses.append(later)
    monitor.step()
    monitor.finish()
    expected = (weights * (net(X)[:, 0] - targets) ** 2).sum() / weights.sum()
    assert monitor.logs["ntk/training_mse"] == pytest.approx(expected.item(), rel=1e-4)


def test_labels_that_take_a_teachers_place_are_followed():
    labels, share = (Y > 0).long(), [0.0]

    def loss(net, batch):
        targets = share[0] * F.one_hot(batch[1], 2) + (1 - share[0]) * batch[0][:, :2].softmax(1)
        return F.cross_entropy(net(batch[0]), targets)

    monitor = NTKMonitor.from_loss(net := mlp(outputs=2), loader(X, labels, 30), loss)
    share[0] = 1.0
    monitor.step()
    monitor.finish()
    brier = (net(X).softmax(1) - F.one_hot(labels)).square().sum(1).mean()
    assert monitor.logs["ntk/training_mse"] == pytest.approx(brier.item(), rel=1e-3)


@pytest.mark.parametrize("holder", ["data module", "data set", "model"])
def test_large_data_is_neither_copied_nor_written_to_disk(holder, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    model, module = mlp(), pl.LightningDataModule()
    model.rows = data.Dataset()
    owner = {"data module": module, "data set": model.rows, "model": model}[holder]
    owner.table = np.ones((2000, 1000))
    owner.paths = [] if holder == "model" else ["path"] * 10**6
    tracemalloc.start()
    with measuring(model, module) as run:
        assert run(owner.table[5].sum) == 1000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < owner.table.nbytes / 10
    assert owner.table.flags.writeable


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_at_any_call_of_a_check_leaves_the_model_whole(number):
    def state():
        return [(list(vars(layer)), layer.training) for layer in net.modules()]

    def interrupt_at(calls):
        def count(*_):
            nonlocal calls
            calls -= 1
            if calls == 0:
                signal.raise_signal(number)

        return count

    def make():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))

    net = make()
    monitor = NTKMonitor.from_loss(net, loader(batch_size=60), step, 1e-6, check_every=1)
    before, handler, interrupted = state(), signal.signal(number, signal.default_int_handler), 0
    try:
        for calls in range(1, 12_000, 97):
            try:
                sys.setprofile(interrupt_at(calls))
                monitor.step()
                sys.setprofile(None)
            except KeyboardInterrupt:
                sys.setprofile(None)
                interrupted += 1
            assert state() == before
            assert same_weights(net, make())
    finally:
        signal.signal(number, handler)
    assert interrupted > 30


def test_a_repeated_interrupt_gets_through_to_code_that_hangs(monkeypatch, request):
    monkeypatch.setattr(interrupts, "PATIENCE", 1e-9)
    # A job in the background, or an earlier Lightning fit, leaves the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    reached = []
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        for turn in range(2):
            signal.raise_signal(signal.SIGINT)
            reached.append(turn)
    assert reached == [0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("package", ["lightning", "skorch"])
def test_a_file_that_holds_the_callback_loads_under_weights_only(package):
    run = next(run for run in FRONT_ENDS if run.__name__ == package)
    stop = run(Job(mlp(), X, Y), average=True, groups=np.arange(120) // 2)
    torch.save({"hyper_parameters": {"callbacks": [stop]}}, "model.ckpt")
    (again,) = torch.load("model.ckpt", weights_only=True)["hyper_parameters"]["callbacks"]
    assert again.report == stop.report
    assert again.report.worst_rows(3) == stop.report.worst_rows(3)


def test_balancing_the_classes_stops_as_class_weights_do():
    x, y = regression(400, noise=1.0)
    labels = (y > 1).long()
    weights = 1 / labels.bincount()
    sampled = loader(x, labels, 32, sampler=data.WeightedRandomSampler(weights[labels], 400))
    module = Custom(lambda net, x, y: F.cross_entropy(net(x), y), mlp(outputs=2), rate=3e-3)
    fit(stop := NTKEarlyStopping(), module, sampled, max_epochs=40)
    new_x, new_y = regression(3000, noise=1.0, seed=1)
    tested = F.cross_entropy(module.net(new_x), (new_y > 1).long(), weights).item()
    assert stop.report.stopped
    assert stop.report.estimated_loss == pytest.approx(tested, rel=0.2)


def test_training_in_workers_is_bit_identical():
    def run(callbacks):
        pl.seed_everything(0)
        rows = data.DataLoader(Shaken(), 40, True, num_workers=1, collate_fn=first_column)
        fit(callbacks, module := Regressor(), rows, max_epochs=2)
        return module

    with pytest.warns(UserWarning, match="augmentation"):
        assert same_weights(run([NTKEarlyStopping(1e-6, average=False)]), run([]))


def first_column(rows):
    x = torch.stack([row[0] for row in rows])
    return x, x[:, 0].sin()
