"""What `complete` learns, against the truth that made the data and against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.impute import KNNImputer

import jaxsvt
from jaxsvt import complete
from jaxsvt._fit.learners.factors import tune
from jaxsvt._fit.tools import layout

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def low_rank(m, n, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5


def noisy(signal, noise):
    return signal + noise * np.random.default_rng(98).normal(size=signal.shape)


def hide(full, share):
    gaps = np.random.default_rng(99).random(full.shape) < share
    return np.where(gaps, np.nan, full), np.nonzero(gaps)


def covered(fit, full, gaps):
    return np.mean(np.abs(fit.predict(*gaps) - full[gaps]) <= 1.645 * fit.std(*gaps))


def oracle(m, n, rank, count, noise):
    """The error of least squares that is told the true subspaces' tangent space."""
    freedom = rank * (m + n - rank)
    return noise * (freedom / (count - freedom)) ** 0.5


@pytest.mark.parametrize(("shape", "rank"), [((120, 90), 4), ((40, 300), 2), ((150, 130), 22)])
@pytest.mark.long_except("shape1-2")
def test_rank_and_shrinkage_come_close_to_an_oracle(shape, rank):
    signal = low_rank(*shape, rank)
    full = noisy(signal, 0.1)
    data, gaps = hide(full, 0.35)
    fit = complete(data)
    assert fit.rank == rank and fit.converged
    best = oracle(*shape, rank, np.isfinite(data).sum(), 0.1)
    assert rms(fit.predict(*gaps) - signal[gaps]) < 1.15 * best
    assert 0.87 < covered(fit, full, gaps) < 0.93
    assert fit.error == pytest.approx(rms(fit.predict(*gaps) - full[gaps]), rel=0.12)


def test_pure_noise_gets_no_components():
    data, gaps = hide(noisy(np.full((80, 60), 3.0), 1.0), 0.5)
    fit = complete(data)
    assert fit.rank == 0 and rms(fit.predict(*gaps) - 3) < 0.1


def test_a_noisier_column_gets_a_wider_interval():
    data, _ = hide(noisy(low_rank(60, 30, 1), np.where(np.arange(30) == 4, 0.3, 0.1)), 0.2)
    std = complete(data, rank=1).std(np.arange(60)[:, None], [4, 5]).mean(axis=0)
    assert std[0] / std[1] == pytest.approx(3, rel=0.3)


@pytest.mark.long
def test_a_small_exact_table_is_recovered_where_the_factors_miss_a_faint_component():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(24, 2)) * [1, 1e-3] @ rng.normal(size=(2, 20))
    fit = complete(np.where(rng.random(truth.shape) < 0.5, np.nan, truth))
    assert "exact" in repr(fit)
    assert_allclose(fit.filled, truth, atol=1e-8)


