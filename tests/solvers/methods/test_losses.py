"""`solve` under other losses than the square, against cvxpy and finite differences."""

import pickle
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsvt
from jaxsvt import Status
from tests import layers
from tests.reference import case, error, gaps, low_rank

SHAPE = 12, 9
LONG = pytest.mark.long


def poisson(prediction, target):
    return jnp.exp(prediction) - target * prediction


# name: (the loss, the same for cvxpy, data from a matrix)
LOSSES = {
    "huber": (
        optax.huber_loss,
        lambda x, t: cp.huber(x - t) / 2,
        lambda z, rng: 50 + z + 30 * (rng.random(z.shape) < 0.1),
    ),
    "logistic": (
        optax.sigmoid_binary_cross_entropy,
        lambda x, t: cp.logistic(x) - cp.multiply(t, x),
        lambda z, rng: 1.0 * (z + rng.logistic(size=z.shape) > 0),
    ),
    "poisson": (
        poisson,
        lambda x, t: cp.exp(x) - cp.multiply(t, x),
        lambda z, rng: 1.0 * rng.poisson(np.exp(2 + z / 2)),
    ),
}


@pytest.mark.parametrize(
    ("name", "kind", "offsets"),
    [
        (name, kind, offsets)
        for name in LOSSES
        for kind, offsets in [("masked", True), ("entries", False), ("entries", True)]
    ],
)
@pytest.mark.long_except("huber-masked-True")
@pytest.mark.sweep_except(
    "huber-masked-True", "logistic-entries-True", "poisson-entries-False", "poisson-masked-True"
)
def test_the_minimum_matches_cvxpy(name, kind, offsets):
    (loss, convex, draw), rng = LOSSES[name], np.random.default_rng(0)
    values, weights = draw(low_rank(SHAPE, 2), rng), rng.uniform(0.5, 2, SHAPE)
    weights *= layers.pattern(SHAPE)
    low, mean, a, c = cp.Variable(SHAPE), cp.Variable(), cp.Variable((12, 1)), cp.Variable((1, 9))
    x = low + offsets * (mean + a @ np.ones((1, 9)) + np.ones((12, 1)) @ c)
    penalty = 1.5 * cp.normNuc(low) + 0.5 * (cp.sum_squares(a) + cp.sum_squares(c)) / 2
    objective = cp.sum(cp.multiply(weights, convex(x, values))) + penalty
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.SCS, eps=1e-9, max_iters=200_000)
    problem = layers.problem(kind, values, weights)
    found = jaxsvt.solve(problem, 1.5, loss=loss, offsets=offsets, offset_penalty=0.5)
    assert found.converged and error(found, x.value) < 1e-5


@LONG
def test_linear_measurements_match_cvxpy():
    c = case("linear", noise=2.0)
    x, _ = c.minimise(lambda x: 1.5 * cp.normNuc(x) + cp.sum(cp.huber(c.residual(x))) / 2)
    found = jaxsvt.solve(c.problem, 1.5, loss=optax.huber_loss)
    assert found.converged and error(found, x) < 1e-5 and np.abs(c.residual(x)).max() > 1


@pytest.mark.parametrize(
    ("name", "kind"), [("huber", "masked"), ("huber", "linear"), ("poisson", "entries")]
)
@LONG
@pytest.mark.sweep_except("huber-masked", "poisson-entries")
def test_derivatives_match_finite_differences(name, kind):
    """The level is Huber's `delta`, or `mu`."""

    def solver(problem, level):
        if name == "huber":
            return jaxsvt.solve(
                problem, 1.0, loss=partial(optax.huber_loss, delta=level), tol=1e-12
            )
        return jaxsvt.solve(problem, level, loss=poisson, offsets=True, offset_penalty=1, tol=1e-12)

    p = layers.inputs(level=0.35, noise=0.5)
    p = p if name == "huber" else p._replace(values=np.exp(p.values / 2))
    layers.check(layers.both_modes(layers.layer(kind, solver)), p, step=1e-5)


@LONG
def test_second_derivatives_match_finite_differences():
    problem = jaxsvt.masked(gaps(np.exp(low_rank(SHAPE, 2) / 2), 0.7))

    @jax.jit
    def both(mu):
        slope = jax.grad(lambda mu: jaxsvt.solve(problem, mu, loss=poisson, tol=1e-12).x.at(0, 0))
        return jax.jvp(slope, (mu,), (1.0,))

    np.testing.assert_allclose(both(1.0)[1], (both(1.0001)[0] - both(0.9999)[0]) / 2e-4, 1e-4)


