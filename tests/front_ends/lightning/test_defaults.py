"""`NTKEarlyStopping()` with no arguments, on modules that make it hard."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ModelPruning
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from ntkstop import NTKEarlyStopping
from tests.data import mlp, regression
from tests.project import QUIET, Custom, Regressor, fit, loader, mse_of, same_weights

X, Y = regression(320)
NEW = regression(3000, seed=1)
NOISE = 0.25


def batches(x=X, y=Y):
    return loader(x, y, 32, shuffle=True)


def weights_in(path):
    return torch.load(path, weights_only=True)["state_dict"]


def test_a_high_rate_ends_near_the_noise():
    stop = NTKEarlyStopping()
    module = Regressor(mlp(width=128), lambda weights: torch.optim.Adam(weights, 0.02))
    fit(stop, module, batches(), max_epochs=100)
    assert stop.report.stopped
    assert mse_of(module.net, *NEW) < 1.25 * NOISE


def test_a_run_ends_though_dropout_holds_its_ratio_above_one():
    x = regression(600)[0]
    y = x[:, 0] + 0.1 * torch.randn(600)
    layers = [nn.Linear(3, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.4), nn.Linear(32, 1)]
    stop = NTKEarlyStopping()
    fit(stop, Regressor(nn.Sequential(*layers)), batches(x, y), max_epochs=200)
    assert "next to nothing" in stop.report.reason
    assert min(check.ratio for check in stop.report.history) > 1


def test_a_classifier_that_memorizes_keeps_weights_near_its_best():
    words = torch.randint(150, (2300, 6))
    y = torch.bernoulli((1.2 * torch.randn(150)[words].sum(1)).sigmoid()).long()
    net = nn.Sequential(nn.EmbeddingBag(150, 32), nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 2))
    curve = []

    def new_loss():
        return F.cross_entropy(net(words[300:]), y[300:]).item()

    module = Custom(lambda net, x, y: F.cross_entropy(net(x), y), net)
    module.on_train_epoch_start = lambda: curve.append(new_loss())
    fit(NTKEarlyStopping(), module, batches(words[:300], y[:300]), min_epochs=30, max_epochs=30)
    assert new_loss() < 1.15 * min(curve) < 0.6 * curve[-1]


class Opaque(torch.autograd.Function):
    """A whole network with its loss, as a fused kernel would have it."""

    @staticmethod
    def forward(context, x, y, first, second):
        inputs = torch.cat([x, torch.ones(len(x), 1)], 1).numpy()
        hidden = (inputs @ first.detach().numpy()).clip(0)
        errors = hidden @ second.detach().numpy() - y.numpy()
        slopes = 2 * errors / len(x)
        inner = slopes[:, None] * second.detach().numpy() * (hidden > 0)
        context.gradients = inputs.T @ inner, hidden.T @ slopes
        return torch.tensor((errors**2).mean())

    @staticmethod
    def backward(context, factor):
        return None, None, *(factor * torch.from_numpy(part) for part in context.gradients)


@pytest.mark.parametrize("seed", range(3))
def test_a_loss_that_cannot_be_read_stops_near_the_noise(seed):
    torch.manual_seed(seed)
    weights = nn.ParameterList([0.4 * torch.randn(4, 48), 0.1 * torch.randn(48)])
    stop = NTKEarlyStopping()
    module = Custom(lambda weights, x, y: Opaque.apply(x, y, *weights), weights)
    fit(stop, module, batches(*regression(320, seed=seed + 2)))
    assert stop.report.stopped
    assert Opaque.apply(*NEW, *weights) < 1.35 * NOISE


def test_a_second_fit_that_trains_nothing_keeps_the_report():
    stop = NTKEarlyStopping()
    module = Regressor()
    trainer = fit(stop, module, batches(), max_epochs=3)
    predictions = stop.report.left_out_predictions
    trainer.fit(module, batches())
    torch.testing.assert_close(stop.report.left_out_predictions, predictions)


class Clamped(Regressor):
    def on_train_batch_end(self, *_):
        self.net[2].weight.data.clamp_(min=0)

    def holds(self):
        return (self.net[2].weight >= 0).all() and (self.net[2].weight == 0).any()


class Normalized(Regressor):
    def on_train_epoch_end(self):
        self.net[2].weight.data = F.normalize(self.net[2].weight.data)

    def holds(self):
        return torch.allclose(self.net[2].weight.norm(dim=1), torch.ones(32))


class Quantized(Regressor):
    def optimizer_step(self, *arguments, **options):
        super().optimizer_step(*arguments, **options)
        self.net[2].weight.data.mul_(128).round_().div_(128)

    def holds(self):
        return not (128 * self.net[2].weight).frac().any()


@pytest.mark.parametrize("kind", [Clamped, Normalized, Quantized])
@pytest.mark.parametrize("average", [None, True])
@pytest.mark.filterwarnings("ignore:.*constrains the weights")
def test_signs_norms_and_grids_survive(kind, average):
    module = kind()
    fit(NTKEarlyStopping(average=average), module, batches(), max_epochs=5)
    assert module.holds()
    assert mse_of(module.net, *NEW) < 2 * NOISE


@pytest.mark.parametrize("order", [1, -1])
def test_pruning_survives_in_the_module_and_its_checkpoint(order):
    pruning = ModelPruning(
        "l1_unstructured",
        amount=0.1,
        parameter_names=["weight"],
        use_lottery_ticket_hypothesis=False,
    )
    stop = NTKEarlyStopping()
    module = Regressor()
    callbacks = [pruning, stop][::order]
    fit(callbacks, module, batches(), min_epochs=8, enable_checkpointing=True)
    assert (module.net[2].weight == 0).float().mean() > 0.5
    assert mse_of(module.net, *NEW) < 1.5 * NOISE
    assert same_weights(module, weights_in(stop.checkpoint_path))


def late_averages():
    yield pl.callbacks.StochasticWeightAveraging(1e-3, swa_epoch_start=500)
    if hasattr(pl.callbacks, "EMAWeightAveraging"):
        yield pl.callbacks.EMAWeightAveraging(update_starting_at_step=5000)


@pytest.mark.parametrize("other", late_averages(), ids=lambda other: type(other).__name__)
def test_an_average_that_has_not_begun_gives_no_untrained_weights(other):
    stop = NTKEarlyStopping()
    module = Regressor()
    fit([stop, other], module, batches(), max_epochs=-1, max_steps=2000, enable_checkpointing=True)
    assert stop.report.stopped
    assert mse_of(module.net, *NEW) < 1.4 * NOISE
    assert same_weights(module, weights_in(stop.checkpoint_path))


@pytest.mark.parametrize("name", ["last.ckpt", "mine.ckpt"])
def test_no_file_of_another_run_is_overwritten(name):
    Path(name).write_text("precious")
    stop = NTKEarlyStopping(checkpoint="mine.ckpt")
    saver = ModelCheckpoint(".", save_last=True, every_n_epochs=200)
    module = Regressor()
    fit([stop, saver], module, batches(), enable_checkpointing=True)
    assert Path(name).read_text() == "precious"
    assert same_weights(module, weights_in(stop.checkpoint_path))
    assert same_weights(module, weights_in(saver.last_model_path))


def test_a_checkpoint_holds_the_weights_that_were_scored():
    class Validated(Regressor):
        def validation_step(self, batch, batch_idx):
            self.log("score", self.training_step(batch, batch_idx))

    saver = ModelCheckpoint(".", monitor="score")
    options = {"max_epochs": 5, "enable_checkpointing": True, "validation": loader(*NEW)}
    fit([NTKEarlyStopping(), saver], Validated(), batches(), **options)
    stored = Validated()
    stored.load_state_dict(weights_in(saver.best_model_path))
    assert mse_of(stored.net, *NEW) == pytest.approx(saver.best_model_score.item(), rel=1e-5)


def test_monitoring_a_figure_that_the_loss_lacks_is_refused_by_name():
    module = Custom(lambda net, x, y: -(net(x)[:, 0] * y.sign()).tanh().mean())
    callbacks = [NTKEarlyStopping(), EarlyStopping("ntk/estimated_loss")]
    with pytest.raises(ValueError, match="ntk/estimated_loss"):
        fit(callbacks, module, batches())


def test_a_task_that_only_odd_batches_train_is_waited_for():
    def rough(x):
        return (2.5 * x[:, 0]).sin() + x[:, 1].abs() * x[:, 2]

    class Alternating(Regressor):
        def training_step(self, batch, batch_idx):
            x, noisy = batch
            task = batch_idx % 2
            return F.mse_loss(self.net(x)[:, task], rough(x) if task else noisy)

    module = Alternating(mlp(outputs=2))
    fit(NTKEarlyStopping(), module, batches(X, X[:, 0] + torch.randn(320)), max_epochs=60)
    assert F.mse_loss(module.net(NEW[0])[:, 1], rough(NEW[0])) < 0.15 * rough(NEW[0]).var()


def test_rows_that_come_later_are_trained_on_and_not_taken_for_left_out():
    class Growing(Regressor):
        def train_dataloader(self):
            rows = 100 if self.current_epoch < 4 else 320
            return DataLoader(TensorDataset(X[:rows], Y[:rows]), 32, shuffle=True)

    stop = NTKEarlyStopping()
    module = Growing()
    options = {"reload_dataloaders_every_n_epochs": 1, "min_epochs": 5, "max_epochs": 100}
    pl.Trainer(callbacks=[stop], **QUIET | options).fit(module)
    error = mse_of(module.net, *NEW)
    assert len(stop.report.worst_rows(1000)) == 320
    assert error < 1.25 * NOISE
    assert stop.report.estimated_loss is None or stop.report.estimated_loss > 0.8 * error
