"""Every public function but `complete`, on data with a large mean and under `debug_nans`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from tests.reference import error, hard, low_rank, soft

TRUTH = np.float32(low_rank((24, 20), 1) + 10)
SEEN = np.random.default_rng(1).random(TRUTH.shape) < 0.75
AT = np.nonzero(SEEN)
KEY = jax.random.key(0)


def dense():
    return jaxsvt.masked(jnp.where(SEEN, TRUTH, 0), jnp.asarray(SEEN, float))


def sparse():
    return jaxsvt.entries(*AT, jnp.asarray(TRUTH[AT]), TRUTH.shape)


def measured():
    return jaxsvt.linear(lambda x: x[AT], TRUTH[AT], TRUTH.shape)


@pytest.fixture(autouse=True)
def debugging_aids():
    with jax.debug_nans(True):
        yield


@pytest.mark.parametrize(
    ("name", "build", "arguments"),
    [
        ("solve", sparse, (0.01,)),
        ("fpc", dense, (0.01,)),
        ("svt", measured, ()),
        ("bregman", dense, ()),
        ("alm", dense, ()),
        ("rpca", sparse, ()),
        ("asvt", dense, ()),
        ("fpca", dense, (KEY,)),
    ],
)
@pytest.mark.long_except("solve-sparse-arguments0", "alm-dense-arguments4")
def test_each_solver_recovers(name, build, arguments):
    solution = getattr(jaxsvt, name)(problem := build(), *arguments)
    assert solution.converged and solution.x.s.dtype == np.float32
    assert error(solution, TRUTH) < 3e-4
    if name == "solve":
        certificate = jaxsvt.duality_gap(solution, problem)
        assert abs(certificate.gap) < 1e-2 * certificate.primal


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("svt", ()),
        ("cone", ((jaxsvt.Box(jnp.float32(1e-3)), jaxsvt.AtLeast(), jaxsvt.SpectralBall(0.01)),)),
        ("fpc", (0.01,)),
        ("fpca", (KEY,)),
        ("bregman", ()),
        ("asvt", ()),
        ("alm", ()),
        ("rpca", ()),
    ],
)
@pytest.mark.long_except("alm-arguments6")
def test_each_step_recovers_in_a_loop_of_the_users_own(name, arguments):
    problem, step = dense(), getattr(jaxsvt, f"{name}_step")
    state = getattr(jaxsvt, f"{name}_init")(problem, *arguments)
    for _ in range(3000):
        state = step(state, problem)
        if state.error < 2e-5:
            break
    assert error(state.x.dense(), TRUTH) < 2e-3


def test_the_operators_and_their_gradients():
    y = TRUTH + np.float32(low_rank(TRUTH.shape, 20) / 20)
    assert error(jaxsvt.soft_threshold(y, 2.0), soft(y, 2.0)) < 1e-5
    assert error(jaxsvt.hard_threshold(y, 5.0), hard(y, 5.0)) < 1e-5
    # The squared norm of the thresholded matrix has that matrix as its gradient.
    slope = jax.grad(lambda y: jnp.sum(jaxsvt.soft_threshold(y, 2.0) ** 2) / 2)(y)
    assert error(slope, soft(y, 2.0)) < 1e-4
    total, slope = jax.value_and_grad(jaxsvt.nuclear_norm)(y)
    u, s, vt = np.linalg.svd(np.float64(y), full_matrices=False)
    assert abs(total / s.sum() - 1) < 1e-5 and error(slope, u @ vt) < 1e-2
    assert jaxsvt.project_orthant([-1, 2]).tolist() == [0, 2]
    assert_allclose(np.append(*jaxsvt.project_second_order_cone([3, 4], 1)), [1.8, 2.4, 3], 1e-6)


@pytest.mark.long
def test_an_eager_gradient_through_offsets_and_weights_raises_no_alarm():
    def level(values, weights, mu):
        solution = jaxsvt.solve(jaxsvt.masked(values, weights), mu, offsets=True)
        return solution.offsets.mean + solution.x.at(0, 0)

    with jax.checking_leaks():
        in_values, _, _ = jax.grad(level, (0, 1, 2))(jnp.asarray(TRUTH), 1.0 * SEEN, 1.0)
    # Raising all the data by one raises the mean and every entry by one.
    assert abs(in_values.sum() - 2) < 1e-3


@pytest.mark.long
def test_a_schedule_that_rounds_below_zero_trains_a_model_with_functions_in_it():
    rate = optax.linear_schedule(1e-3, 0.0, 1000)
    assert jax.jit(rate)(1000) <= 0
    model = eqx.nn.MLP(3, 2, 4, 1, key=KEY)
    optimiser = optax.chain(optax.adamw(rate, weight_decay=0), jaxsvt.nuclear_prox(0.1, rate))
    state, start = optimiser.init(eqx.filter(model, eqx.is_array)), model

    @eqx.filter_jit
    def train(model, state):
        grads = eqx.filter_grad(lambda model: 0 * model(jnp.ones(3)).sum())(model)
        updates, state = optimiser.update(grads, state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(1003):
        model, state = train(model, state)
    for before, after in zip(start.layers, model.layers, strict=True):
        assert_allclose(after.weight, soft(before.weight, 0.1 * 0.5005), atol=1e-3)
        assert (after.bias == before.bias).all()
