import pytest


@pytest.fixture
def exact_fit_first(monkeypatch):
    """Look for an exact fit before any other, as on a large table, which is ten times as fast.

    It is for tests of containers, whose tables have an exactly low rank.
    """
    monkeypatch.setattr("jaxsvt._fit.learners.exact.noiseless._waits", lambda layout: False)
