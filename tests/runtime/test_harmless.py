"""A run that works without the callback is the same with it, and survives whatever fails in it."""

import collections
import copy
import dataclasses
import itertools
import random
import types
import weakref

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from ntkstop import NTKEarlyStopping, NTKMonitor
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime import preservation
from tests.data import mlp
from tests.project import Custom, Regressor, X, Y, fit, loader, same_weights


@dataclasses.dataclass(slots=True)
class Slotted:
    x: object = None
    y: object = None


class NoLength(tuple):
    def __len__(self):
        raise NotImplementedError


class Log(list):
    pass


def teach(teacher, net):
    for slow, fast in zip(teacher.parameters(), net.parameters(), strict=True):
        slow.data = 0.9 * slow.data + 0.1 * fast.data


def setter(name):
    return lambda held, net, v: setattr(held, name, getattr(held, name) + v)


# How to make a piece of state, how a step changes it given a number, and how to read it.
STATES = {
    "list": (list, lambda held, net, v: held.append(v), list),
    "own_list": (Log, lambda held, net, v: held.append(v), list),
    "counter": (collections.Counter, lambda held, net, v: held.update([v]), dict),
    "deque": (lambda: collections.deque(maxlen=3), lambda held, net, v: held.append(v), list),
    "set": (set, lambda held, net, v: held.add(v), sorted),
    "object": (lambda: types.SimpleNamespace(x=0), setter("x"), vars),
    "slots": (lambda: Slotted(0), setter("x"), lambda held: held.x),
    "array": (lambda: np.zeros(2), lambda held, net, v: np.add(held, v, out=held), list),
    "tensor": (lambda: torch.zeros(2), lambda held, net, v: held.data.add_(v), torch.Tensor.tolist),
    "bank": (
        lambda: torch.zeros(10**5),
        lambda held, net, v: held[7:9].add_(v),
        lambda t: t.sum().item(),
    ),
    "generator": (
        lambda: random.Random(0),
        lambda held, net, v: held.random(),
        lambda r: r.random(),
    ),
    "iterator": (itertools.count, lambda held, net, v: next(held), next),
    "teacher": (
        lambda: copy.deepcopy(mlp(width=8)[-1:]),
        lambda held, net, v: teach(held, net[-1]),
        lambda held: held[0].weight.tolist(),
    ),
    "constraint": (list, lambda held, net, v: net[-1].weight.data.mul_(0.99), list),
}
HOLDERS = {
    "itself": (lambda v: v, lambda h: h),
    "dict": (lambda v: {"k": v}, lambda h: h["k"]),
    "no_length": (lambda v: NoLength([v]), lambda h: h[0]),
    "slots": (Slotted, lambda h: h.x),
}
BATCHES = {
    "pair": (lambda x, y: [x, y], tuple),
    "dict": (lambda x, y: {"a": x, "b": {"c": y}}, lambda b: (b["a"], b["b"]["c"])),
    "slots": (Slotted, lambda b: (b.x, b.y)),
}
LAYERS = {
    "norm": lambda: nn.BatchNorm1d(8),
    "dropout": lambda: nn.Dropout(0.2),
    "spectral": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)),
    "random": nn.RReLU,
}


class Generated(pl.LightningModule):
    def __init__(self, layers, states, batch):
        super().__init__()
        hidden = [LAYERS[name]() for name in layers]
        self.net = nn.Sequential(nn.Linear(3, 8), *hidden, nn.Tanh(), nn.Linear(8, 1))
        # Only where an iterator can be exchanged can it be kept from being used up.
        states = [(state, "dict" if state == "iterator" else holder) for state, holder in states]
        self.states, self.batch = states, batch
        for number, (state, holder) in enumerate(states):
            setattr(self, f"held{number}", HOLDERS[holder][0](STATES[state][0]()))

    def held(self):
        for number, (state, holder) in enumerate(self.states):
            yield STATES[state], HOLDERS[holder][1](getattr(self, f"held{number}"))

    def training_step(self, batch, batch_idx):
        x, y = BATCHES[self.batch][1](batch)
        for (_, change, _), held in self.held():
            change(held, self.net, y.sum().item())
        return F.mse_loss(self.net(x.mul_(1.1))[:, 0], y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.net.parameters(), 0.05)


def names(options):
    return st.sampled_from(list(options))


