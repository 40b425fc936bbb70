import pytest


@pytest.fixture(autouse=True)
def _one_thread(monkeypatch):
    """As in the workers of a whole study. The fits are too small to gain from more."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
