"""Measuring touches only its own model, on its own thread, and puts back what the step changes."""

import logging
import random
import sys
import threading
import warnings
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from ntkstop import NTKEarlyStopping
from ntkstop.runtime import preservation
from ntkstop.runtime.isolation import measuring
from tests.data import mlp
from tests.project import Regressor, X, fit, loader, same_weights


def on_another_thread(work):
    (thread := threading.Thread(target=work)).start()
    thread.join()


def shared_settings():
    hooks = torch.Tensor.register_hook, torch.set_autocast_enabled, logging.Logger.handle
    flags = torch.backends.mkldnn.enabled, getattr(torch.backends, "fp32_precision", None)
    return *hooks, *flags, list(warnings.filters), dict(vars(sys.stdout))


def test_threads_that_overlap_in_any_order_leave_nothing_behind():
    before, entered, may_leave = shared_settings(), threading.Event(), threading.Event()

    def other():
        with measuring(torch.nn.GRU(1, 1)):
            entered.set()
            may_leave.wait()

    with measuring(torch.nn.GRU(1, 1)):
        (thread := threading.Thread(target=other)).start()
        entered.wait()
    assert not torch.backends.mkldnn.enabled, "the other thread still measures"
    may_leave.set()
    thread.join()
    assert shared_settings() == before


def test_another_thread_works_as_ever(capsys, caplog, recwarn):
    seen = []

    def work(name):
        print(name)
        logging.getLogger("user").warning(name)
        warnings.warn(name, stacklevel=1)
        x = X.clone().requires_grad_()
        x.register_hook(lambda _: seen.append(f"{name} hook"))
        checkpoint(lambda x: seen.append(name) or x.sin(), x, use_reentrant=True).sum().backward()
        with torch.autocast("cpu", torch.bfloat16):
            seen.append((X @ X.T).dtype)

    with measuring(mlp()) as run:
        run(lambda: work("ours") or on_another_thread(lambda: work("theirs")))
    assert seen == ["ours", torch.float32, "theirs", "theirs", "theirs hook", torch.bfloat16]
    assert capsys.readouterr().out == "theirs\n"
    assert caplog.messages == [str(warning.message) for warning in recwarn] == ["theirs"]


def test_global_generators_are_wound_back_for_our_draws_only():
    random.seed(0)
    expected = [random.random() for _ in range(2)]
    random.seed(0)
    with measuring(mlp()) as run:
        run(random.random)
    found = []
    with measuring(mlp()) as run:
        run(lambda: None)
        on_another_thread(lambda: found.append(random.random()))
    assert [*found, random.random()] == expected


def test_what_works_with_another_thread_is_not_put_back():
    model = mlp()
    model.upload, model.uploader = Future(), SimpleNamespace(lock=threading.Lock(), done=[])
    with measuring(model):
        on_another_thread(lambda: model.upload.set_result(1) or model.uploader.done.append(1))
    assert (model.upload.done(), model.uploader.done) == (True, [1])


def test_a_request_to_stop_that_arrives_during_a_check_stands():
    class Signalled(Regressor):
        def training_step(self, batch, batch_idx):
            if self.global_step == 2 and not self.net.training:
                on_another_thread(lambda: setattr(self.trainer, "should_stop", True))
            return super().training_step(batch, batch_idx)

    assert fit(NTKEarlyStopping(), Signalled()).global_step == 2


@pytest.mark.parametrize("state_entries", [0, 10**6])
def test_an_array_of_any_size_is_put_back(state_entries, monkeypatch):
    monkeypatch.setattr(preservation, "STATE_ENTRIES", state_entries)
    model = mlp()
    model.visits = np.arange(200_000.0).reshape(400, -1).T
    with measuring(model) as run:
        run(lambda: model.visits[3].fill(-1))
        assert model.visits[3, 0] == -1
    assert np.array_equal(model.visits.T.ravel(), np.arange(200_000))


@pytest.mark.filterwarnings("ignore:Detected call of")
@pytest.mark.parametrize(
    "reach", [lambda m: m.schedule.optimizer, lambda m: m.trainer.optimizers[0]]
)
def test_a_scheduler_and_an_optimizers_mode_are_put_back(reach):
    class Scheduled(Regressor):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            self.schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
            return optimizer

        def training_step(self, batch, batch_idx):
            group = reach(self).param_groups[0]
            group["mode"] = group.get("mode", 0) + 1
            self.schedule.step()
            return super().training_step(batch, batch_idx)

    watched, plain = Scheduled(), Scheduled()
    fit(NTKEarlyStopping(1e-6, average=False), watched, loader(batch_size=30), max_epochs=3)
    fit([], plain, loader(batch_size=30), max_epochs=3)
    assert same_weights(watched, plain)
    assert (watched.schedule.last_epoch, reach(watched).param_groups[0]["mode"]) == (12, 12)
