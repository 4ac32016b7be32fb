"""Units and bad scaling: tolerances and step sizes follow the problem's own scale."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsvt
from jaxsvt import Status, terms
from tests.reference import error, gaps, low_rank, soft

SHAPE = (24, 20)


@pytest.fixture
def in_32_bits():
    with jax.enable_x64(False):
        yield


def huber(unit):
    return lambda p, t: optax.huber_loss(p, t, delta=0.2 * unit)


def sparse(values):
    at = np.nonzero(gaps(np.ones(SHAPE), 0.7) == 1)
    return jaxsvt.entries(*at, values[at], SHAPE)


# Each takes the values and their unit. The first group gets noisy ones.
NOISY = {
    "splitting": lambda v, unit: jaxsvt.solve(jaxsvt.masked(v), unit),
    "descent": lambda v, unit: jaxsvt.solve(sparse(v), unit),
    "offsets": lambda v, unit: jaxsvt.solve(jaxsvt.masked(v), unit, offsets=True),
    "huber": lambda v, unit: jaxsvt.solve(jaxsvt.masked(v), unit, loss=huber(unit)),
    "fpc": lambda v, unit: jaxsvt.fpc(jaxsvt.masked(v), unit),
    "ball": lambda v, unit: jaxsvt.svt(jaxsvt.masked(v), constraint=jaxsvt.Ball(2 * unit)),
    "rpca": lambda v, unit: jaxsvt.rpca(jaxsvt.masked(v)),
    "minimize": lambda v, unit: jaxsvt.minimize(
        terms.fit(v, loss=huber(unit)), terms.low_rank(unit)
    ),
}
EXACT = ["svt", "alm", "bregman", "asvt"]


@pytest.mark.parametrize("name", [*NOISY, *EXACT])
@pytest.mark.long
@pytest.mark.sweep_except(
    "splitting", "descent", "huber", "ball", "rpca", "minimize", "svt", "asvt"
)
def test_a_change_of_units_changes_neither_the_status_nor_by_much_the_steps(name, in_32_bits):
    @jax.jit
    def run(values, unit):
        if name in NOISY:
            found = NOISY[name](values, unit)
        else:
            found = getattr(jaxsvt, name)(jaxsvt.masked(values))
        return found.status, found.steps, found.x if name == "minimize" else found.x.dense()

    for seed in range(4):
        rng = np.random.default_rng(seed)
        values = low_rank(SHAPE, 2, seed) + 0.1 * (name in NOISY) * rng.normal(size=SHAPE)
        values = gaps(values, 0.7)
        status, steps, x = run(np.float32(values), np.float32(1))
        assert status == Status.CONVERGED
        for unit in np.float32(
            10 ** np.r_[rng.uniform(-13, -6), rng.uniform(-6, 6), rng.uniform(6, 13)]
        ):
            found, taken, scaled = run(np.float32(values * unit), unit)
            assert found == status and steps / 2 - 3 <= taken <= 2 * steps + 3, (seed, unit)
            assert error(scaled / unit, np.asarray(x)) < 1e-3


@pytest.mark.parametrize("spread", [100, 1000, 1e5])
@pytest.mark.long
def test_features_on_different_scales(spread, in_32_bits):
    rng = np.random.default_rng(1)
    left, right = rng.normal(size=(20, 5)) * np.geomspace(1, spread, 5), rng.normal(size=(16, 4))
    b = rng.poisson(2.0, (20, 16))
    a, c = np.float32(left), np.float32(right)
    found = jaxsvt.solve(jaxsvt.linear(lambda w: a @ w @ c.T, np.float32(b), (5, 4)), 2.0)
    assert found.converged and found.steps < 100
    w = cp.Variable((5, 4))
    cp.Problem(cp.Minimize(2 * cp.normNuc(w) + cp.sum_squares(left @ w @ right.T - b) / 2)).solve(
        cp.CLARABEL
    )
    assert error(found, w.value) < 1e-4


def is_stationary(x, negative_gradient, mu, tol):
    return error(soft(x + negative_gradient, mu), x) < tol


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.long
def test_a_row_that_is_all_alike_under_a_logistic_loss_with_offsets(value):
    """Its offset has no finite best value, but the gradient can be made as small as asked."""
    rng = np.random.default_rng(0)
    likes = 1.0 * (rng.logistic(size=SHAPE) < 1.7 * low_rank(SHAPE, 2))
    likes[3] = value
    loss = optax.sigmoid_binary_cross_entropy
    found = jaxsvt.solve(jaxsvt.masked(gaps(likes, 0.7)), 1.0, loss=loss, offsets=True)
    slope = np.nan_to_num(gaps(likes, 0.7) - jax.nn.sigmoid(found.x.dense()))
    assert found.converged and found.steps < 60 and np.abs(slope.sum(1)).max() < 1e-6
    assert is_stationary(np.asarray(found.state.x.dense()), slope, 1.0, 1e-6)


@pytest.mark.parametrize("max_rank", [None, 19])
@pytest.mark.long
def test_weights_over_six_orders_of_magnitude(max_rank):
    rng = np.random.default_rng(11)
    values = low_rank(SHAPE, 3) + 0.2 * rng.normal(size=SHAPE)
    weights = (rng.random(SHAPE) < 0.6) * 10 ** rng.uniform(-3, 3, SHAPE)
    found = jaxsvt.solve(jaxsvt.masked(values, weights), 1.0, max_rank=max_rank, max_steps=130)
    x = np.asarray(found.x.dense())
    assert found.converged and is_stationary(x, weights * (values - x), 1.0, 1e-6)


@pytest.mark.long
def test_counts_over_six_orders_of_magnitude():
    rng = np.random.default_rng(0)
    counts = gaps(rng.poisson(np.exp(np.minimum(3 + 2.5 * low_rank(SHAPE, 3), 15))), 0.7)
    assert np.nanmax(counts) > 1e6
    options = dict(loss=lambda p, t: jnp.exp(p) - t * p, offsets=True, tol=1e-6, max_steps=200)
    found = jaxsvt.solve(jaxsvt.masked(counts), 20.0, **options)
    slope = np.nan_to_num(counts - np.exp(found.x.dense())) / 20
    assert found.converged and is_stationary(np.asarray(found.state.x.dense()), slope, 1.0, 1e-4)
