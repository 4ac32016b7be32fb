"""A user's function that is not what a solver assumes is refused, and one that is, is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsvt
from jaxsvt import Status, terms
from tests.reference import case, error, low_rank, soft

COUNTS = np.random.default_rng(0).poisson(np.exp(low_rank((12, 9), 2) / 2)) * 1.0


def softmax(p, t):
    return -t * jax.nn.log_softmax(p)


REFUSED = [
    (softmax, "elementwise.*terms.smooth"),
    (lambda p, t: (p - t) ** 2 + 0.01 * (p - jnp.roll(p, 1, 0)) ** 2, "elementwise"),
    (lambda p, t: (p - p.mean() - t) ** 2, "elementwise"),
    (lambda p, t: jnp.log1p((p - t) ** 2), "convex.*minimize"),
    (lambda p, t: (jax.nn.sigmoid(p) - t) ** 2, "convex"),
]


@pytest.mark.parametrize(("loss", "message"), REFUSED)
def test_a_loss_that_couples_entries_or_is_not_convex_is_refused(loss, message):
    with pytest.raises(ValueError, match=message):
        jaxsvt.solve(jaxsvt.masked(COUNTS), 2.0, loss=loss)


@pytest.mark.long
def test_under_a_trace_it_is_bad_input_for_its_own_member():
    def status(coupling):
        def loss(p, t):
            return (p - t) ** 2 + coupling * (p - jnp.roll(p, 1)) ** 2

        return jaxsvt.solve(jaxsvt.masked(COUNTS), 2.0, loss=loss).status

    assert jax.vmap(status)(jnp.array([0.0, 0.5])).tolist() == [0, Status.BAD_INPUT]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "loss",
    [
        optax.huber_loss,
        optax.log_cosh,
        optax.sigmoid_binary_cross_entropy,
        lambda p, t: jnp.exp(p) - t * p,
        lambda p, t: p - t * jnp.log(p + 1),
        lambda p, t: (p - t / t.max()) ** 2,
    ],
)
@pytest.mark.long_except("huber_loss-float32", "<lambda>0-float32", "<lambda>1-float32")
def test_a_sound_loss_passes_in_any_units(loss, dtype):
    for unit in 1e-12, 1, 50, 1e6:
        problem = jaxsvt.masked(dtype(unit * COUNTS))
        assert jaxsvt._solvers.engine.loss.Loss.of(loss, problem).check(problem)


@pytest.mark.long
def test_minimize_solves_the_softmax_that_solve_refuses():
    found = jaxsvt.minimize(terms.fit(COUNTS, loss=softmax), terms.low_rank(2.0))
    x = np.asarray(found.x)
    descent = COUNTS - COUNTS.sum(1, keepdims=True) * jax.nn.softmax(x)
    assert found.converged and error(soft(x + descent, 2.0), x) < 1e-6


@pytest.mark.long
def test_a_constraint_that_is_not_convex_is_refused():
    def run(sign):
        constraint = jaxsvt.Convex(lambda x: sign * jnp.sum(x**2) + 1)
        return jaxsvt.svt(case("masked").problem, constraint=constraint, max_steps=1).status

    with pytest.raises(ValueError, match="not convex"):
        run(-1.0)
    assert jax.vmap(run)(jnp.array([1.0, -1.0])).tolist() == [Status.MAX_STEPS, Status.BAD_INPUT]
