"""Steps of `minimize` have the gradient of the function that ran."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import minimize_init, minimize_step, terms
from tests.models import distance, model, ours, plain
from tests.reference import low_rank, soft

long = pytest.mark.long


def assert_own_gradient(loss, point):
    both = jax.jit(jax.value_and_grad(loss))
    moves = 1e-6 * np.eye(len(point))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in moves]
    assert distance(both(point)[1], np.array(differences)) < 1e-5


@long
def test_adapted_and_accelerated_steps():
    """The start, the step sizes and the acceleration all depend on the weights."""

    def loss(mus):
        def step(state, mu):
            return minimize_step(state, model("hntb", plain(mu=mu))), None

        first = minimize_init(model("hntb", plain(mu=mus[0])))
        return jnp.sum(jax.lax.scan(step, first, mus)[0].x ** 2)

    assert_own_gradient(loss, np.linspace(1.5, 0.5, 12))


@long
def test_a_step_size_is_learned_on_a_matrix_that_is_large_enough_for_a_partial_svd():
    values = low_rank((70, 66), 3)
    parts = terms.fit(values), terms.low_rank(2.0)

    def answer(steps):
        def step(state, size):
            return minimize_step(state, *parts, step_size=size), None

        return jax.lax.scan(step, minimize_init(*parts), steps)[0].x

    steps = np.array([0.5, 2.0, 1.0, 0.7])
    x = y = multiplier = np.zeros_like(values)
    for size in steps:
        v = y + size * multiplier + 1.6 * (x - y)
        y = soft(v, 2 * size)
        multiplier = (v - y) / size
        x = (size * values + 2 * y - v) / (size + 1)
    assert_allclose(answer(steps), x, atol=1e-9)
    assert_own_gradient(lambda steps: jnp.sum(answer(steps) ** 2), steps)


def test_bad_step_sizes_are_refused():
    parts = model("fnsb", plain())
    state = minimize_init(*parts)
    with pytest.raises(ValueError, match="`step_size` must be finite and positive"):
        minimize_step(state, *parts, step_size=0.0)
    with pytest.raises(ValueError, match="one for each of the 2 terms"):
        minimize_step(state, *parts, step_size=np.ones(3))


@long
def test_unrolling_from_a_start_that_has_converged():
    def loss(mu, **keywords):
        return jnp.sum((found := ours("fn", plain(mu=mu), **keywords)).x ** 2), found

    with jax.enable_x64(False):
        expected, last = jax.grad(loss, has_aux=True)(0.5)
        slope, found = jax.grad(loss, has_aux=True)(0.5, init=last, grad="unrolled", max_steps=50)
    assert found.converged
    assert_allclose(slope, expected, rtol=1e-3)
