"""Robust PCA, against cvxpy, finite differences and the paper's first table."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxsvt
from jaxsvt import Status
from tests import layers
from tests.reference import case, error, low_rank


def corrupted(shape, rank, share, size=1.0, seed=0):
    """The low-rank part and the errors, drawn as in the paper."""
    rng = np.random.default_rng(seed + 1)
    wrong = rng.permutation(np.prod(shape)).reshape(shape) < share * np.prod(shape)
    return low_rank(shape, rank, seed) / max(shape), size * wrong * rng.choice([-1, 1], shape)


@pytest.mark.parametrize(
    ("kind", "share"), [("masked", 1), ("masked", 0.7), ("weighted", 0.7), ("entries", 0.7)]
)
def test_the_minimum_matches_cvxpy(kind, share):
    c = case(kind, share=share, noise=0.3)
    lam = (np.sum(c.operator**2) / 9) ** -0.5
    x, least = c.minimise(lambda x: cp.normNuc(x) + lam * cp.norm1(c.residual(x)))
    found = jaxsvt.rpca(c.problem)
    assert found.converged and error(found, x) < 1e-4
    assert found.x.s.sum() + lam * np.abs(found.outliers).sum() == pytest.approx(least, 1e-6)
    certificate = jaxsvt.duality_gap(found, c.problem)
    np.testing.assert_allclose([certificate.primal, certificate.dual], least, 1e-5)
    residual = c.residual(x)
    given = residual if kind == "entries" else ((c.operator > 0).T @ residual).reshape(x.shape)
    np.testing.assert_allclose(found.outliers, given, atol=1e-4)


@pytest.mark.parametrize("share", [0.05, 0.1])
@pytest.mark.parametrize("n", [500, 1000])
@pytest.mark.long
@pytest.mark.sweep_except("500-0.05", "500-0.1")
def test_the_papers_first_table(n, share):
    low, wrong = corrupted((n, n), n // 20, share)
    found = jaxsvt.rpca(jaxsvt.masked(low + wrong))
    assert found.converged and found.x.rank == n // 20 and error(found, low) < 1e-5
    np.testing.assert_array_equal(np.sign(found.outliers), wrong)


@pytest.mark.parametrize("size", [0.1, 1e4])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_float32_loses_no_digit_to_the_size_of_an_outlier(size, scale):
    low, wrong = corrupted((60, 50), 2, 0.03, size)
    seen = np.random.default_rng(5).random(low.shape) < 0.85
    found = jaxsvt.rpca(jaxsvt.masked(np.float32(scale * (low + wrong)), seen))
    assert found.converged and found.residual < 1e-4 and error(found, scale * low) < 1e-4
    np.testing.assert_allclose(found.outliers / scale, seen * wrong, atol=1e-4 * size)


@pytest.mark.parametrize(("mean", "fill"), [(0, 1e12), (0, 1e30), (1e3, 0), (1e4, 0)])
def test_float32_resolves_the_signal_beside_a_fill_value_or_a_large_mean(mean, fill):
    low, wrong = corrupted((60, 50), 2, 0.03, 0.2)
    values = 60 * (low + wrong) + mean
    values[3, 4] += fill
    found = jaxsvt.rpca(jaxsvt.masked(np.float32(values), np.ones(low.shape, bool)))
    assert found.converged
    assert error(np.asarray(found.x.dense(), float) - mean, 60 * low) < 1e-4 + 1e-6 * mean


def test_a_mean_that_leaves_the_signal_no_digits_is_reported():
    low, wrong = corrupted((60, 50), 2, 0.03, 0.2)
    values = np.float32(60 * (low + wrong) + 2e5)
    found = jaxsvt.rpca(jaxsvt.masked(values, np.ones(low.shape, bool)))
    assert found.status == Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    ("noise", "spread", "dtype"), [(0.3, 2, np.float32), (0.03, 0, np.float32), (1e-3, 0, float)]
)
@pytest.mark.long
@pytest.mark.sweep_except("0.3-2-float32", "0.03-0-float32")
def test_gradients_on_faint_noise_and_uneven_weights(noise, spread, dtype):
    rng, (low, wrong) = np.random.default_rng(3), corrupted((30, 20), 2, 0.05, 0.3)
    values, way, probe = rng.normal(size=(3, 30, 20))
    values = 30 * (low + wrong) + noise * values
    weights = (rng.random(low.shape) < 0.85) * np.exp(spread * rng.normal(size=low.shape))

    def seen(values, tol=None):
        found = jaxsvt.rpca(jaxsvt.masked(values, weights.astype(values.dtype)), tol=tol)
        return (found.x.dense() * probe).sum(), found.converged

    slope, converged = jax.grad(seen, has_aux=True)(values.astype(dtype))
    step = 1e-5 * noise
    ahead, behind = (seen(values + sign * step * way, 1e-13)[0] for sign in (1, -1))
    assert converged
    assert abs(np.sum(slope * way) - (ahead - behind) / (2 * step)) < 1e-2 * np.linalg.norm(slope)


@pytest.mark.long
def test_a_low_price_on_noisy_data_settles_at_the_minimum_in_float32():
    low, wrong = corrupted((60, 50), 2, 0.05, 0.2)
    values = 60 * (low + wrong) + 0.1 * np.random.default_rng(4).normal(size=low.shape)
    problem = jaxsvt.masked(np.float32(values), np.random.default_rng(5).random(low.shape) < 0.85)
    found = jaxsvt.rpca(problem, lam=0.07)
    certificate = jaxsvt.duality_gap(found, problem)
    assert found.converged and certificate.gap < 1e-3 * certificate.primal


def test_a_solution_starts_a_problem_in_another_layout():
    first, problem = (
        jaxsvt.rpca(case("masked", noise=0.3).problem),
        case("entries", noise=0.3).problem,
    )
    assert error(jaxsvt.rpca(problem, init=first), jaxsvt.rpca(problem).x.dense()) < 1e-5


def test_at_a_low_price_everything_is_an_outlier():
    values = low_rank((12, 9), 2)
    found = jaxsvt.rpca(jaxsvt.masked(values), lam=0.01)
    assert found.converged and found.x.rank == 0
    np.testing.assert_allclose(found.outliers, values)
    assert jaxsvt.rpca(jaxsvt.masked(0 * values)).converged


@pytest.mark.parametrize("kind", ["masked", "entries"])
@pytest.mark.long
@pytest.mark.sweep_except("masked")
def test_both_parts_match_finite_differences_on_noisy_data(kind):
    def parts(p):
        found = jaxsvt.rpca(layers.problem(kind, p.values, p.weights), lam=p.level, tol=1e-12)
        return jax.numpy.append(found.x.dense(), found.outliers), found.status

    layers.check(layers.both_modes(parts), layers.inputs(level=0.4, noise=0.3), step=1e-5)


@pytest.mark.long
def test_an_exact_split_follows_each_part_and_ignores_the_price():
    low, wrong = corrupted((40, 30), 1, 0.03)
    turn = np.random.default_rng(2).normal(size=(40, 40)) @ low

    def parts(values, lam):
        found = jaxsvt.rpca(jaxsvt.masked(values), lam=lam)
        return found.x.dense(), found.outliers

    _, slopes = jax.jvp(parts, (low + wrong, 0.2), (turn + 3 * wrong, 1.0))
    np.testing.assert_allclose(slopes, [turn, 3 * wrong], atol=1e-5)


@pytest.mark.long
def test_each_member_of_a_batch_has_its_own_outliers_and_status():
    low, wrong = map(
        np.array, zip(*(corrupted((40, 30), 1, 0.02, seed=s) for s in range(3)), strict=True)
    )
    values = low + wrong
    values[1, 0, 0] = np.inf
    found = jax.jit(jax.vmap(lambda v: jaxsvt.rpca(jaxsvt.masked(v))))(values)
    assert found.status.tolist() == [Status.CONVERGED, Status.BAD_INPUT, Status.CONVERGED]
    np.testing.assert_allclose(found.outliers, wrong * [[[1]], [[0]], [[1]]], atol=1e-5)


def test_steps_and_a_stored_solution_follow_the_same_path():
    problem = case("entries", noise=0.3).problem
    state = jaxsvt.rpca_init(problem)
    for _ in range(14):
        state = jaxsvt.rpca_step(state, problem)
    half = pickle.loads(pickle.dumps(jaxsvt.rpca(problem, max_steps=7)))
    resumed = jaxsvt.rpca(problem, max_steps=7, init=half)
    assert error(resumed, state.x.dense()) < 1e-10 < error(half, state.x.dense())


def test_a_warm_start_at_another_price_ends_at_that_minimum():
    problem = case("masked", noise=0.3).problem
    warm = jaxsvt.rpca(problem, lam=0.5, init=jaxsvt.rpca(problem, lam=0.3))
    assert warm.converged and error(warm, jaxsvt.rpca(problem, lam=0.5).x.dense()) < 1e-5


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="`masked` or `entries`"):
        jaxsvt.rpca(case("linear").problem)
    with pytest.raises(ValueError, match="`lam`"):
        jaxsvt.rpca(case("masked").problem, lam=0)


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 200), marks=pytest.mark.sweep)]
)
@pytest.mark.long
def test_the_float32_slope_in_the_price_matches_differences_on_seeded_problems(seeds):
    """The answer has a kink wherever an outlier comes or goes, so the differences are short.

    With a step of a thousandth of `lam` they cross some, and are off by up to a fifth themselves.
    """

    @jax.jit
    def score(lam, values, c, tol=None):
        found = jaxsvt.rpca(jaxsvt.masked(values), lam=lam, tol=tol, max_steps=30_000)
        return (c * found.x.dense()).sum()

    for seed in seeds:
        rng, shape = np.random.default_rng(seed), (20, 15)
        values = low_rank(shape, 2, seed + 999) + [0.03, 0.1, 0.3][seed % 3] * rng.normal(
            size=shape
        )
        values += 5 * rng.normal(size=shape) * (rng.random(shape) < 0.08)
        values[rng.random(shape) < 0.15 * (seed % 2)] = np.nan
        lam, values, c = map(np.float32, (rng.uniform(0.18, 0.35), values, rng.normal(size=shape)))
        up, down = (score(float(lam) + h, np.float64(values), c, 1e-11) for h in (1e-6, -1e-6))
        with jax.enable_x64(False):
            found = float(jax.grad(score)(lam, values, c))
        assert found == pytest.approx(float(up - down) / 2e-6, rel=0.03, abs=0.05), seed
