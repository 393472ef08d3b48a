"""Finding the rows, without disturbing training."""

import random

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils import data

from ntkstop import NTKEarlyStopping
from tests.data import mlp, regression
from tests.project import Custom, Regressor, X, Y, adam, fit, loader, same_weights


class Items(data.Dataset):
    def __init__(self, make, length=120):
        self.make, self.length, self.reads = make, length, 0

    def __len__(self):
        return self.length

    def __getitem__(self, index):
        self.reads += 1
        return self.make(X[index % 120], Y[index % 120])


class Jitter:
    def __init__(self):
        self.generator = np.random.default_rng(0)

    def __call__(self, x, y):
        shift = random.random() + np.random.rand() + self.generator.random()
        return x + 0.01 * (torch.randn(3) + shift), y


class Stream(data.IterableDataset):
    """Can be read once only."""

    def __init__(self):
        self.left = iter(range(100_000))

    def __iter__(self):
        return ((X[i % 120], Y[i % 120]) for i in self.left)


LOADERS = {
    "shuffled": lambda: loader(batch_size=16, shuffle=True),
    "own_generator": lambda: loader(
        batch_size=16, shuffle=True, generator=torch.Generator().manual_seed(1)
    ),
    "persistent_workers": lambda: loader(
        batch_size=16, shuffle=True, num_workers=1, persistent_workers=True
    ),
    "weighted": lambda: loader(
        batch_size=16,
        sampler=data.WeightedRandomSampler([1] * 120, 112, generator=torch.Generator()),
    ),
    "augmented": lambda: data.DataLoader(Items(Jitter()), 16, shuffle=True),
    "stream": lambda: data.DataLoader(Stream(), 16),
}


@pytest.mark.filterwarnings("ignore:ntkstop. The training rows change")
@pytest.mark.parametrize("name", LOADERS)
def test_weights_are_bit_identical_to_a_run_without_it(name):
    def run(callbacks, steps):
        pl.seed_everything(0)
        hidden = [nn.Linear(3, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1)]
        module = Regressor(nn.Sequential(*hidden, nn.Linear(32, 1)))
        fit(callbacks, module, LOADERS[name](), max_steps=steps)
        return module

    stop = NTKEarlyStopping(0.6, max_rows=120, average=False)
    watched = run([stop], 1000)
    assert stop.report.stopped
    assert same_weights(watched, run([], stop.report.step))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_model_stays_in_training_mode():
    def scripted():
        torch.manual_seed(0)
        hidden = [nn.Linear(3, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1)]
        return Regressor(torch.jit.script(nn.Sequential(*hidden, nn.Linear(32, 1))))

    fit(stop := NTKEarlyStopping(average=False), watched := scripted())
    fit([], unwatched := scripted(), max_steps=stop.report.step)
    assert stop.report.stopped
    assert same_weights(watched, unwatched)


def first_check(module=None, batches=None, **options):
    stop = NTKEarlyStopping(**options)
    fit(stop, module, batches, max_steps=1)
    check = stop.report.history[0]
    return pytest.approx((check.ratio, check.training_mse, check.noise_variance), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "unpack", "option"),
    [
        (lambda x, y: [x, y[None]], tuple, False),
        (lambda x, y: {"x": x, "y": y}, lambda b: (b["x"], b["y"]), False),
        (
            lambda x, y: {"target": y, "id": 1, "features": x},
            lambda b: (b["features"], b["target"]),
            False,
        ),
        (lambda x, y: (y, "name", x), lambda b: (b[2], b[0]), True),
    ],
)
def test_batch_shapes(make, unpack, option):
    batches = data.DataLoader(Items(make), 120)
    found = first_check(Regressor(unpack=unpack), batches, unpack=unpack if option else None)
    assert found.expected == first_check()


def test_collate_function_data_module_and_transfer_hooks_are_applied():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return data.DataLoader(torch.cat([X / 4, Y[:, None] - 5], 1), 120, collate_fn=self.cut)

        def cut(self, rows):
            return torch.stack(rows)[:, :3], torch.stack(rows)[:, 3]

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return 4 * batch[0], batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + 5

    assert first_check(batches=Data()).expected == first_check()


