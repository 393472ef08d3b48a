"""What a GPU, its kernels and its trainers do, imitated on the CPU."""

import weakref

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

from ntkstop import NTKEarlyStopping, NTKMonitor
from tests.batches.test_users_batches import figures, first_check, step
from tests.data import mlp
from tests.front_ends.kit import Job, loop, mse
from tests.project import Custom, X, Y, fit, loader
from tests.simulated import simulated_device


def half_only(net, x, y):
    hidden = net[0](x)
    if hidden.dtype == torch.float32:
        raise RuntimeError("this kernel supports only fp16 and bf16")
    return mse(net[1:](hidden), y)


def test_a_half_only_kernel_under_lightnings_mixed_precision():
    stop = NTKEarlyStopping(check_every=1)
    fit(stop, module := Custom(half_only), max_steps=1, precision="bf16-mixed")
    expected = mse(module.net(X), Y).item()
    assert stop.report.history[0].training_mse == pytest.approx(expected, rel=0.02)


def test_a_loss_scaler_in_the_step_does_not_scale_the_estimate():
    scaler, labels = torch.amp.GradScaler("cpu"), (Y > 0).long()
    optimizer = torch.optim.SGD((net := mlp(outputs=2)).parameters())

    def scaled(net, batch):
        scaler.scale(F.cross_entropy(net(batch[0]), batch[1])).backward()
        scaler.step(optimizer)
        scaler.update()

    monitor = NTKMonitor.from_loss(net, loader(X, labels), scaled)
    monitor.finish()
    assert monitor.report.estimated_loss == pytest.approx(0.69, abs=0.1)


def test_data_parallel_runs_on_its_first_device_alone():
    class Replicas(nn.DataParallel):
        def forward(self, x):
            assert len(self.device_ids) == 1
            return self.module(x)

    net = Replicas(mlp())
    net.device_ids = [0, 1]
    assert figures(first_check(loader(), net=net)).expected == figures(first_check(loader()))
    assert net.device_ids == [0, 1]


class Overwriting(torch.autograd.Function):
    """Its backward pass writes over its operands, as Triton does, unknown to autograd."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return F.silu(x)

    @staticmethod
    def backward(context, slope):
        (x,) = context.saved_tensors
        x.data.copy_(torch.ops.aten.silu_backward(slope, x))
        slope.data.zero_()
        return x.data


def test_a_fused_backward_pass_that_overwrites_its_operands():
    def with_activation(silu):
        return lambda net, b: mse(net[4](silu(net[2](silu(net[0](b[0]))))), b[1])

    fused, plain = (first_check(loader(), with_activation(f)) for f in (Overwriting.apply, F.silu))
    assert figures(fused).expected == figures(plain)


def test_a_model_on_two_devices_is_refused_by_name():
    with simulated_device(float64=True) as device:
        (net := mlp())[2:].to(device)
        with pytest.raises(ValueError, match=r"several devices \(cpu, meta\)"):
            NTKMonitor.from_loss(net, loader(), step)


def test_batch_norm_without_running_statistics():
    norm = nn.BatchNorm1d(8, track_running_stats=False)
    net = nn.Sequential(nn.Linear(3, 8), norm, nn.ReLU(), nn.Linear(8, 1))
    with pytest.warns(UserWarning, match="backward pass for each row"):
        check = first_check(loader(), net=net)
    assert check.training_mse == pytest.approx(mse(net(X), Y).item(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("wrap", [nn.utils.spectral_norm, nn.utils.weight_norm])
def test_a_normalized_weight_is_no_second_copy_of_the_weights(wrap):
    wrap((net := mlp())[2])
    doubts = loop(Job(net, X, Y, epochs=4)).report.doubts
    assert not [doubt for doubt in doubts if "second copy" in doubt]


class PeakMemory(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for part in tree_leaves(result):
            if isinstance(part, torch.Tensor) and part.is_cpu:
                storage = part.untyped_storage()
                if id(storage) not in self.live:
                    self.live[id(storage)] = storage.nbytes()
                    weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return result


def test_a_large_vocabulary_takes_at_most_four_times_the_memory_of_training():
    def loss(net, batch):
        return F.cross_entropy(net(batch[0][:, :-1]).flatten(0, 1), batch[0][:, 1:].flatten())

    tokens = torch.randint(6000, (10, 301))
    net = nn.Sequential(nn.Embedding(6000, 8), nn.Tanh(), nn.Linear(8, 6000))
    with PeakMemory() as training:
        loss(net, [tokens[:1]]).backward()
    with PeakMemory() as measuring:
        NTKMonitor.from_loss(net, DataLoader(TensorDataset(tokens), 1), loss).finish()
    assert measuring.peak < 4 * training.peak