@pytest.mark.filterwarnings("ignore:ntkstop")
@given(
    layers=st.lists(names(LAYERS), max_size=2),
    states=st.lists(st.tuples(names(STATES), names(HOLDERS)), min_size=4, max_size=8),
    batch=names(BATCHES),
    copied_bytes=st.sampled_from([0, preservation.COPIED_BYTES]),
)
def test_all_state_up_to_the_stop_equals_that_without_it(layers, states, batch, copied_bytes):
    def collate(rows):
        return BATCHES[batch][0](*torch.utils.data.default_collate(rows))

    def run(callbacks, steps):
        pl.seed_everything(0)
        module = Generated(layers, states, batch)
        rows = DataLoader(TensorDataset(X[:40], Y[:40]), 20, shuffle=True, collate_fn=collate)
        fit(callbacks, module, rows, max_steps=steps)
        draws = torch.rand(1).item(), random.random(), np.random.rand()
        return module, [draws, *(read(held) for (_, _, read), held in module.held())]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preservation, "COPIED_BYTES", copied_bytes)
        watched, seen = run(
            [stop := NTKEarlyStopping(verbose=False, average=False, restore_best=False)], 6
        )
    plain, expected = run([], stop.report.step)
    assert stop.report.history
    assert same_weights(watched, plain)
    assert seen == expected


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
def test_a_read_only_memory_map_is_never_written():
    np.save("table.npy", np.array([1, np.nan], np.float32))
    module = Regressor()
    module.register_buffer("table", torch.from_numpy(np.load("table.npy", mmap_mode="r")))
    fit(stop := NTKEarlyStopping(), module)
    assert stop.report.stopped


def test_a_layer_that_writes_its_weights_does_so_only_in_training():
    def module():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Embedding(120, 4, max_norm=0.5), nn.Linear(4, 1))
        return Custom(lambda net, x, y: F.mse_loss(net(x)[:, 0], y), net)

    rows = loader(torch.arange(120), Y, 10)
    fit(NTKEarlyStopping(1e-6, check_every=1), watched := module(), rows, max_steps=3)
    fit([], plain := module(), rows, max_steps=3)
    assert same_weights(watched, plain)


def test_gradient_hooks_stay_out_of_the_kernel():
    hooked = mlp()
    for parameter in hooked.parameters():
        parameter.register_hook(torch.sign)
    hooked[2].register_forward_hook(
        lambda _, x, y: (y.requires_grad and y.register_hook(abs) and None) or None
    )
    found, expected = (NTKMonitor(model, X, Y).report for model in (hooked, mlp()))
    assert found.noise_variance == expected.noise_variance


class Unreadable(TensorDataset):
    """Its rows can be read only while training does so."""

    allowed = 60

    def __getitem__(self, index):
        if (allowed := self.allowed) == 0:
            raise KeyError("the cursor is closed")
        self.allowed = allowed - 1
        return super().__getitem__(index)


def test_a_failure_of_the_data_comes_through_before_the_first_update_with_a_way_out():
    module = Regressor()
    with pytest.raises(KeyError, match="the cursor is closed") as caught:
        fit(NTKEarlyStopping(), module, DataLoader(Unreadable(X, Y), 20))
    assert "data=(x, y), with forward=" in caught.value.__notes__[0]
    assert same_weights(module, Regressor())


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize(("start", "end"), [(5, 12), (5, 999)])
def test_a_later_failure_is_one_warning_and_training_is_kept(start, end, average, recwarn):
    class Failing(Regressor):
        def training_step(self, batch, batch_idx):
            if start <= self.global_step < end and not self.net[0].training:
                raise AttributeError("only while measuring")
            return super().training_step(batch, batch_idx)

        def forward(self, x):
            raise NotImplementedError

    stop, module, plain = NTKEarlyStopping(average=average), Failing(), Regressor()
    fit(stop, module, max_steps=100)
    assert sum("only while measuring" in str(w.message) for w in recwarn) == 1
    recovered = end < 100
    assert stop.report.stopped == (stop.report.estimated_mse is not None) == recovered
    assert (Doubt.MEASURING_FAILED.value in stop.report.doubts) != recovered
    fit([], plain, max_steps=stop.report.delivered_step)
    assert same_weights(module, plain) != average


def test_a_failure_at_a_late_start_keeps_training():
    module = Custom(lambda net, x, y: (net(x) - y).square().mean(), nn.LazyLinear(1))
    with pytest.warns(UserWarning, match="measuring failed at step 1.*broadcast"):
        assert fit(NTKEarlyStopping(), module, max_steps=4).global_step == 4


@pytest.mark.filterwarnings("ignore:.*(nested tensors|not writable)")
def test_attributes_that_cannot_be_looked_at_or_written():
    def refuse(*_):
        raise RuntimeError

    hostile = dict.fromkeys(
        ("__getattr__", "__eq__", "__bool__", "__len__", "values", "clear"), refuse
    )
    unhashable = type("Unhashable", (type,), {"__hash__": None})
    module = Regressor()
    module.held = [
        *(unhashable("Hostile", (base,), hostile)() for base in (object, dict, list)),
        weakref.proxy(Log()),
        np.array(["a", None], object),
        np.array(3.0),
        torch.eye(3).to_sparse(),
        torch.nested.nested_tensor([torch.ones(1), torch.ones(2)]),
        torch.ones(3).to_mkldnn(),
        torch.empty(3, device="meta"),
        torch.ones(3).expand(4, 3),
        torch.ones(3, dtype=torch.cfloat).conj(),
        torch.frombuffer(b"bytes", dtype=torch.uint8),
        torch.zeros(0),
    ]
    fit(stop := NTKEarlyStopping(), module)
    assert (stop.report.stopped, stop.report.doubts) == (True, [])
