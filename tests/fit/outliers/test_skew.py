"""Skewed amounts, against their column means and the law that made them."""

import pickle

import numpy as np
import pytest

import jaxsvt
from tests.fit.cases import rms
from tests.fit.outliers.test_gross_errors import error, table


def amounts(kind, seed=0):
    rng = np.random.default_rng(seed + 1)
    logs, given, _ = table((1500, 6), 2, 0.3, seed=seed)
    full = np.exp(0.6 * logs)
    match kind:
        case "unrelated":
            full = rng.lognormal(size=full.shape)
        case "zeros":
            full *= rng.random(full.shape) > 0.2
        case "mixed":
            full[:, 3:] = logs[:, 3:]
    given = np.where(np.isnan(given), np.nan, full)
    return (full.T, given.T) if kind == "wide" else (full, given)


@pytest.mark.parametrize("kind", ["tall", "wide", "unrelated", "zeros", "mixed"])
@pytest.mark.long_except("tall")
def test_amounts_beat_their_means_stay_positive_and_keep_their_coverage(kind):
    full, given = amounts(kind)
    fit, gaps = jaxsvt.complete(given), np.nonzero(np.isnan(given))
    means = np.nanmean(given, axis=int(kind == "wide"), keepdims=True)
    most = 1.01 if kind == "unrelated" else 0.95
    # Of unrelated amounts, the means are the best fill on any scale.
    assert "on a log scale" in repr(fit) or kind == "unrelated"
    assert error(fit.filled, full, given) < most * error(means, full, given)
    assert (fit.filled[:, :3][np.isnan(given[:, :3])] > (-1e-12 if kind == "zeros" else 0)).all()
    misses = fit.predict(*gaps) - full[gaps]
    assert 0.86 < np.mean(np.abs(misses) <= 1.645 * fit.std(*gaps)) < 0.94
    assert 0.5 < fit.error / rms(misses) < 2


def test_the_fill_is_the_mean_and_not_the_median():
    full, given = amounts("unrelated")
    fit = jaxsvt.complete(given)
    assert fit.filled[np.isnan(given)].mean() == pytest.approx(np.exp(0.5), rel=0.07)
    assert fit.transform(np.full((1, 6), np.nan)).mean() == pytest.approx(np.exp(0.5), rel=0.07)


def test_every_way_to_ask_gives_the_same_amounts():
    full, given = amounts("tall")
    fit, gaps = pickle.loads(pickle.dumps(jaxsvt.complete(given))), np.nonzero(np.isnan(given))
    np.testing.assert_allclose(fit.predict(*gaps), fit.filled[gaps], rtol=1e-12)
    np.testing.assert_allclose(fit.x.dense()[gaps], fit.filled[gaps], atol=1e-8)
    assert np.median(np.abs(np.log(fit.transform(given) / fit.filled)[gaps])) < 0.05


@pytest.mark.long
def test_a_negative_code_does_not_keep_amounts_off_the_log_scale():
    full, given = amounts("tall")
    clean, given[::30, 2] = jaxsvt.complete(given), -1
    with pytest.warns(UserWarning, match="The value -1 is 50 of them"):
        fit = jaxsvt.complete(given)
    with pytest.warns(UserWarning, match="The value -1"):
        again = fit.transform(given)
    for filled in fit.filled, again:
        assert error(filled, full, given) < 1.3 * error(clean.filled, full, given)


@pytest.mark.long
def test_rain_that_is_mostly_zero_stays_in_range_and_beats_its_means_on_average():
    """One storm in a gap can decide a single table's error."""
    ratios = []
    for seed in range(8):
        logs, given, _ = table((300, 8), 2, 0.6, 0.15, seed)
        full = np.maximum(logs - 0.7, 0) ** 2
        given = np.where(np.isnan(given), np.nan, full)
        filled = jaxsvt.complete(given).filled
        assert np.abs(filled).max() < 2 * full.max()
        ratios.append(error(filled, full, given) / error(np.nanmean(given, axis=0), full, given))
    assert np.mean(ratios) < 1


@pytest.mark.long
def test_amounts_that_add_up_are_fitted_as_they_are():
    rng = np.random.default_rng(0)
    full = rng.lognormal(size=(200, 3)) @ rng.lognormal(size=(3, 30)) + 0.01 * rng.random((200, 30))
    given = np.where(rng.random(full.shape) < 0.25, np.nan, full)
    assert error(jaxsvt.complete(given).filled, full, given) < 0.005