def test_offsets_cost_no_rank():
    rng = np.random.default_rng(1)
    signal = rng.normal(size=(80, 1)) + rng.normal(size=60) + 10
    data, gaps = hide(noisy(signal, 0.1), 0.5)
    fit = complete(data)
    assert fit.rank == 0 and fit.x.rank == 2 and rms(fit.predict(*gaps) - signal[gaps]) < 0.04


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.long_except("None")
def test_constant_columns_stay_constant_whatever_the_rank(rank):
    truth = np.tile([2.0, 0.0, 1.0], (70, 1))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for share in (0.1, 0.2, 0.3):
            assert_allclose(complete(hide(truth, share)[0], rank=rank).filled, truth, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.long_except("1e+150")
def test_the_scale_of_the_data_changes_nothing(scale):
    data, gaps = hide(noisy(low_rank(50, 40, 2), 0.1), 0.4)
    plain, scaled = complete(data), complete(scale * data)
    assert_allclose(scaled.filled / scale, plain.filled, atol=1e-6)
    assert_allclose(scaled.std(*gaps) / scale, plain.std(*gaps), rtol=1e-4)


@pytest.mark.long
def test_the_same_entries_in_any_order_give_the_same_answer():
    data, _ = hide(noisy(low_rank(50, 40, 2), 0.1), 0.4)
    rows, cols = np.random.default_rng(0).permutation(np.argwhere(np.isfinite(data))).T
    shuffled = sparse.coo_array((data[rows, cols], (rows, cols)), data.shape)
    assert_array_equal(complete(data).filled, complete(data).filled)
    assert_allclose(complete(shuffled).filled, complete(data).filled, atol=1e-8)


@pytest.mark.parametrize("dense", [0.0, 2.0], ids=["masked", "entries"])
@pytest.mark.long
def test_compiled_sweeps_match_those_in_numpy(dense, monkeypatch):
    data, gaps = hide(noisy(low_rank(50, 40, 2).cumsum(0), 0.3), 0.4)
    wanted = complete(data)
    monkeypatch.setattr(layout.Layout, "for_sweeps", layout.Layout.problem)
    monkeypatch.setattr(layout, "_DENSE", dense)
    with jax.numpy_dtype_promotion("strict"):
        fit = complete(data)
    assert_allclose(fit.filled, wanted.filled, atol=1e-6)
    assert_allclose(fit.std(*gaps), wanted.std(*gaps), rtol=1e-6)


def ridge_factors(full, seen, rank, penalty):
    """Alternating ridge regressions, with an offset for each line."""
    data, level = full - full[seen].mean(), full[seen].mean()
    lines = np.random.default_rng(0).normal(size=(full.shape[1], rank + 1)) / 10
    for _ in range(30):
        other, f = lines, np.column_stack([np.ones(len(lines)), lines[:, 1:]])
        gram = np.tensordot(seen, f[:, None] * f[..., None], 1) + penalty * np.eye(rank + 1)
        lines = np.linalg.solve(gram, (seen * (data - other[:, 0]) @ f)[..., None])[..., 0]
        data, seen = data.T, seen.T
    return level + other[:, :1] + f @ lines.T


@pytest.mark.long
def test_uneven_ratings_beat_ridge_factors_told_the_rank_and_the_best_penalty():
    rng = np.random.default_rng(2)
    signal = 3.5 + 0.6 * low_rank(400, 900, 3) + 0.4 * rng.normal(size=(400, 1))
    full = noisy(signal, 0.5)
    rate = np.outer(rng.permutation(400) + 3.0, rng.permutation(900) + 3.0) ** -0.7
    seen, tested = rng.random((2, 400, 900)) < 0.035 * rate / rate.mean()
    gaps = np.nonzero(tested & ~seen)
    with jax.enable_x64(False):
        fit = complete(sparse.coo_array((full[seen], np.nonzero(seen)), full.shape))
    peer = min(rms((ridge_factors(full, seen, 3, p) - signal)[gaps]) for p in (0.5, 1.5, 4))
    assert fit.rank == 3
    assert rms(fit.predict(*gaps) - signal[gaps]) < peer
    assert 0.87 < covered(fit, full, gaps) < 0.93
    counts = seen.sum(1)
    assert fit.std(counts.argmin(), range(900)).mean() > fit.std(counts.argmax(), range(900)).mean()


@pytest.fixture(scope="module")
def normal():
    """Rows of a full-rank Gaussian, in units from 1e-3 to 1e6, and the best possible fill."""
    rng = np.random.default_rng(3)
    root = rng.normal(size=(8, 8))
    cov, units = root.T @ root, np.geomspace(1e-3, 1e6, 8)
    full = rng.normal(size=(1700, 8)) @ root
    data, _ = hide(full, 0.25)
    mean, std = data.copy(), np.zeros(data.shape)
    for i, gap in enumerate(np.isnan(data)):
        slopes = np.linalg.solve(cov[~gap][:, ~gap], cov[~gap][:, gap])
        mean[i, gap] = data[i, ~gap] @ slopes
        std[i, gap] = np.diag(cov[gap][:, gap] - cov[gap][:, ~gap] @ slopes) ** 0.5
    return data * units + 7, units, mean, std


@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])
@pytest.mark.long_except("tall")
def test_mixed_units_get_the_gaussian_conditional(normal, turn):
    data, units, mean, std = normal
    fit, gaps = complete(turn(data)), np.isnan(data)
    assert "full covariance" in repr(fit)
    assert rms(((turn(fit.filled) - 7) / units - mean)[gaps] / std[gaps]) < 0.15
    found = turn(fit.std(*np.indices(turn(data).shape))) / units
    assert np.median(found[gaps] / std[gaps]) == pytest.approx(1, abs=0.1)
    assert_allclose(turn(fit.x.dense())[gaps], turn(fit.filled)[gaps], atol=1e-6)


def test_new_rows_get_the_gaussian_conditional(normal):
    data, units, mean, std = normal
    filled, gaps = complete(data[:1400]).transform(data[1400:]), np.isnan(data[1400:])
    assert rms(((filled - 7) / units - mean[1400:])[gaps] / std[1400:][gaps]) < 0.15