@pytest.mark.parametrize(("level", "slack"), [(-3, 1e-3), (9, 1e-2)])
@LONG
def test_poisson_finds_its_own_step_in_float32_on_the_subspace_path(level, slack):
    rng = np.random.default_rng(0)
    counts = np.float32(rng.poisson(np.exp(level + low_rank((90, 70), 2) / 3)))
    seen = rng.random(counts.shape) < 0.6
    mu = 10 * np.exp(level / 2)
    found = jaxsvt.solve(jaxsvt.masked(counts, seen), mu, loss=poisson, offsets=True, max_rank=20)
    pull = seen * (counts - np.exp(np.asarray(found.x.dense(), float))) / mu
    low = np.asarray(found.state.x.dense())
    assert found.converged and np.linalg.norm(pull, 2) < 1.01
    assert np.vdot(pull, low) == pytest.approx(np.linalg.norm(low, "nuc"), 1e-2)
    # The offsets are free, so the gradient sums to zero in each row and each longer column.
    assert np.abs(pull.sum(1)).max() < slack and np.abs(pull.sum(0)).max() < 2 * slack


@LONG
def test_a_huber_loss_that_never_bends_is_the_square_in_float32():
    problem = jaxsvt.masked(np.float32(gaps(low_rank(SHAPE, 3), 0.7)))
    found = jaxsvt.solve(problem, 0.5, loss=partial(optax.huber_loss, delta=1e5))
    assert found.converged and error(found, jaxsvt.solve(problem, 0.5).x.dense()) < 1e-4


@LONG
def test_a_loss_that_gives_nan_ends_its_own_member_with_a_status():
    def loss(prediction, target):
        return (prediction - target) ** 2 / 2 + jnp.log(target)

    good = gaps(np.exp(low_rank(SHAPE, 2) / 2), 0.7)
    found = jax.vmap(lambda v: jaxsvt.solve(jaxsvt.masked(v), 0.5, loss=loss))(
        np.stack([good, -good])
    )
    assert found.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    assert error(found.x.dense()[0], jaxsvt.solve(jaxsvt.masked(good), 0.5).x.dense()) < 1e-6


@LONG
def test_huber_does_not_mind_how_far_an_outlier_is():
    def fitted(outlier):
        values = np.float32(gaps(low_rank(SHAPE, 2), 0.9))
        values[3, 4] = outlier
        return jaxsvt.solve(jaxsvt.masked(values), 2.0, loss=optax.huber_loss)

    near, far = fitted(100), fitted(1e20)
    assert far.converged and error(far, near.x.dense()) < 1e-3


@LONG
def test_a_loss_may_hold_a_number_for_each_entry_and_resumes_from_a_pickle():
    (i, j), rng = np.nonzero(layers.pattern(SHAPE)), np.random.default_rng(0)
    order = rng.permutation(len(i))
    i, j, values, weights = i[order], j[order], rng.normal(size=len(i)), rng.uniform(1, 3, len(i))
    solve = partial(jaxsvt.solve, jaxsvt.entries(i, j, values, SHAPE), 2.0)
    half = pickle.loads(pickle.dumps(solve(loss=lambda p, t: weights * (p - t) ** 2, max_steps=3)))
    found = solve(loss=lambda p, t: weights * (p - t) ** 2, init=half)
    weighted = jaxsvt.solve(jaxsvt.entries(i, j, values, SHAPE, 2 * weights), 2.0)
    assert found.converged and not half.converged and error(found, weighted.x.dense()) < 1e-6


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (dict(loss=lambda p, t: optax.huber_loss(p, t).mean()), "one number for each prediction"),
        (dict(loss=lambda p, t: (p - t, p)), "one array of real numbers"),
        (dict(loss=lambda p, t: np.where(np.eye(*p.shape), np.nan, 1) * p**2), "closes over"),
        (dict(loss="huber"), "must be a function"),
        (dict(loss=optax.huber_loss, grad="unrolled"), "`loss` goes with neither"),
    ],
)
def test_a_loss_that_cannot_be_used_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxsvt.solve(case("masked").problem, 1.0, **keywords)
