import logging
from importlib.util import find_spec

import pytest
import torch

if find_spec("hypothesis"):
    from hypothesis import Phase, settings

    # Shrinking a failure would repeat whole fits for minutes.
    phases = [Phase.explicit, Phase.generate]
    settings.register_profile(
        "quick", max_examples=25, deadline=None, derandomize=True, database=None, phases=phases
    )
    settings.load_profile("quick")

# The tests run in several processes, and their matrices are small.
torch.set_num_threads(1)

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.gpu) for name in DEVICES])
def device(request):
    return torch.empty(0, device=request.param).device


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    torch.set_flush_denormal(False)  # the benchmarks switch it on
    for name in ("pytorch_lightning", "lightning.pytorch", "lightning_fabric", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
