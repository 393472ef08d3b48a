"""`left_out_predictions` has the rows, columns and units of the user's own labels."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils import data

from ntkstop import NTKMonitor
from tests.data import mlp, regression

ROWS = 90
X, Y = regression(ROWS)
EVEN = list(range(0, ROWS, 2))


def in_order_of_an_input(rows):
    return data.default_collate(sorted(rows, key=lambda row: row[0][0]))


def as_a_dictionary(rows):
    return dict(zip("xy", data.default_collate(rows), strict=True))


def whole_batches(rows):
    return data.BatchSampler(data.RandomSampler(rows), 16, False)


COLLATIONS = [None, in_order_of_an_input, as_a_dictionary]
SAMPLINGS = {
    "in order": lambda rows: {"batch_size": 16},
    "shuffled": lambda rows: {"batch_size": 16, "shuffle": True, "drop_last": True},
    "subset": lambda rows: {"batch_size": 16, "sampler": data.SubsetRandomSampler(EVEN)},
    "weighted": lambda rows: {
        "batch_size": 16,
        "sampler": data.WeightedRandomSampler(1 + torch.arange(ROWS) % 3, ROWS),
    },
    "batches": lambda rows: {"batch_sampler": whole_batches(rows)},
}


def predictions_of(model, y, loss, sampling, collation):
    def step(model, batch):
        return loss(model, *(batch.values() if isinstance(batch, dict) else batch))

    rows = data.TensorDataset(X, y)
    batches = data.DataLoader(rows, collate_fn=collation, **SAMPLINGS[sampling](rows))
    monitor = NTKMonitor.from_loss(model, batches, step, check_every=1)
    monitor.step()
    found = monitor.report.left_out_predictions
    # Only a loader that reorders its rows may leave us without their indices.
    if collation is in_order_of_an_input and (found is None or found.indices is None):
        return None
    assert found.indices.tolist() == (EVEN if sampling == "subset" else list(range(ROWS)))
    return found


class InUnits(nn.Module):
    def __init__(self, outputs, mean, scale):
        super().__init__()
        self.net, self.mean, self.scale = mlp(outputs=outputs), mean, scale

    def forward(self, x):
        return self.mean + self.scale * self.net(x)


@given(
    sampling=st.sampled_from(sorted(SAMPLINGS)),
    collation=st.sampled_from(COLLATIONS),
    units=st.sampled_from([(0, 1), (900, 50), (-3, 0.1)]),
    missing=st.sampled_from([None, "some", "a column"]),
)
def test_continuous_targets(sampling, collation, units, missing):
    mean, scale = units
    y = mean + scale * torch.stack([Y, X[:, 1], Y.flip(0)], 1)
    if missing:
        y[:: 4 if missing == "some" else 1, 1] = torch.nan

    def loss(model, x, y):
        known = ~y.isnan()
        return F.mse_loss(model.net(x)[known], ((y - mean) / scale)[known])

    model = InUnits(3, mean, scale)
    if found := predictions_of(model, y, loss, sampling, collation):
        expected = y[found.indices]
        torch.testing.assert_close(found.targets, expected, equal_nan=True, rtol=1e-4, atol=1e-4)
        # Untrained, a network has left nothing out.
        outputs = model(X[found.indices]).detach().where(~expected.isnan(), torch.nan)
        torch.testing.assert_close(
            found.outputs, outputs, equal_nan=True, rtol=0, atol=0.02 * scale
        )


@given(
    sampling=st.sampled_from(sorted(SAMPLINGS)),
    collation=st.sampled_from(COLLATIONS),
    smoothing=st.sampled_from([0, 0.1]),
    edges=st.sampled_from([(0.0, 1.0), (1.8, 9.0), (-9.0, 0.0)]),
)
def test_classes(sampling, collation, smoothing, edges):
    """Some classes are rare, and some absent."""
    y = torch.bucketize(Y, torch.tensor(edges))

    def loss(model, x, y):
        return F.cross_entropy(model(x), y, label_smoothing=smoothing)

    if found := predictions_of(mlp(outputs=3), y, loss, sampling, collation):
        assert torch.equal(found.targets, y[found.indices])
        assert found.outputs.shape == (len(found.indices), 3)
