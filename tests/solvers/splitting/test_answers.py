"""`minimize` against cvxpy and closed forms, in 32-bit mode and at the default settings."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import Status, maps, minimize, penalties, terms
from tests.models import distance, draw, least, ours, plain, rough, theirs
from tests.reference import low_rank, soft

long = pytest.mark.long
COMBINATIONS = "fnsb", "fn", "fnt", "fntb", "en", "ent", "hns", "fnrb", "fsb", "fnptsb"


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


@functools.cache
def compiled_once(letters, tol=None):
    return jax.jit(functools.partial(ours, letters, tol=tol))


def noisy(shape, rank, share, seed=0):
    rng, truth = np.random.default_rng(seed + 1), low_rank(shape, rank, seed)
    return truth, truth + 0.1 * rng.normal(size=shape), rng.random(shape) < share


@pytest.mark.parametrize(
    "letters", [pytest.param(c, marks=[long] * (k > 0)) for k, c in enumerate(COMBINATIONS)]
)
def test_seeded_combinations_converge_to_the_least_objective(letters):
    """Minimisers may tie, so the objective and the constraints judge each, and the median `x`.

    Near a tie, float32 may not settle on one. That must be rare, and must show in the status.
    """
    errors, statuses = [], []
    for seed in range(30):
        data = draw(100 * COMBINATIONS.index(letters) + seed)
        found, (best, judge) = compiled_once(letters)(data), theirs(letters, data)
        (cost, violation), (lowest, _) = judge(found.x), judge(best)
        statuses.append(int(found.status))
        # A kink turns the rounding of `x` into an error of the first order.
        rounding = 1e-6 * np.abs(best).sum() * (data["mu"] + data["lam"])
        assert abs(cost - lowest) <= 1e-4 * lowest + rounding, seed
        assert abs(found.objective - lowest) <= 1e-4 * lowest + rounding, seed
        assert violation <= 1e-4 * np.abs(best).max(), seed
        errors.append(np.linalg.norm(found.x - best) / np.linalg.norm(data["values"]))
    assert np.median(errors) < 1e-4
    assert set(statuses) <= {Status.CONVERGED, Status.MAX_STEPS} and np.count_nonzero(statuses) <= 1


@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e6, 1e15])
def test_the_units_of_the_data_change_neither_the_answer_nor_the_steps(unit):
    data, solve = plain(), compiled_once("fnsb")
    scaled = solve(data | {name: unit * data[name] for name in ("values", "mu", "low", "high")})
    found = solve(data)
    assert scaled.converged and distance(scaled.x / unit, found.x) < 1e-5
    assert scaled.steps <= 1.3 * found.steps


@pytest.mark.parametrize(
    "change", [dict(stiffness=1e4), dict(mu=1e-4, stiffness=1e-4), dict(mu=1e4)]
)
@long
def test_terms_whose_scales_are_far_apart(change):
    data = plain(**change)
    found, (best, _) = compiled_once("fnsb")(data), theirs("fnsb", data)
    assert found.converged
    assert compiled_once("fnsb", 1e-5)(data).steps < 250  # Without the polishing past `tol`.
    assert_allclose(found.x, best, atol=2e-3)


@long
def test_the_scale_of_a_map_does_not_matter():
    data = plain()

    @jax.jit
    def solve(a, b):
        parts = terms.low_rank(0.5 / a, of=lambda x: a * x), terms.bounds(-b, b, of=lambda x: b * x)
        return minimize(terms.equal(0.2 * b * data["values"], data["weights"], of=lambda x: b * x),
                        *parts, like=data["values"])  # fmt: skip

    first = solve(1.0, 1.0)
    for found in solve(1e4, 1.0), solve(1e-4, 1e4):
        assert found.converged and found.steps <= 1.3 * first.steps
        assert distance(found.x, first.x) < 1e-4


def test_bounds_on_the_unknown_hold_exactly():
    found = compiled_once("fnsb")(plain())
    assert (found.x.min(), found.x.max()) == (np.float32(-1), np.float32(0.9))


@long
def test_a_large_mean_hides_no_error_until_the_status_says_so():
    _, values, seen = noisy((30, 20), 3, 0.6)
    solve = jax.jit(lambda v: minimize(terms.fit(v, seen), terms.low_rank(1.0)))
    for mean in 1e2, 1e3, 1e4, 1e6, 1e8:
        found = solve(values + mean)
        with jax.enable_x64():
            best = jaxsvt.solve(jaxsvt.masked(values + mean, seen), 1.0).x.dense()
        error = np.abs(found.x - np.asarray(best)).max()
        assert found.converged or mean > 1e3
        assert not found.converged or error < 1e-3 + 2e-5 * mean


@long
def test_a_correlation_matrix():
    rng = np.random.default_rng(0)
    given = np.corrcoef(rng.normal(size=(8, 4))) + 0.3 * rng.normal(size=(8, 8))
    found = minimize(terms.fit(given), terms.psd(), terms.equal(1.0, of=jnp.diagonal))
    x = cp.Variable((8, 8), PSD=True)
    assert found.converged
    assert distance(found.x, least(x, cp.sum_squares(x - given), cp.diag(x) == 1)) < 1e-4


@long
def test_points_from_some_of_their_distances():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(20, 2))
    squares = np.sum((points[:, None] - points) ** 2, axis=-1)
    known = terms.equal(squares, rng.random(squares.shape) < 0.4, of=maps.distances())
    found = minimize(known, terms.psd(), terms.smooth(jnp.trace), like=squares)
    points -= points.mean(0)
    assert found.converged and distance(found.x, points @ points.T) < 1e-3


@long
def test_a_tensor_by_its_unfoldings():
    rng, shape = np.random.default_rng(0), (4, 3, 3)
    values, seen = rng.normal(size=shape), rng.random(shape) < 0.7
    ranks = [terms.low_rank(0.2 * (k + 1), of=maps.unfold(k)) for k in range(3)]
    found = minimize(terms.fit(values, seen), ranks)
    x, index = cp.Variable(values.size), np.arange(values.size).reshape(shape)
    unfoldings = (x[np.moveaxis(index, k, 0).reshape(shape[k], -1)] for k in range(3))
    cost = sum(0.2 * (k + 1) * cp.normNuc(y) for k, y in enumerate(unfoldings))
    cost += cp.sum_squares((x - values.ravel())[seen.ravel()]) / 2
    assert found.converged and distance(found.x.ravel(), least(x, cost)) < 1e-3
    assert_allclose(found.objective, cost.value, rtol=1e-5)


@long
def test_patches_that_do_not_overlap_are_thresholded_each_alone():
    values = np.random.default_rng(0).normal(size=(4, 6, 5))
    found = minimize(terms.fit(values), terms.low_rank(1.5, of=maps.patches(2, 2)))
    assert found.converged
    for i, j in np.ndindex(2, 3):
        cells = np.s_[2 * i : 2 * i + 2, 2 * j : 2 * j + 2]
        assert_allclose(
            found.x[cells].ravel(), soft(values[cells].reshape(4, 5), 1.5).ravel(), atol=1e-5
        )


@long
def test_complex_tones_from_half_of_their_samples():
    truth = np.exp(2j * np.pi * np.outer(np.arange(41), [0.11, 0.43])) @ [1, 2j]
    seen = np.random.default_rng(0).permutation(41) < 20
    found = minimize(terms.equal(truth, seen), terms.low_rank(1.0, of=maps.hankel(20)))
    assert found.converged and distance(found.x, truth) < 1e-4
    assert (found.x[seen] == truth[seen].astype(np.complex64)).all()


@long
def test_a_pytree_of_low_rank_and_sparse_parts():
    low = low_rank((30, 24), 2)
    truth = dict(low=low, spikes=8.0 * (np.random.default_rng(1).random(low.shape) < 0.02))
    found = minimize(
        terms.equal(low + truth["spikes"], of=lambda x: x["low"] + x["spikes"]),
        terms.low_rank(1.0, of=lambda x: x["low"]),
        terms.sparse(0.25, of=lambda x: x["spikes"]),
        like=truth,
    )
    assert found.converged and max(distance(found.x[k], truth[k]) for k in truth) < 1e-4


@long
def test_counts_over_six_orders_of_magnitude():
    counts = np.round(np.geomspace(1, 1e6, 12))

    def poisson(log_rate, count):
        return jnp.exp(log_rate) - count * log_rate

    found = minimize(terms.fit(counts, loss=poisson), terms.sparse(0.5))
    assert found.converged
    assert_allclose(found.x, np.log(np.maximum(counts - 0.5, 1)), atol=1e-4)


@long
def test_a_loss_that_couples_entries_is_solved():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, (6, 5))
    softmax = terms.fit(counts, loss=lambda p, t: -t * jax.nn.log_softmax(p))
    found, x = minimize(softmax, terms.low_rank(1.0)), cp.Variable(counts.shape)
    cost = counts.sum(1) @ cp.log_sum_exp(x, axis=1) - cp.sum(cp.multiply(counts, x))
    assert found.converged and distance(found.x, least(x, cost + cp.normNuc(x))) < 1e-3


@long
def test_a_function_that_is_not_defined_at_zero_starts_from_init():
    barrier = terms.smooth(lambda x: jnp.sum(x * jnp.array([1.0, 4.0]) - jnp.log(x)))
    with pytest.raises(ValueError, match="term 1, `terms.smooth`.*pass an `init`"):
        minimize(barrier, like=np.ones(2))
    assert_allclose(minimize(barrier, init=np.ones(2)).x, [1, 0.25], rtol=1e-4)


@long
def test_a_smooth_term_that_is_not_convex_ends_in_a_minimum():
    wells = terms.smooth(lambda x: jnp.sum((x**2 - 1) ** 2 - 0.1 * x))
    found = minimize(wells, terms.bounds(-0.5, 2.0), like=np.ones(2))
    minima = np.array([[-0.5], [np.roots([4, 0, -4, -0.1]).max()]])
    assert found.converged and (np.abs(found.x - minima).min(0) < 1e-4).all()


@long
def test_a_projection_of_optax_takes_the_whole_pytree():
    like = dict(a=np.zeros(2), b=np.zeros(1))
    parts = [terms.fit(v, of=lambda x, k=k: x[k]) for k, v in dict(a=[3.0, 0.0], b=[4.0]).items()]
    ball = terms.prox(lambda y, step: optax.projections.projection_l2_ball(y))
    found = minimize(parts, ball, like=like)
    assert found.converged
    assert_allclose(np.r_[found.x["a"], found.x["b"]], [0.6, 0, 0.8], atol=1e-5)


@long
@pytest.mark.parametrize(
    ("penalty", "slopes"),
    [
        (penalties.truncated(3), lambda s: 1.0 * (np.arange(len(s)) >= 3)),
        (penalties.log(2.0), lambda s: 1 / (1 + s / 2)),
        (penalties.rank(3), lambda s: np.where(np.arange(len(s)) < 3, 0, np.inf)),
        (penalties.weighted(np.linspace(0.1, 2, 20)), lambda s: np.linspace(0.1, 2, 20)),
    ],
    ids=["truncated", "log", "rank", "weighted"],
)
def test_a_penalty_that_is_not_convex_gives_a_stationary_point(penalty, slopes):
    truth, values, seen = noisy((30, 20), 3, 0.6)
    found = minimize(terms.fit(values, seen), terms.low_rank(1.0, penalty=penalty))
    u, s, vt = np.linalg.svd(np.asarray(found.x, float), full_matrices=False)
    force, k = seen * (values - found.x), np.sum(s > 1e-3)
    rest = force - u[:, :k] * slopes(s)[:k] @ vt[:k]
    assert found.converged
    assert max(np.abs(u[:, :k].T @ rest).max(), np.abs(rest @ vt[:k].T).max()) < 1e-3
    assert np.linalg.norm(rest, 2) <= slopes(s * (s > 1e-3))[k] + 1e-3
    convex = jaxsvt.solve(jaxsvt.masked(values, seen), 1.0).x.dense()
    assert distance(found.x, truth) < 0.7 * distance(convex, truth)


@long
def test_the_partial_svd_follows_the_rank_up_to_the_full_one():
    values = np.random.default_rng(0).normal(size=(150, 170)) / 10 + low_rank((150, 170), 4)
    solve, sigma = jax.jit(lambda mu: minimize(terms.fit(values), terms.low_rank(mu))), []
    for rank in 4, 14, 15, 30, 100:
        sigma = np.linalg.svd(values, compute_uv=False)
        found = solve(mu := (sigma[rank - 1] + sigma[rank]) / 2)
        assert found.converged and distance(found.x, soft(values, mu)) < 1e-5
        assert_allclose(found.objective, np.sum(optax.huber_loss(sigma, delta=mu)), rtol=1e-4)


@long
def test_constraints_that_contradict_each_other_are_named():
    solve = jax.jit(lambda data: ours("enb", data))
    for unit in 1e-6, 1.0, 1e6:
        data = plain()
        data |= {name: unit * data[name] for name in ("values", "low", "high")}
        found = solve(data)
        assert found.status == Status.INFEASIBLE and found.steps < 500
        assert np.isnan(found.objective) and "contradict" in repr(found)
    largest = np.abs(plain()["values"]).max()
    assert solve(plain(low=-largest, high=largest)).converged
    assert not solve(plain(low=-largest, high=0.999 * plain()["values"].max())).converged


@long
def test_a_kink_in_a_smooth_term_does_not_converge():
    """The minimum is on the kink, where no gradient that JAX can give is zero."""
    values = np.array([1.0, 2.0, 4.0])
    kinked = terms.fit(values, loss=lambda p, t: jnp.abs(p - t))
    found = minimize(kinked, rough(0.1), max_steps=200)
    assert found.status == Status.MAX_STEPS and "kink" in repr(found)


@long
def test_a_total_over_many_like_entries():
    values = 100 + np.random.default_rng(0).normal(size=(60, 40))
    found = minimize(terms.fit(values), terms.equal(values.sum() + 2400, of=jnp.sum))
    assert found.converged
    assert_allclose(found.x, values + 1, atol=1e-3)


@long
def test_gaps_that_only_a_difference_reaches():
    """The Hessian's rows there sum to zero, which must not blind the preconditioner."""
    values = np.c_[np.arange(2000.0), np.full(2000, np.nan)]
    found = minimize(terms.fit(values), rough(1.0))
    assert found.converged and found.steps < 20
    assert_allclose(found.x, values[:, [0, 0]], atol=0.01)


