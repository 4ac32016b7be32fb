"""Compiled programs are bounded in number, and those in steady use are kept."""

import sys

import jax
import numpy as np
import pytest

from jaxsvt._base import programs


@pytest.fixture
def traces(monkeypatch):
    """Call a function of ours on arrays of these lengths, and count how often it is traced."""
    monkeypatch.setattr(programs, "_LEDGER", programs._Ledger())
    monkeypatch.setattr(programs, "_MOST_NEW", 4)
    monkeypatch.setattr(programs, "_MOST", 12)
    seen = []
    double = programs.jit(lambda x: seen.append(x.shape) or 2 * x)

    def count(lengths):
        seen.clear()
        for length in lengths:
            np.testing.assert_array_equal(double(np.ones(length)), np.full(length, 2))
        return len(seen)

    return count


def test_ever_new_shapes_do_not_pile_up(traces):
    def alive():
        return len(jax.devices()[0].client.live_executables())

    before = alive()
    assert traces(range(1, 41)) == 40
    assert alive() <= before + 4


def test_shapes_that_keep_coming_back_stay_compiled(traces):
    assert [traces(range(1, 11)) for _ in range(3)][::2] == [10, 0]


def test_a_running_jax_is_noticed_with_and_without_its_private_function(monkeypatch, traces):
    jax.devices()
    assert programs._jax_is_running()
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", None)
    assert not programs._jax_is_running()
    traces([1])
    assert programs._jax_is_running()