class Bare(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = mlp()

    def training_step(self, batch):
        return F.mse_loss(self.net(batch[0])[:, 0], batch[1])

    def configure_optimizers(self):
        return adam(self.parameters())


def test_a_module_without_forward():
    assert first_check(Bare()).expected == first_check()
    assert first_check(Bare(), forward=lambda m, x: m.net(x)).expected == first_check()


def test_explicit_rows_serve():
    batches = data.DataLoader(Items(lambda x, y: (x, y, 1.0)), 120)
    module = Regressor(unpack=lambda batch: batch[:2])
    assert first_check(module, batches, data=(X.numpy(), Y.numpy())).expected == first_check()


def test_rows_outside_the_sampler_are_not_monitored():
    poisoned = loader(torch.cat([X, X]), torch.cat([Y, Y + 100]), sampler=range(120))
    assert first_check(batches=poisoned).expected == first_check()


def test_a_huge_data_set_is_only_sampled():
    items = Items(lambda x, y: (x, y), length=10**12)
    stop = NTKEarlyStopping(max_rows=100)
    fit(stop, data=data.DataLoader(items, 10), max_steps=32)
    assert stop.report.history
    assert items.reads < 320 + 200


def test_random_augmentation_is_named():
    stop = NTKEarlyStopping()
    with pytest.warns(UserWarning, match="random augmentation"):
        fit(stop, data=LOADERS["augmented"](), max_steps=1)
    assert "augmentation" in stop.report.doubts[0]


def stopped(module, batches, average=None, **options):
    stop = NTKEarlyStopping(average=average)
    fit(stop, module, batches, **options)
    assert stop.report.status == "criterion"
    return stop.report


def joined(net, first, second):
    x, y = (torch.cat(parts) for parts in zip(first, second, strict=True))
    return F.mse_loss(net(x)[:, 0], y)


def added(net, *pairs):
    return sum(F.mse_loss(net(x)[:, 0], y) for x, y in pairs)


@pytest.mark.parametrize("step", [joined, added])
def test_a_list_of_two_loaders(step):
    modules, fresh = (Custom(step), Regressor()), regression(2000, noise=0.7, seed=1)
    report = stopped(modules[0], [loader(X[:80], Y[:80], 20), loader(X[80:], Y[80:], 10)])
    stopped(modules[1], loader(batch_size=30))
    both, plain = (F.mse_loss(module.net(fresh[0])[:, 0], fresh[1]) for module in modules)
    assert both < 1.1 * plain
    assert report.doubts == []
    with pytest.raises(ValueError, match="no known indices"):
        report.worst_rows(1)


def test_a_fault_in_a_stream_is_named_before_the_first_update():
    module = Custom(lambda net, x, y: (net(x) - y).square().mean())
    with pytest.raises(ValueError, match="broadcast"):
        fit(NTKEarlyStopping(), module, LOADERS["stream"]())
    assert same_weights(module.net, mlp())


def test_lazy_layers():
    def lazy():
        torch.manual_seed(0)
        return Regressor(nn.Sequential(nn.LazyLinear(32), nn.ReLU(), nn.LazyLinear(1)))

    report = stopped(watched := lazy(), loader(batch_size=30), average=False)
    fit([], unwatched := lazy(), loader(batch_size=30), max_steps=report.step)
    assert same_weights(watched, unwatched)


def test_reloaded_rows_replace_the_first():
    class Growing(pl.LightningDataModule):
        def train_dataloader(self):
            late = self.trainer.current_epoch >= 2
            return loader(*regression(300 if late else 60, noise=0.3 if late else 1.0), 30)

    report = stopped(Regressor(), Growing(), reload_dataloaders_every_n_epochs=2)
    assert report.noise_variance == pytest.approx(0.09, rel=0.35)
    assert len(report.worst_rows(1000)) == 300


def test_no_batch_is_larger_than_the_users_and_a_lack_of_memory_halves_them():
    sizes = []

    def step(net, x, y):
        sizes.append(len(x))
        if len(x) > 10 and not net.training:  # only while measuring
            raise torch.OutOfMemoryError("CUDA out of memory")
        return F.mse_loss(net(x)[:, 0], y)

    report, plain = (
        stopped(Custom(step), loader(batch_size=30)),
        stopped(Regressor(), loader(batch_size=30)),
    )
    assert max(sizes) == 30
    assert (report.step, report.estimated_mse) == pytest.approx(
        (plain.step, plain.estimated_mse), 1e-3
    )


def test_a_collate_function_that_sorts_does_not_give_wrong_indices():
    def collate(rows):
        return data.default_collate(sorted(rows, key=lambda row: row[1]))

    with pytest.raises(ValueError, match="reorders them"):
        stopped(Regressor(), loader(batch_size=30, collate_fn=collate)).worst_rows(1)


@pytest.mark.parametrize(
    "sampling",
    [
        {"batch_size": 30, "sampler": range(10, 120)},
        {"batch_sampler": [range(i, 120, 5) for i in range(5)]},
    ],
)
def test_worst_rows_are_the_data_sets_own_indices(sampling):
    batches = data.DataLoader(data.TensorDataset(X, Y + 6 * (torch.arange(120) == 93)), **sampling)
    ((index, error),) = stopped(Regressor(), batches).worst_rows(1)
    assert index == 93
    assert error > 4


def test_an_integer_target_is_fine():
    stop = NTKEarlyStopping()
    fit(stop, data=loader(y=(2 * Y).round().long()))
    assert stop.report.status == "criterion"


class Draws(data.Sampler):
    """A quarter of the first hundred rows, anew in each epoch."""

    epoch = 0

    def __len__(self):
        return 25

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        return iter(random.Random(self.epoch).sample(range(100), 25))


class DrawsBatches:
    def __len__(self):
        return 2

    def __iter__(self):
        return iter(torch.randperm(100)[:20].view(2, 10).tolist())


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": data.WeightedRandomSampler([1e-6, 1] * 50 + [0] * 20, 10), "batch_size": 5},
        {"sampler": Draws(), "batch_size": 5},
        {"batch_sampler": DrawsBatches()},
    ],
)
def test_every_row_that_a_sampler_can_draw_is_judged(options):
    batches = data.DataLoader(data.TensorDataset(X, Y), **options)
    fit(stop := NTKEarlyStopping(check_every=1), data=batches, max_steps=1)
    assert sorted(row for row, _ in stop.report.worst_rows(120)) == list(range(100))
