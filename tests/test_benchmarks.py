"""The benchmarks' own logic, and that the quick modes run."""

import json
from pathlib import Path

import pytest

from benchmarks.__main__ import BENCHMARKS, main
from benchmarks.deep.__main__ import KINDS as DEEP_KINDS
from benchmarks.groups import grouped_task
from benchmarks.hold_out import patience_stop
from benchmarks.public_tables import PUBLIC_TABLES
from benchmarks.stopping.design import KINDS, runs, tasks
from benchmarks.stopping.rivals import hold_outs


def test_the_final_tasks_are_a_third_or_more_and_apart_from_the_rest():
    final, tuning = (
        {run.task_name for run in runs(final, 1, kinds=["tables"])} for final in (True, False)
    )
    assert not final & tuning
    assert 3 * len(final) >= len(final | tuning) == len(PUBLIC_TABLES)


@pytest.mark.parametrize("kind", KINDS)
def test_no_task_of_any_kind_is_both_final_and_tuning(kind):
    assert tasks(kind, final=True)
    assert not tasks(kind, final=True).keys() & tasks(kind, final=False).keys()


def test_no_group_is_on_both_sides_of_the_hold_out():
    split = grouped_task("milk", 0)
    assert not set(split.groups[: split.kept]) & set(split.groups[split.kept :])
    assert split.kept == pytest.approx(0.8 * len(split.x), rel=0.05)


def test_the_hold_out_is_read_off_at_its_best_epoch_within_its_patience():
    curves = {"raw": {"validation": [3, 2, *[4] * 20, 1, 5], "test": list(range(24))}}
    assert hold_outs(curves) == {"raw": {"loss": 1, "true loss": 1, "estimate": 2, "epochs": 22}}


def test_patience_counts_as_lightning_does():
    assert patience_stop([3, 2, 2, 2.5, 2.1, 1], 3) == (4, 1)
    assert patience_stop([3, 2, 1], 3) == (2, 2)


@pytest.mark.parametrize("kind", ["deep", "outputs", "hidden", "late"])
def test_no_deep_job_is_both_final_and_tuning(kind):
    jobs = DEEP_KINDS[kind]
    assert [name for name, job in jobs.FINAL.items() if job in jobs.TUNING.values()] == []


# These need the packages of `make test-peers`, which runs them.
WITH_PEERS = ["peers", "peers.cost", "pretrained", "gpu"]
PICTURES = {"paper": 4, "figures": 2}


def require_quick_mode(name, monkeypatch):
    # The summary joins what others have saved.
    for each in ["stopping", name] if name == "summary" else [name]:
        monkeypatch.setattr("sys.argv", ["benchmarks", each, "--quick"])
        main()
    saved = [json.loads(path.read_text()) for path in Path("results").glob("*.json")]
    assert len(list(Path("results").glob("*.png"))) == PICTURES.get(name, 0)
    assert saved or name == "figures"
    assert all(any(results[key] for key in results.keys() - {"machine"}) for results in saved)


@pytest.mark.parametrize("name", [name for name in BENCHMARKS if name not in WITH_PEERS])
def test_quick_mode_writes_results_and_pictures(name, monkeypatch):
    require_quick_mode(name, monkeypatch)
