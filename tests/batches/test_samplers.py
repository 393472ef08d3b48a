"""Any loader that trains gives each of its rows once."""

import threading

import pytest
import torch
from torch.utils import data

from ntkstop import NTKEarlyStopping
from tests.data import regression
from tests.project import fit

ROWS = data.TensorDataset(*regression(100))


class Locked(data.Sampler):
    """It cannot be deep-copied."""

    def __init__(self):
        self.lock = threading.Lock()

    def __len__(self):
        return len(ROWS)

    def __iter__(self):
        with self.lock:
            return iter(torch.randperm(len(ROWS)).tolist())


class Uneven:
    """Batches of changing sizes, and in each epoch other rows are left over."""

    def __len__(self):
        return 4

    def __iter__(self):
        return iter(part.tolist() for part in torch.randperm(len(ROWS))[:80].split([8, 16, 24, 32]))


def batches_of(size):
    return data.BatchSampler(data.RandomSampler(ROWS), size, False)


LOADERS = {
    "whole batches": {"batch_size": None, "sampler": batches_of(32)},
    "whole batches that divide the rows": {"batch_size": None, "sampler": batches_of(25)},
    "locked": {"batch_size": 32, "sampler": Locked()},
    "locked within": {"batch_sampler": data.BatchSampler(Locked(), 32, False)},
    "uneven": {"batch_sampler": Uneven()},
}


@pytest.mark.parametrize("name", LOADERS)
def test_each_row_is_monitored_once(name):
    stop = NTKEarlyStopping()
    fit(stop, data=data.DataLoader(ROWS, **LOADERS[name]), max_epochs=1)
    indices, targets, _ = stop.report.left_out_predictions
    assert indices.tolist() == list(range(100))
    torch.testing.assert_close(targets, ROWS.tensors[1])
