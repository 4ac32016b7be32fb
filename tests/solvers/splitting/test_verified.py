"""`CONVERGED` means that value and gradient are right: in 32-bit mode, on raw scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import Status, minimize, terms
from tests import raw_models
from tests.models import distance, ours, plain
from tests.reference import low_rank, soft

long = pytest.mark.long


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def panel(seed, share):
    rng = np.random.default_rng(seed)
    truth = low_rank((12, 9), 2, seed)
    values = truth + 0.1 * rng.normal(size=truth.shape)
    return truth, values.astype("f"), rng.random(truth.shape) < share


@jax.jit
def regression(features, y, cotangent):
    def fitted(y):
        found = minimize(terms.fit(y, of=lambda w: features @ w), like=features[0])
        return features @ found.x, found.status

    fit, pull, status = jax.vjp(fitted, y, has_aux=True)
    return fit, pull(cotangent)[0], status


@pytest.mark.parametrize(
    ("mean", "spread"), [(2012, 7), (290, 3), (1.7e9, 1e7), (1.7e9, 7e5), (1.7e12, 1e10), (1, 0)]
)
def test_least_squares_on_an_intercept_and_a_raw_column(mean, spread):
    """Years, kelvins, Unix times over a year and a month, milliseconds, and a second intercept."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(60, 3))
    features = np.c_[np.ones(60), mean + spread * z[:, 0], z[:, 1]].astype("f")
    y, cotangent = (1 + z @ [1, 1, 0.3]).astype("f"), rng.normal(size=60).astype("f")
    fit, slopes, status = regression(features, y, cotangent)
    columns = features.astype(float) / features[0]
    hat = columns @ np.linalg.pinv(columns, rcond=1e-10)
    assert status == Status.CONVERGED
    assert distance(fit, hat @ y) < 2e-3 and distance(slopes, hat @ cotangent) < 1e-2


@long
@pytest.mark.parametrize("name", raw_models.KINDS)
def test_a_sample_of_models_on_raw_scales(name):
    verdicts = [raw_models.judge(raw_models.KINDS[name], seed) for seed in range(8)]
    assert not list(filter(raw_models.is_wrong, verdicts))
    assert sum(verdict.status == Status.CONVERGED for verdict in verdicts) >= 7


@long
def test_tied_minimisers_have_the_derivative_that_solve_gives():
    """The corner shares no row or column with the rest, and can be coupled to it at no cost."""
    truth, values, _ = panel(0, 1)
    seen = (np.arange(12)[:, None] < 11) == (np.arange(9) < 8)
    values[-1, -1] = 3

    def ours(values, mu, seen):
        return jnp.sum((minimize(terms.fit(values, seen), terms.low_rank(mu)).x - truth) ** 2)

    slopes = jax.jit(jax.grad(ours, (0, 1)))
    theirs = jax.grad(
        lambda v, mu: jnp.sum((jaxsvt.solve(jaxsvt.masked(v, seen), mu).x.dense() - truth) ** 2),
        (0, 1),
    )
    for found, expected in zip(slopes(values, 0.3, seen), theirs(values, 0.3), strict=True):
        assert distance(found, expected) < 1e-2
    for seed in range(10):
        _, values, seen = panel(seed, 0.15)
        assert np.isfinite(slopes(values, 0.3, seen)[1]), seed


@long
def test_a_gradient_without_a_verified_answer_is_nan():
    def loss(mu, max_steps, tol):
        found = ours("fn", plain(mu=mu), max_steps=max_steps, tol=tol)
        return jnp.sum(found.x**2), found

    slope = jax.jit(jax.grad(loss, has_aux=True))
    right, found = slope(0.5, 5000, 1e-5)
    assert found.converged
    cut, found = slope(0.5, 5, 1e-5)
    assert found.status == Status.MAX_STEPS and np.isnan(cut)
    every, found = slope(0.5, 200, 0.0)
    assert (found.status, found.steps) == (Status.MAX_STEPS, 200)
    assert_allclose(every, right, rtol=1e-3)


@long
def test_a_penalty_that_is_lost_in_rounding_has_no_gradient():
    truth, values, seen = panel(0, 0.7)

    def loss(mu, mean):
        found = minimize(terms.fit(values + mean, seen), terms.low_rank(mu))
        return jnp.sum((found.x - mean - truth) ** 2), found.status

    slope = jax.jit(jax.grad(loss, has_aux=True))
    for mu, mean in (1.0, 1e5), (1.0, 1e8), (1e-7, 0.0):
        found, status = slope(mu, mean)
        assert status == Status.PRECISION_LIMIT and np.isnan(found)
    assert_allclose(slope(1.0, 3e3)[0], slope(1.0, 1e3)[0], rtol=0.02)