def test_a_new_series_is_regressed_on_the_fitted_ones(normal):
    data, _, mean, _ = normal
    series = 3 * mean[:, 2] - mean[:, 5] + 40
    new, gaps = hide(series[None], 0.5)
    assert rms((complete(data.T).transform(new) - series)[gaps[0], gaps[1]]) < 0.2 * series.std()


def test_a_rare_value_in_a_constant_column_does_not_throw_its_row_off(normal):
    data = np.column_stack([normal[0], np.zeros(1700)])
    fit, rare = complete(data), np.column_stack([normal[0], np.ones(1700)])
    assert rms((fit.transform(rare) - fit.transform(data))[:, :8] / normal[1]) < 0.01


@pytest.mark.long
def test_a_real_table_beats_nearest_neighbours():
    full = load_breast_cancer().data
    data, gaps = hide(full, 0.2)
    fit, scale = complete(data), full.std(0)
    peer = KNNImputer().fit_transform(data / scale) - full / scale
    assert rms(((fit.filled - full) / scale)[gaps]) < 0.85 * rms(peer[gaps])
    assert 0.87 < covered(fit, full, gaps) < 0.93


@pytest.mark.long
def test_order_is_used_only_where_it_means_something():
    rng = np.random.default_rng(4)
    waves = np.sin(np.outer(np.arange(400), [0.02, 0.05, 0.11]) + rng.random(3))
    signal = rng.normal(size=(12, 3)) @ waves.T
    data, gaps = hide(noisy(signal, 0.3), 0.6)
    order = rng.permutation(400)
    with pytest.warns(UserWarning, match="Nothing is observed"):
        data[:, 200] = np.nan
        fit, shuffled = complete(data), complete(data[:, order])
    assert "neighbouring columns alike" in repr(fit) and "alike" not in repr(shuffled)
    assert rms((fit.filled - signal)[gaps]) < 0.5 * rms(shuffled.filled - signal[:, order])
    assert rms((fit.filled - signal)[:, 200]) < 0.25


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_weights_of_any_size_discount_noisy_entries(size):
    signal = low_rank(60, 50, 2)
    noise = np.where(np.random.default_rng(5).random(signal.shape) < 0.5, 1.0, 0.05)
    data, gaps = hide(noisy(signal, noise), 0.3)
    fit = complete(jaxsvt.masked(data, np.isfinite(data) * size / noise**2))
    best = oracle(60, 50, 2, np.sum(np.isfinite(data) & (noise < 1)), 0.05)
    assert rms(fit.predict(*gaps) - signal[gaps]) < 1.3 * best


def test_noiseless_data_with_spread_singular_values_are_recovered():
    rng = np.random.default_rng(0)
    u, v = np.linalg.qr(rng.normal(size=(2, 300, 5)))[0]
    truth = u * np.geomspace(100, 1, 5) @ v.T
    known = rng.permutation(truth.size).reshape(truth.shape) < 2 * 5 * 595
    fit = complete(np.where(known, truth, np.nan))
    assert fit.rank == 5 and rms(fit.filled - truth) < 1e-6 * rms(truth)


@pytest.mark.long
def test_a_huge_column_does_not_pass_the_others_off_as_rounding():
    units = np.append(1e9, np.ones(299))
    signal = low_rank(300, 300, 2)
    data, gaps = hide(noisy(signal, 0.05) * units, 0.5)
    assert rms((complete(data).filled / units - signal)[gaps]) < 0.05


def test_a_fit_that_runs_out_of_sweeps_says_so(monkeypatch):
    monkeypatch.setattr(tune, "MOST_SWEEPS", 2)
    fit = complete(hide(noisy(low_rank(50, 40, 2), 0.1), 0.4)[0])
    assert not fit.converged and "not converged" in repr(fit)


@pytest.mark.parametrize(("noise", "limit"), [(0.0, 1e-4), (0.1, 0.15)])
@pytest.mark.long
def test_linear_measurements_find_their_own_penalty(noise, limit):
    truth = low_rank(16, 14, 2)
    sensing = np.random.default_rng(6).normal(size=(200, truth.size)) / truth.size**0.5
    b = noisy(sensing @ truth.ravel(), noise)
    fit = complete(jaxsvt.linear(lambda x: jnp.dot(sensing, x.ravel()), b, truth.shape))
    assert isinstance(fit.filled, jax.Array)
    assert rms(fit.filled - truth) < limit and fit.converged
    assert noise / 2 <= fit.error < 2 * limit and np.isfinite(fit.std(0, 0))
