"""All the gaps are in one row or column, which is unlike those on which a fill can be tested."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import complete
from tests.fit.cases import covered, hidden, low_rank, rms, walks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def one_line(shape, known, tail=False):
    gaps = np.zeros(shape, bool)
    places = np.arange(shape[0]) if tail else np.random.default_rng(1).permutation(shape[0])
    gaps[:, 3] = places >= known
    return gaps


def slow_spectrum(m, n):
    rng = np.random.default_rng(0)
    return rng.normal(size=(m, m)) * np.geomspace(1, 0.02, m) @ rng.normal(size=(m, n)) / 2


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("tail", [False, True])
@pytest.mark.parametrize(("centre", "scale"), [(12, 1), (500, 100)])
@pytest.mark.long_except("12-1-True-asarray")
def test_it_is_filled_as_well_as_by_its_mean_and_its_error_is_stated(centre, scale, tail, turn):
    full, gaps = slow_spectrum(40, 90), one_line((40, 90), 16, tail)
    full[:, 3] = centre + scale * np.random.default_rng(2).normal(size=40)
    fit = complete(turn(hidden(full, gaps)))
    error = rms((turn(fit.filled) - full)[gaps])
    assert error < 1.15 * rms(full[gaps] - full[~gaps[:, 3], 3].mean())
    assert 0.5 < fit.error / error < 2 and covered(fit, turn(full), turn(gaps)) > 0.75


@pytest.mark.long
def test_a_noisy_line_keeps_the_blend_and_gets_wide_intervals_and_draws():
    full, gaps = low_rank(40, 120, 2, 0.02), one_line((40, 120), 20)
    full[:, 3] = 3 * full[:, 4] + 0.4 * np.random.default_rng(2).normal(size=40)
    fit = complete(hidden(full, gaps), screen=False)
    assert rms((fit.filled - full)[gaps]) < 0.55 and 0.25 < fit.error < 0.8
    assert 0.25 < np.std([drawn[gaps] for drawn in fit.draws(30)], axis=0).mean() < 0.8


def test_its_own_blend_is_named_and_serves_new_rows_factors_and_pickles():
    full, gaps = slow_spectrum(40, 90), one_line((40, 90), 16)
    full[:, 3] = 12 + np.random.default_rng(2).normal(size=40)
    fit = pickle.loads(pickle.dumps(complete(given := hidden(full, gaps))))
    assert "for 1 column unlike the rest" in repr(fit)
    assert np.abs(fit.transform(given)[gaps] - 12).max() < 2
    assert_allclose(np.asarray(fit.x.dense())[gaps], fit.filled[gaps], atol=1e-6)


@pytest.mark.long
def test_an_ordinary_unit_of_a_panel_keeps_the_blend_that_was_tested_on_long_tails():
    full, gaps = walks(40, 30).T, one_line((30, 40), 10, tail=True)
    said = [repr(complete(hidden(full, np.roll(gaps, unit, axis=1)))) for unit in range(4)]
    assert not any("unlike" in words for words in said)