@long
def test_a_logarithm_on_a_slowly_falling_spectrum_does_not_stall():
    rng = np.random.default_rng(0)
    values = 120 + 5 * np.cumsum(rng.normal(size=(39, 31)), axis=1)
    seen = rng.random(values.shape) < 0.7
    found = minimize(terms.fit(values, seen), terms.low_rank(10.0, penalty=penalties.log(10.0)))
    u, s, vt = np.linalg.svd(np.asarray(found.x, float), full_matrices=False)
    force, k = seen * (values - found.x), np.sum(s > 0.01)
    assert found.converged
    assert_allclose(u[:, :k].T @ force @ vt[:k].T, np.diag(10 / (1 + s[:k] / 10)), atol=0.01)


@long
def test_the_rounding_of_a_wide_partial_svd_does_not_block_convergence():
    truth, values, seen = noisy((150, 150), 20, 0.7)
    found = minimize(terms.fit(values, seen), terms.low_rank(1.0, penalty=penalties.truncated(20)))
    assert found.converged and found.steps < 500 and distance(found.x, truth) < 0.03


@long
def test_the_units_of_an_equation_do_not_matter():
    rng = np.random.default_rng(0)
    rows, point = rng.normal(size=(12, 20)), rng.uniform(-1, 1, 20)
    x = cp.Variable(20)
    best = least(x, cp.norm1(x), rows @ x == rows @ point)
    for spread in 1, 1e2, 1e4:
        a = np.geomspace(1, spread, 12)[:, None] * rows
        equations = terms.equal(a @ point, of=lambda x, a=a: a @ x)
        found = minimize(equations, terms.sparse(1.0), like=point)
        assert found.converged and distance(found.x, best) < 1e-3


@long
def test_a_denoiser_is_known_under_a_large_mean():
    def denoise(y, step):
        return y - jnp.clip(y - y.mean(), -0.1, 0.1) / 2

    values = np.random.default_rng(0).normal(size=50)
    centred, raised = (minimize(terms.fit(values + m), terms.prox(denoise)) for m in (0, 1e4))
    assert np.abs(centred.x - values).max() > 0.04
    assert_allclose(raised.x - 1e4, centred.x, atol=0.01)


@long
def test_a_warm_start_keeps_its_point_when_a_weight_leaps():
    """Zero is a saddle, from which there is no way out."""
    wells = terms.smooth(lambda x: jnp.sum((x**2 - 1) ** 2))
    first = minimize(wells, terms.sparse(0.1), init=np.ones(2))
    assert_allclose(minimize(wells, terms.sparse(1e-7), init=first).x, 1, rtol=1e-4)
