"""Sparse problems of commit e04d761 and their states, each beside the other's form of today."""

import lzma
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from tests.stored.sparse.write import OPTIONS, problem, solver


@pytest.fixture(scope="module")
def stored():
    path = Path(__file__).parents[1] / "stored" / "sparse" / "format2.pickle.xz"
    return pickle.loads(lzma.decompress(path.read_bytes()))


@pytest.mark.long
@pytest.mark.parametrize("name", OPTIONS)
def test_a_state_goes_on_with_a_problem_that_is_made_anew(name, stored):
    (state, part, stepped, later, gap), new = stored[name], problem()
    assert new.b.shape != stored["problem"].b.shape
    step = getattr(jaxsvt, f"{name}_step")
    found = jax.lax.fori_loop(0, 1, lambda _, state: step(state, new), state)
    assert_allclose(found.x.dense(), stepped, atol=1e-9)
    assert_allclose(jaxsvt.duality_gap(part, new).gap, gap, atol=1e-8)
    resumed = solver(name)(new, **OPTIONS[name], max_steps=2, init=part)
    assert_allclose(resumed.x.dense(), later, atol=1e-9)


def test_a_new_state_steps_on_a_stored_problem(stored):
    state = jaxsvt.alm_init(problem())
    old, new = (jaxsvt.alm_step(state, p) for p in (stored["problem"], problem()))
    assert_allclose(old.y, new.y, atol=1e-12)


def test_a_state_that_is_too_short_for_the_entries_is_not_sound():
    state = jaxsvt.alm_init(problem())
    assert np.isnan(jaxsvt.alm_step(state.replace(y=state.y[:3]), problem()).residual)
