"""Every public entry on a simulated device, with and without float64, against the CPU."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F

import ntkstop
from ntkstop.sklearn import KernelRegressor, RandomFeatureRegressor
from tests.data import gaussian_gram, mlp, regression
from tests.project import QUIET, Custom, loader
from tests.simulated import DEVICE, TRANSFERS, simulated_device

X, Y = regression(48)


@pytest.fixture(params=[True, False], ids=["like_cuda", "like_mps"])
def float64(request):
    return request.param


def test_the_device_refuses_what_a_real_one_does(float64):
    with simulated_device(float64):
        there = X.to(DEVICE)
        assert torch.equal((2 * there).cpu(), 2 * X)
        with pytest.raises(RuntimeError, match="same device"):
            there + X
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()
        assert ntkstop.runtime.precision.has_float64(DEVICE) == float64


def kernel(device):
    net = nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 4, 2), nn.Flatten(), mlp(8, 4, 2))
    found = ntkstop.empirical_ntk(net.to(device), X[:12], X[:5].to(device))
    assert found.device == device
    return found.cpu().flatten().tolist()


def kernel_on_a_copy(device):
    return ntkstop.empirical_ntk(mlp(), X[:9], device=device).cpu().flatten().tolist()


def stopping(device):
    gram = gaussian_gram(X).float()
    found = [
        ntkstop.stopping_time(gram.to(device), Y),
        ntkstop.stopping_time(gram, Y, 0.3, "paper", device=device),
    ]
    return [value for stop in found for value in (stop.time, stop.noise_variance)]


def width(device):
    found = []
    for options in ({}, {"rank": 20}, {"rule": "paper"}):
        advice = ntkstop.recommend_width(X.to(device), Y, max_width=8, **options)
        assert advice.build_model()(X.to(device)).device == device
        found += [advice.width, advice.noise_variance]
    return found


def regressors(device):
    fitted = [
        KernelRegressor(device=device),
        RandomFeatureRegressor(max_features=20, device=device),
    ]
    return [
        value
        for model in fitted
        for value in model.fit(X.numpy(), Y.numpy()).predict(X[:3].numpy())
    ]


def paired(device):
    return (
        ntkstop.symmetrize(ntkstop.TwoLayerNet(3, 4, seed=0).to(device))(X[:2].to(device))
        .cpu()
        .flatten()
        .tolist()
    )


def _run(monitor, model, x, y):
    for _ in range(2):
        model.zero_grad()
        F.mse_loss(model(x).reshape(y.shape), y).backward()
        with torch.no_grad():
            for parameter in model.parameters():
                parameter -= 0.01 * parameter.grad
        monitor.step()
    monitor.load_state_dict(monitor.state_dict())
    monitor.finish()
    report = monitor.report
    return [report.history[-1].ratio, report.estimated_mse, *report.worst_rows(1)[0]]


def monitor(device, rows=(X, Y), **options):
    model = mlp(width=8).to(device)
    options |= {"optimizer": torch.optim.SGD(model.parameters(), 0.01)}
    watcher = ntkstop.NTKMonitor(model, rows[0].to(device), rows[1].double(), **options)
    return _run(watcher, model, *(part.to(device) for part in rows))


def paper_monitor(device):
    return monitor(device, rule="paper")


def many_rows(device):
    return monitor(device, regression(600), average=True)


def from_loss(device):
    def loss(model, batch):
        x, y = (part.to(device) for part in batch)
        return F.mse_loss(model(x)[y > -1], y[y > -1])

    model = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), mlp(8, 8, 2)).to(device)
    y = torch.stack([Y, Y.flip(0)], 1)
    watcher = ntkstop.NTKMonitor.from_loss(
        model, loader(X, y, 24), loss, check_every=1, average=True
    )
    return _run(watcher, model, X.to(device), y.to(device))


class AnyDevice(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def callback(device):
    strategy, stop = (
        pl.strategies.SingleDeviceStrategy(device, AnyDevice()),
        ntkstop.NTKEarlyStopping(check_every=1),
    )
    strategy.teardown = lambda: None  # it would move the optimizer's state to the host
    module = Custom(lambda net, x, y: F.mse_loss(net(x)[:, 0], y), mlp(width=8))
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.01)
    pl.Trainer(
        **QUIET | {"accelerator": "auto"}, strategy=strategy, callbacks=[stop], max_steps=2
    ).fit(module, loader(X, Y, 24))
    assert module.device == device
    return [stop.report.history[-1].ratio, stop.report.estimated_mse]


ENTRIES = [
    kernel,
    kernel_on_a_copy,
    stopping,
    width,
    regressors,
    paired,
    monitor,
    paper_monitor,
    many_rows,
    from_loss,
    callback,
]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.__name__)
def test_the_device_gives_what_the_cpu_gives(entry, float64):
    torch.manual_seed(0)
    expected = entry(torch.device("cpu"))
    with simulated_device(float64):
        torch.manual_seed(0)
        assert entry(DEVICE) == pytest.approx(expected, rel=1e-2, abs=1e-5)


def transfers(loss, outputs, y, batches):
    """Those of setting up, of a step between checks, and of a step with a check."""
    counts = []
    with simulated_device(float64=True):
        model = mlp(width=8, outputs=outputs).to(DEVICE)
        x = torch.randn(len(y), 3)
        pairs = zip(x.to(DEVICE).chunk(batches), y.to(DEVICE).chunk(batches), strict=True)
        TRANSFERS.clear()
        monitor = ntkstop.NTKMonitor.from_loss(
            model, list(pairs), lambda model, b: loss(model(b[0]), b[1]), check_every=3, c=1e-9
        )
        for _ in range(6):
            counts.append(TRANSFERS.total())
            TRANSFERS.clear()
            monitor.step()
        return counts[0], counts[5], TRANSFERS.total()


@pytest.mark.parametrize(
    ("loss", "outputs", "y", "for_each_batch"),
    [
        (F.mse_loss, 1, regression(240)[1][:, None], 3),
        (F.cross_entropy, 3, torch.arange(240) % 3, 9),
    ],
    ids=["regression", "classes"],
)
def test_the_host_seldom_waits_for_the_device(loss, outputs, y, for_each_batch):
    """Only the first pass over the rows takes any for each batch."""
    few, many = (transfers(loss, outputs, y, batches) for batches in (10, 20))
    assert few[1] == many[1] == 0
    assert few[2] == many[2] <= 20
    assert many[0] - few[0] <= 10 * for_each_batch
