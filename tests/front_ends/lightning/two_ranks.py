"""Run by test_ddp.py in two processes; each writes what it saw."""

import gc
import json
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pytorch_lightning as pl
import torch
from torch.distributed import _functional_collectives as functional
from torch.distributed.nn import functional as differentiable
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from ntkstop import NTKEarlyStopping
from tests.data import regression
from tests.front_ends.test_endings import ACCIDENTS, optimizer_with
from tests.project import QUIET, Custom, Regressor, X, Y, delivered_check, fit, loader, mse_of

DIFFERENTIATED = set()


def recording(net, x, y):
    if torch.is_grad_enabled() and not net.training:  # only while measuring
        DIFFERENTIATED.update(y.tolist())
    return F.mse_loss(net(x)[:, 0], y)


def reduced(module, x, y):
    count = module.trainer.strategy.reduce(torch.tensor(float(len(y))), reduce_op="sum")
    module.trainer.strategy.barrier()
    return module.trainer.strategy.broadcast(2) * (module.net(x)[:, 0] - y).square().sum() / count


def gathered(module, x, y):
    both = module.all_gather({"f": module.net(x)[:, 0], "y": y}, sync_grads=True)
    return F.mse_loss(both["f"].view(-1), both["y"].flatten(0, 1))


def gathered_by_hand(module, x, y):
    sides = []
    for own in (module.net(x)[:, 0], y):
        parts = [torch.empty_like(own) for _ in range(2)]
        torch.distributed.all_gather(parts, own.detach())
        parts[module.global_rank] = own
        sides.append(torch.cat(parts))
    return F.mse_loss(*sides)


def gathered_with_gradients(module, x, y):
    sides = module.net(x)[:, 0].contiguous(), y
    return F.mse_loss(*(torch.cat(differentiable.all_gather(side)) for side in sides))


def exchanged(module, x, y):
    """Every other kind of collective. In training, both ranks send the same."""
    dist, sent, received = torch.distributed, torch.arange(4.0), torch.empty(4)
    dist.all_to_all_single(received, sent)
    dist.all_gather_into_tensor(both := torch.empty(8), sent)
    dist.all_gather_object(objects := [None, None], "same")
    total = functional.all_reduce(sent, "sum", dist.group.WORLD)
    rank = module.global_rank
    messages = [dist.isend(sent, 1 - rank), dist.irecv(torch.empty(4), 1 - rank)]
    assert all(message.wait() for message in messages)
    assert received[:2].tolist() == [2 * rank, 2 * rank + 1]
    assert (both.tolist(), objects, total.tolist()) == (
        [0, 1, 2, 3] * 2,
        ["same"] * 2,
        [0, 2, 4, 6],
    )
    return F.mse_loss(module.net(x)[:, 0], y)


STEPS = {
    s.__name__: s for s in (reduced, gathered, gathered_by_hand, gathered_with_gradients, exchanged)
}


class OwnSampler(torch.utils.data.DistributedSampler):
    def __iter__(self):
        return iter(list(super().__iter__())[:48])


class OwnBatches(torch.utils.data.BatchSampler):
    pass


def after_an_accident(ending, options):
    """The test MSE of what is left in the module."""
    module = Regressor(optimizer=lambda weights: optimizer_with(ending, 30)(weights, 0.01))
    with suppress(SystemExit):
        fit(
            NTKEarlyStopping(c=1e-6, verbose=False),
            module,
            loader(X, Y, 20),
            max_epochs=11,
            **options,
        )
    return mse_of(module.net, *regression(1000, seed=1))


def awkward(name, options):
    """(rows judged, first σ²). One rank has three batches to replay, and the other four."""
    stop, rows, solve, failed = NTKEarlyStopping(), regression(193), torch.linalg.eigh, []

    class Module(Custom):
        def training_step(self, batch, batch_idx):
            return STEPS[name](self, *batch) if name in STEPS else recording(self.net, *batch)

        def train_dataloader(self):
            if name == "batches":
                batches = OwnBatches(torch.utils.data.RandomSampler(rows[0]), 32, False)
                return DataLoader(TensorDataset(*rows), batch_sampler=batches)
            return loader(*rows, 32, sampler=OwnSampler(rows[0]) if name == "sampler" else None)

    def out_of_memory_once(matrix):
        if name == "memory" and torch.distributed.get_rank() == 1 and not failed:
            failed.append(weakref.ref(matrix))
            raise torch.OutOfMemoryError("out of memory")
        assert not (failed and failed[0]()), "the failed attempt's tensors are still alive"
        return solve(matrix)

    gc.disable()
    with mock.patch("torch.linalg.eigh", out_of_memory_once):
        pl.Trainer(**QUIET | options, max_epochs=2, callbacks=[stop]).fit(Module(None))
    gc.enable()
    return len(stop.report.worst_rows(1000)), stop.report.history[0].noise_variance


def subprocesses():
    # An odd number of rows, so that the distributed sampler pads; so many that they are sketched.
    stop, options = NTKEarlyStopping(check_every=2), {"strategy": "ddp", "devices": 2}
    trainer = fit(stop, Custom(recording), loader(*regression(601), 50, shuffle=True), **options)
    seen = {
        "trained": trainer.global_step,
        "reported": stop.report.step,
        "stopped": stop.report.stopped,
        "first_noise": stop.report.history[0].noise_variance,
        "rows": len(stop.report.worst_rows(1000)),
        "left_out": [part.tolist() for part in stop.report.left_out_predictions],
        "differentiated": len(DIFFERENTIATED),
    }
    try:  # only one of the two meets the NaN
        fit(NTKEarlyStopping(), data=loader(X, Y.where(Y[7] != Y, torch.nan), 20), **options)
    except ValueError as error:
        seen["error"] = str(error)
    names = (*STEPS, "sampler", "batches", "memory")
    seen["awkward"] = {name: awkward(name, options) for name in names}
    seen["accidents"] = [after_an_accident(ending, options) for ending in ACCIDENTS]
    Path(f"rank{trainer.global_rank}.json").write_text(json.dumps(seen))


def children(strategy):
    stop = NTKEarlyStopping(average=True)
    module = Custom(recording)
    fit(stop, module, loader(batch_size=20), strategy=strategy, devices=2)
    report, mse = stop.report, F.mse_loss(module.net(X)[:, 0], Y).item()
    seen = {"stopped": report.stopped, "mse": [delivered_check(report).training_mse, mse]}
    Path("parent.json").write_text(json.dumps(seen | {"bound": report.error_bound(0.9)}))


if __name__ == "__main__":
    torch.set_num_threads(1)
    subprocesses() if sys.argv[1] == "ddp" else children(sys.argv[1])
