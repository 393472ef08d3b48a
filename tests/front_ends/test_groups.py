"""`groups=`, on every front end that the core environment has."""

import numpy as np
import pandas as pd
import pytest
import torch
from skorch import NeuralNetRegressor
from torch.utils import data

import ntkstop
from ntkstop import NTKEarlyStopping, NTKMonitor, read_table, recommend_width
from ntkstop.sklearn import KernelRegressor, RandomFeatureRegressor
from ntkstop.spectral import decomposition
from tests.data import mlp, signal
from tests.monitor.test_monitor import require_dense_figures, train
from tests.project import Regressor, fit, loader, same_weights


def patients(count, visits=6, seed=0):
    """A patient's visits have nearly one x, and share most of their noise."""
    draws, ids = torch.Generator().manual_seed(seed), torch.arange(count).repeat_interleave(visits)
    x = torch.randn(count, 3, generator=draws)[ids] + 0.1 * torch.randn(
        len(ids), 3, generator=draws
    )
    noise = 0.7 * torch.randn(count, generator=draws)[ids] + 0.1 * torch.randn(
        len(ids), generator=draws
    )
    return x, signal(x) + noise, ids


X, Y, IDS = patients(40)
FRESH = patients(2000, 1, seed=1)


def error(predict):
    return float(((torch.as_tensor(predict(FRESH[0])).detach().flatten() - FRESH[1]) ** 2).mean())


def noise(*arguments, **options):
    return pytest.approx(NTKMonitor(mlp(), *arguments, **options).report.noise_variance, rel=1e-3)


@pytest.mark.parametrize("groups", [IDS, None], ids=["named", "found"])
def test_the_stop_and_the_estimate_are_for_new_groups(groups):
    train(blind := mlp(), X, Y, groups=range(240))
    report = train(model := mlp(), X, Y, groups=groups).report
    assert error(model) < 0.75 * error(blind)
    assert report.estimated_mse == pytest.approx(error(model), rel=0.3)
    assert report.doubts == []


def test_the_figures_of_a_run_equal_the_dense_transcription(monkeypatch):
    x, y, ids = patients(12, 4)
    require_dense_figures(monkeypatch, x.double(), y.double(), ids)


def test_a_group_for_each_independent_row_is_no_groups():
    x, y, ids = patients(240, 1)
    assert train(mlp(), x, y, 30, groups=ids).report == train(mlp(), x, y, 30).report


@pytest.mark.parametrize(
    "labels",
    [
        IDS.numpy(),
        list(IDS),
        [f"p{i}" for i in IDS],
        [(i // 7, str(i % 7)) for i in IDS.tolist()],
        pd.Series(IDS.numpy(), range(240, 0, -1), "category"),
        pd.to_datetime(IDS.numpy(), unit="D"),
    ],
)
def test_labels_of_any_kind(labels):
    assert NTKMonitor(mlp(), X, Y, groups=labels).report.noise_variance == noise(X, Y, groups=IDS)


@pytest.mark.parametrize("of_subset", [False, True])
def test_labels_follow_subsets_and_samplers(of_subset):
    rows = torch.randperm(240)[:200]
    subset = data.Subset(data.Subset(data.TensorDataset(X, Y), rows), range(10, 200))
    batches = data.DataLoader(subset, 32, sampler=data.SubsetRandomSampler(range(150)))
    stop = NTKEarlyStopping(groups=IDS[rows[10:]] if of_subset else IDS, c=1e-6, check_every=1)
    fit(stop, data=batches, max_steps=1)
    rows = rows[10:160]
    assert stop.report.history[0].noise_variance == noise(X[rows], Y[rows], groups=IDS[rows])


def test_labels_follow_max_rows_in_from_loss_and_skorch():
    def loss(model, batch):
        return (model(batch[0])[:, 0] - batch[1]).square().mean()

    options = {"groups": IDS, "max_rows": 150}
    monitor = NTKMonitor.from_loss(mlp(), loader(X, Y, 32), loss, **options)
    stop = ntkstop.skorch.NTKEarlyStopping(c=1e-6, **options)
    NeuralNetRegressor(mlp(), train_split=None, max_epochs=1, verbose=0, callbacks=[stop]).fit(
        X, Y[:, None]
    )
    found = [monitor.report.noise_variance, stop.report.noise_variance]
    assert found == [noise(X, Y, **options)] * 2
    assert monitor.report.noise_variance > 2 * noise(X, Y, max_rows=150, groups=range(240)).expected


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.mark.parametrize(
    ("groups", "batches", "message"),
    [
        (IDS[1:], loader(X, Y), "239 labels.*240 rows"),
        (IDS.float().where(IDS != 3, torch.nan), loader(X, Y), "no label for 6.*row 18"),
        (pd.Series([None, *"ab" * 119, "c"], dtype="string"), loader(X, Y), "no label"),
        (IDS % 3, loader(X, Y), "Too few groups: got 3"),
        (IDS, data.DataLoader(Stream(), 32), "rows with an index"),
        ("patient", loader(X, Y), "one label for each row"),
    ],
)
def test_bad_groups_are_named_before_the_first_update(groups, batches, message):
    module = Regressor()
    with pytest.raises((ValueError, TypeError), match=message):
        fit(NTKEarlyStopping(groups=groups), module, batches)
    assert same_weights(module, Regressor())


def test_a_resumed_run_is_given_them_again():
    fit(whole := NTKEarlyStopping(groups=IDS), data=loader(X, Y))
    fit(NTKEarlyStopping(groups=IDS), data=loader(X, Y), max_epochs=2).save_checkpoint("a.ckpt")
    with pytest.raises(ValueError, match="Resume it with the same groups="):
        fit(NTKEarlyStopping(), data=loader(X, Y), ckpt_path="a.ckpt")
    module = Regressor()
    fit(resumed := NTKEarlyStopping(groups=IDS), module, loader(X, Y), ckpt_path="a.ckpt")
    assert resumed.report == whole.report


@pytest.mark.parametrize(
    "make", [KernelRegressor, lambda: RandomFeatureRegressor(max_features=403)]
)
def test_the_regressors_do_better_on_new_groups(make):
    grouped, blind = (make().fit(X.numpy(), Y.numpy(), groups) for groups in (IDS, None))
    assert error(lambda x: grouped.predict(x.numpy())) < 0.7 * error(
        lambda x: blind.predict(x.numpy())
    )


@pytest.mark.parametrize("rank", [None, 100])
def test_the_width_advice_takes_shared_noise_for_noise(rank, monkeypatch):
    monkeypatch.setattr(decomposition, "CHUNK_ROWS", 64)
    monkeypatch.setattr(decomposition, "LEAST_BLOCKS", 30)
    grouped, blind = (
        recommend_width(X, Y, max_width=150, rank=rank, groups=g) for g in (IDS, None)
    )
    assert grouped.noise_variance > 3 * blind.noise_variance
    assert grouped.steps < blind.steps / 10


def test_a_group_column_is_no_input():
    frame = pd.DataFrame(X.numpy(), columns=list("abc")).assign(patient=IDS.numpy(), y=Y.numpy())
    frame.assign(y=frame.y.where(np.arange(240) > 0)).to_csv("visits.csv", index=False)
    table = read_table("visits.csv", group="patient")
    assert (table.features, table.groups) == (list("abc"), list(map(str, IDS[1:].tolist())))
    frame.assign(patient=frame.patient.where(IDS > 0)).to_csv("visits.csv", index=False)
    with pytest.raises(ValueError, match="'patient' is empty in 6 row"):
        read_table("visits.csv", group="patient")
