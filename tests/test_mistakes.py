"""Mistakes that a newcomer makes, and what they are told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import minimize, terms

VALUES = np.outer(np.arange(1.0, 6), np.arange(1.0, 5))


@pytest.mark.parametrize("method", ["fpc", "asvt", "alm", "bregman", "rpca", "fpca"])
def test_a_step_names_the_state_that_it_takes(method):
    problem = jaxsvt.masked(VALUES)
    with pytest.raises(ValueError, match=f"`{method}_init`, or be the `.state`.*SVTState"):
        getattr(jaxsvt, f"{method}_step")(jaxsvt.svt_init(problem), problem)


def test_numpy_takes_factors_for_their_matrix():
    x = jaxsvt.LowRank.from_dense(VALUES)
    assert_allclose(np.asarray(x), VALUES)
    assert_allclose(x - VALUES, 0, atol=1e-12)
    assert np.asarray(x, np.float32).dtype == np.float32


def test_terms_are_listed_and_written_in_jax():
    with pytest.raises(TypeError, match="List them"):
        terms.fit(VALUES) + terms.low_rank(1.0)
    with pytest.raises(ValueError, match=r"term 2.*Use `jax.numpy`"):
        minimize(terms.fit(VALUES), terms.sparse(1.0, of=np.diff))


def test_a_stack_is_pointed_to_vmap():
    with pytest.raises(ValueError, match="use `jax.vmap`"):
        jaxsvt.masked(np.ones((2, 3, 4)))


def test_bounds_in_other_units_are_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"kind": ["a", "b"] * 20, "age": rng.normal(size=40)})
    table["share"] = [None, *(f"{value}%" for value in rng.integers(50, 100, 39))]
    with pytest.warns(UserWarning, match="column 'share' lie outside `bounds`"):
        jaxsvt.complete(table, bounds={"share": (0, 1), "age": (-2, 2)})