@long
@pytest.mark.parametrize(
    "model",
    [
        lambda c: [terms.smooth(lambda x: -c * jnp.sum(x)), terms.sparse(1.0)],
        lambda c: [terms.smooth(lambda x: -c * jnp.trace(x)), terms.low_rank(1.0), terms.psd()],
        lambda c: [terms.smooth(lambda x: jnp.sum(jnp.diff(x) ** 2) - (c - 0.5) * jnp.sum(x))],
    ],
    ids=["sparse", "spectral", "smooth"],
)
def test_a_model_without_a_minimum_is_unbounded(model):
    solve = jax.jit(lambda c: minimize(model(c), like=np.ones((3, 3))))
    found = solve(2.0)
    assert found.status == Status.UNBOUNDED and "no minimum" in repr(found)
    assert solve(0.5).converged


@long
def test_a_distant_bound_is_not_taken_for_none():
    found = minimize(terms.smooth(lambda x: -jnp.sum(x)), terms.bounds(0, 1e12), like=np.ones(3))
    assert found.converged and (found.x == np.float32(1e12)).all()


@long
def test_a_bound_keeps_a_logarithm_finite():
    """The bound is on one leaf, and holds the rate of each count of zero."""
    counts = np.array([0.0, 3, 0, 40, 1000])

    def rates(low):
        poisson = terms.fit(counts, loss=lambda p, t: p - t * jnp.log(p), of=lambda x: x["rate"])
        others = (
            terms.bounds(low, of=lambda x: x["rate"]),
            terms.fit([-1.0], of=lambda x: x["free"]),
        )
        found = minimize(poisson, others, like=dict(rate=counts, free=np.ones(1)))
        return found.x["rate"].sum(), found

    slope, found = jax.jit(jax.grad(rates, has_aux=True))(0.01)
    assert found.converged and found.x["rate"].min() == np.float32(0.01)
    assert_allclose(found.x["rate"], np.maximum(counts, 0.01), rtol=1e-4)
    assert_allclose([slope, found.x["free"][0]], [2, -1], rtol=1e-3)


@long
def test_an_entropy_from_a_cold_start_gives_the_softmax():
    cost = np.random.default_rng(0).normal(size=(4, 7)).astype("f")
    entropy = terms.smooth(lambda x: jnp.sum(cost * x + 0.3 * xlogy(x, x)))
    rows = terms.equal(1.0, of=lambda x: x.sum(1))
    found = minimize(entropy, rows, terms.bounds(1e-12), like=cost)
    assert found.converged
    assert_allclose(found.x, jax.nn.softmax(-cost / 0.3), atol=1e-5)


@long
@pytest.mark.parametrize("loss", [None, lambda p, t: (p - t) ** 2 / 2])
def test_a_fit_of_weight_zero_drops_out_and_has_its_one_sided_slope(loss):
    def answer(weight):
        second = terms.fit([5.0, 1.0, np.nan], weight * jnp.array([1, 2, 0]), loss=loss)
        found = minimize(terms.fit([1.0, 2.0, 3.0]), second)
        return found.x, found.status

    slopes, status = jax.jacrev(answer, has_aux=True)(0.0)
    assert status == Status.CONVERGED
    assert_allclose(slopes, [4, -2, 0], atol=1e-4)
    assert_allclose(minimize(terms.fit([1.0, 2.0]), terms.fit([4.0, 5.0], 0.0)).x, [1, 2])


@long
def test_second_derivatives_in_every_order_of_modes():
    values = low_rank((4, 3), 3).astype("f")

    def loss(mu):
        model = terms.fit(values), terms.low_rank(mu), terms.bounds(-9, 9)
        return jnp.sum(minimize(model).x ** 2)

    curvature = 2 * np.linalg.matrix_rank(soft(values, 0.5), 1e-4)
    for outer, inner in (jax.grad, jax.grad), (jax.grad, jax.jacfwd), (jax.jacfwd, jax.jacfwd):
        assert_allclose(jax.jit(outer(inner(loss)))(0.5), curvature, rtol=1e-2)


def test_an_unknown_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"1,000,000 x 200,000 takes 800\.0 GB"):
        minimize(terms.low_rank(1.0), terms.bounds(1), like=(1_000_000, 200_000))
