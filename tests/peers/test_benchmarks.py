import pytest

from tests.test_benchmarks import WITH_PEERS, require_quick_mode


@pytest.mark.parametrize("name", WITH_PEERS)
def test_quick_mode_writes_results(name, monkeypatch):
    require_quick_mode(name, monkeypatch)
