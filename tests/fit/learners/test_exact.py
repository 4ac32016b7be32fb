"""The fast path for noiseless data gives the true matrix, or nothing."""

import numpy as np
import pytest

import jaxsvt
from jaxsvt._fit.learners.exact.search import fit_exact
from jaxsvt._fit.tools.host import HostTable

SMALL, LARGE = (120, 100), (700, 600)  # A large problem is proved unique by a quicker test.


def matrix(shape, rank, spread=1.0, seed=0):
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
    return u * np.geomspace(1, 1 / spread, rank) @ v.T


def known(shape, share):
    return np.random.default_rng(1).random(shape) < share


def noise(shape):
    return np.random.default_rng(2).standard_normal(shape)


@pytest.fixture(params=["jax", "numpy"])
def fit(request):
    def run(values, mask, rank=None):
        if request.param == "jax":
            return fit_exact(jaxsvt.masked(values, mask), rank)
        root = np.sqrt(mask, dtype=float)
        return fit_exact(HostTable(root * values, root, mask.shape, mask.dtype != bool), rank)

    return run


def assert_recovers(x, truth, rank, tol=1e-8):
    assert x is not None and x.rank == rank
    assert np.linalg.norm(x.dense() - truth) < tol * np.linalg.norm(truth)
    np.testing.assert_allclose(x.s, np.linalg.svdvals(truth)[:rank], atol=tol * x.s[0])


@pytest.mark.parametrize("given", [None, 4, 9])
def test_the_rank_is_found_or_given_or_overstated(fit, given):
    truth = matrix(SMALL, 4)
    assert_recovers(fit(truth, known(SMALL, 0.3), given), truth, 4)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_does_not_matter(fit, scale):
    truth = scale * matrix(SMALL, 3)
    assert_recovers(fit(truth, known(SMALL, 0.3)), truth, 3)


def test_small_components_are_found_behind_large_ones(fit):
    truth = matrix(SMALL, 5, spread=1e4)
    assert_recovers(fit(truth, known(SMALL, 0.3)), truth, 5)


def test_weights_do_not_move_an_exact_fit(fit):
    truth = matrix(SMALL, 3)
    assert_recovers(fit(truth, known(SMALL, 0.3) * 50 * np.exp(noise(SMALL) / 2)), truth, 3)


def test_rounding_to_float32_is_not_noise(fit):
    truth = matrix(SMALL, 3)
    rounded = truth.astype(np.float32).astype(float)
    assert_recovers(fit(rounded, known(SMALL, 0.3)), truth, 3, tol=1e-6)


def test_a_high_rank(fit):
    truth = matrix(SMALL, 20)
    assert_recovers(fit(truth, known(SMALL, 0.8), rank=20), truth, 20)


@pytest.mark.long
def test_a_large_sparse_problem_with_uneven_rows_in_float32():
    shape = (3000, 2000)
    truth = matrix(shape, 4)
    rows, cols = np.nonzero(known(shape, 0.02 + 5 / np.arange(5, shape[0] + 5)[:, None] ** 0.7))
    problem = jaxsvt.entries(rows, cols, truth[rows, cols].astype(np.float32), shape)
    assert_recovers(fit_exact(problem, None), truth, 4, tol=2e-4)


@pytest.mark.long_except("numpy")
def test_a_large_dense_problem(fit):
    truth = matrix(LARGE, 4)
    assert_recovers(fit(truth, known(LARGE, 0.2)), truth, 4)


@pytest.mark.parametrize("level", [1e-3, 1.0, 1e3])
def test_noise_gives_nothing(fit, level):
    truth = matrix(SMALL, 3)
    assert fit(truth + level * truth.std() * noise(SMALL), known(SMALL, 0.5)) is None


def test_too_low_a_rank_gives_nothing(fit):
    assert fit(matrix(SMALL, 4), known(SMALL, 0.5), rank=3) is None


@pytest.mark.parametrize("where", ["everywhere", "small column", "level column"])
def test_noise_cannot_hide_behind_larger_numbers(fit, where):
    values, mask = matrix(SMALL, 3), known(SMALL, 0.5)
    if where == "everywhere":
        values = 1e6 + noise(SMALL)
    else:
        values[:, 0] = 1e-7 * noise(SMALL)[:, 0] + (0.01 if where == "level column" else 0)
    assert fit(values, mask) is None


def test_too_few_entries_give_nothing(fit):
    truth, mask = matrix(SMALL, 5), known(SMALL, 0.5)
    assert fit(truth, known(SMALL, 0.07)) is None
    mask[0, 6:] = False
    assert 0 < mask[0].sum() < 5
    assert fit(truth, mask) is None


@pytest.mark.parametrize("shape", [SMALL, LARGE])
@pytest.mark.long_except("jax-shape0", "numpy-shape0")
def test_an_outlier_is_not_taken_for_a_component(fit, shape):
    values, mask = matrix(shape, 3), known(shape, 0.4)
    values[0, mask[0].argmax()] += 0.1
    assert fit(values, mask) is None


@pytest.mark.parametrize("shape", [SMALL, LARGE])
@pytest.mark.parametrize("shared", [0, 2])
def test_blocks_that_share_too_few_columns_give_nothing(fit, shape, shared):
    mask, (m, n) = known(shape, 0.8), shape
    mask[: m // 2, n // 2 + shared :] = mask[m // 2 :, : n // 2] = False
    assert fit(matrix(shape, 3), mask, rank=3) is None


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_a_row_that_misses_one_kind_of_column_gives_nothing(fit, shape):
    kinds = np.arange(shape[1]) % 3
    truth, mask = noise((shape[0], 3))[:, kinds], known(shape, 0.4)
    assert_recovers(fit(truth, mask), truth, 3)
    mask[5, kinds == 0] = False
    assert fit(truth, mask) is None


def test_general_measurements_give_nothing():
    assert fit_exact(jaxsvt.linear(lambda x: x, matrix((6, 5), 1), (6, 5)), None) is None
