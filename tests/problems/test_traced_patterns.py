"""Positions as data: traced, padded, and different for each member of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsvt
from jaxsvt import Status
from tests.reference import low_rank

SHAPE, COUNT = (20, 14), 200
TRUTH = low_rank(SHAPE, 2)


def drawn(seed, used=COUNT):
    """Padded with positions that repeat or are out of range, and values that are not numbers."""
    rng = np.random.default_rng(seed)
    rows, cols = np.divmod(rng.permutation(TRUTH.size)[:COUNT], SHAPE[1])
    values, weights = TRUTH[rows, cols], rng.uniform(0.5, 2, COUNT)
    rows[used:], cols[used:] = rng.choice([-1, 0, 1, 99], (2, COUNT - used))
    values[used:], weights[used:] = np.nan, 0
    order = rng.permutation(COUNT)
    return rows[order], cols[order], values[order], weights[order]


def posed(rows, cols, values, weights):
    return jaxsvt.entries(rows, cols, values, SHAPE, weights)


def as_masked(rows, cols, values, weights):
    used, zeros = np.flatnonzero(weights), jnp.zeros(SHAPE)
    return jaxsvt.masked(
        *(zeros.at[rows[used], cols[used]].set(a[used]) for a in (values, weights))
    )


@jax.jit
def solved(*arrays):
    return jaxsvt.solve(posed(*arrays), 0.5)


@pytest.mark.parametrize("used", [COUNT, 150, 1])
def test_a_trace_packs_as_the_host_does(used):
    arrays = drawn(0, used)
    host, traced, dense = posed(*arrays), jax.jit(posed)(*arrays), as_masked(*arrays)
    assert_array_equal(host.pattern.packed.source, traced.pattern.packed.source)
    late = jax.jit(lambda weights: posed(*arrays[:3], weights))(arrays[3])
    for problem in host, traced, late:
        assert_allclose(problem.adjoint(problem.b).dense(), dense.adjoint(dense.b).dense())


@pytest.mark.long
def test_a_batch_of_patterns_has_the_gradients_of_dense_problems():
    def loss(pose, rows, cols, values, weights):
        return jnp.sum(jaxsvt.solve(pose(rows, cols, values, weights), 0.5).x.dense() ** 2)

    members = [drawn(seed, used) for seed, used in enumerate([COUNT, 170, 140])]
    slope = jax.grad(loss, 3)
    found = jax.jit(jax.vmap(lambda *a: slope(posed, *a)))(
        *map(np.stack, zip(*members, strict=True))
    )
    for own, arrays in zip(found, members, strict=True):
        assert_allclose(own, slope(as_masked, *arrays), atol=1e-4)


@pytest.mark.parametrize("fault", [-1, 20, 2**31 - 1, 2**32 + 1, "repeat"])
def test_a_bad_traced_position_is_a_status(fault):
    rows, cols, *rest = drawn(0)
    assert solved(rows, cols, *rest).converged
    rows[5], cols[5] = (rows[9], cols[9]) if fault == "repeat" else (fault, 0)
    assert solved(rows, cols, *rest).status == Status.BAD_INPUT
    with pytest.raises(ValueError, match="`rows`"):
        posed(rows, cols, *rest)


def test_padding_cannot_be_given_a_weight_later():
    arrays = drawn(0, 150)
    with pytest.raises(ValueError, match="padding"):
        posed(*arrays).with_values(np.ones(COUNT), np.ones(COUNT))


def test_a_new_pattern_of_the_same_size_compiles_nothing(compiled):
    assert jaxsvt.solve(posed(*drawn(0)), 0.5).converged
    compiled.clear()
    full_rows = *np.divmod(np.arange(COUNT), SHAPE[1]), TRUTH.ravel()[:COUNT], np.ones(COUNT)
    for arrays in drawn(1), drawn(2, 150), full_rows:
        assert jaxsvt.solve(posed(*arrays), 0.5).converged
    assert not compiled


@pytest.mark.parametrize("name", ["svt", "bregman", "alm"])
@pytest.mark.long
def test_a_start_from_another_pattern_leads_to_the_same_answer(name):
    first, second = (posed(*drawn(seed)) for seed in (0, 1))
    method = getattr(jaxsvt, name)
    cold, warm = method(second), method(second, init=method(first))
    assert warm.converged
    assert_allclose(warm.x.dense(), cold.x.dense(), atol=2e-3)
