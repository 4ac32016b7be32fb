"""Runs, blocks and tails are filled about as well as the truth allows, with honest intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import complete
from jaxsvt._fit.learners.gaussian import covariance
from jaxsvt._fit.tools.sample import some_rows
from tests.fit.cases import (
    autoregressions,
    covered,
    hidden,
    low_rank,
    rms,
    runs,
    scattered,
    tails,
    walks,
)

pytestmark = pytest.mark.filterwarnings("error")

WALKS, TAILS = walks(60, 24), tails((60, 24), 25, 14)


@pytest.fixture(scope="module")
def panel():
    return complete(hidden(WALKS, TAILS))


def test_the_tail_of_a_walk_goes_on_from_its_last_value_with_the_shared_path(panel):
    path = WALKS[~TAILS.any(axis=1)].mean(axis=0)
    best = WALKS[:, 13:14] + path - path[13]
    assert rms((panel.filled - best)[TAILS]) < 0.35 * rms((WALKS - best)[TAILS])
    assert "gaps at the ends of rows" in repr(panel) and "curves" in repr(panel)


def test_the_interval_of_a_walk_widens_with_the_root_of_the_steps(panel):
    std = panel.std(*np.nonzero(TAILS)).reshape(25, 10)
    assert (np.diff(std) > 0).all()
    assert_allclose(std.mean(axis=0), np.sqrt(np.arange(1, 11)), rtol=0.25)
    assert panel.error == pytest.approx(5.5**0.5, rel=0.2)


@pytest.mark.long
def test_a_transpose_gets_the_same_answer(panel):
    turned = complete(hidden(WALKS, TAILS).T)
    assert rms((turned.filled.T - panel.filled)[TAILS]) < 0.1 * panel.error
    assert turned.error == pytest.approx(panel.error, rel=0.03)


@pytest.fixture(scope="module")
def sensors():
    """Two shared signals, a wandering of each sensor's own, and the fit."""
    mixing = np.random.default_rng(0).normal(size=(5, 2))
    full = mixing @ autoregressions(2, 600, 0.95) + 0.4 * autoregressions(5, 600, 0.95, seed=1)
    gaps = runs(full.shape, 20, 0.2)
    return full, gaps, mixing @ mixing.T + 0.16 * np.eye(5), complete(hidden(full, gaps))


@pytest.mark.long
def test_outages_come_close_to_the_conditional_mean_of_the_true_process(sensors):
    full, gaps, between, fit = sensors
    over_time = 0.95 ** np.abs(np.subtract.outer(np.arange(600), np.arange(600)))
    precision, g = np.kron(np.linalg.inv(between), np.linalg.inv(over_time)), gaps.ravel()
    best = -np.linalg.solve(precision[g][:, g], precision[g][:, ~g] @ full[~gaps])
    assert rms((fit.filled - full)[gaps]) < 1.15 * rms(best - full[gaps])
    assert 0.8 < covered(fit, full, gaps) < 0.96
    std = fit.std(*np.nonzero(gaps)).reshape(-1, 20).mean(axis=0)
    assert std[10] > std[3] > std[0] < std[10] / 1.5


def test_every_view_of_such_a_fit_agrees(sensors):
    _, gaps, _, fit = sensors
    at, copy = np.nonzero(gaps), pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.predict(*at), fit.filled[at], atol=1e-9)
    assert_allclose(fit.x.at(*at), fit.filled[at], atol=1e-6)
    assert_array_equal(copy.std(*at), fit.std(*at))


@pytest.mark.long
def test_a_season_fills_the_days_on_which_every_series_was_down():
    rng = np.random.default_rng(0)
    signal = np.tile(rng.normal(size=(4, 12)), 40)
    gaps = np.tile(runs((1, 480), 12, 0.2), (4, 1))
    with pytest.warns(UserWarning, match="^Nothing is observed in column[^.]*.$"):
        fit = complete(hidden(signal + 0.2 * rng.normal(size=signal.shape), gaps))
    assert rms((fit.filled - signal)[gaps]) < 0.15


def test_a_few_short_curves_carry_their_season_into_their_tails():
    rng = np.random.default_rng(0)
    signal, gaps = np.tile(rng.normal(size=(5, 6)), 10), tails((5, 60), 2, 48)
    fit = complete(hidden(signal + 0.1 * rng.normal(size=signal.shape), gaps))
    assert rms((fit.filled - signal)[gaps]) < 0.08


@pytest.mark.long
def test_a_series_that_was_never_seen_does_not_throw_new_rows_off(sensors):
    full, gaps, _, _ = sensors
    with pytest.warns(UserWarning, match="^Nothing is observed in column[^.]*.$"):
        fit = complete(np.column_stack([hidden(full, gaps).T[:300], np.full(300, np.nan)]))
    new = np.column_stack([full.T[300:], np.full(300, 2.0)])
    new[:, 3] = np.nan
    assert "series" in repr(fit)
    assert rms(fit.transform(new)[:, 3] - full[3, 300:]) < 0.7 * rms(full[3, 300:])


@pytest.mark.long
def test_a_block_in_a_table_with_no_order_gains_from_many_weak_components():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 40, 20)) * 0.9 ** np.arange(20)
    full = left @ right[:36].T + 3 * rng.normal(size=(40, 1)) + 3 * rng.normal(size=36)
    gaps = tails(full.shape, 10, 18)
    fit = complete(hidden(full, gaps))
    additive = full[:, :18].mean(1, keepdims=True) + full[~gaps.any(1)].mean(0)
    additive -= full[~gaps.any(1), :18].mean()
    assert rms((fit.filled - full)[gaps]) < 0.6 * rms((additive - full)[gaps])
    # The complete rows obey exact relations, which fix every entry that can be held out.
    assert 0.5 < fit.error / rms((fit.filled - full)[gaps]) < 2
    # Noise breaks them, so that no rule stands between the model and its fill.
    fit = complete(hidden(full + 0.1 * rng.normal(size=full.shape), gaps))
    assert_allclose(fit.x.dense()[gaps], fit.filled[gaps], atol=1e-6)


def together(kind):
    """Columns that determine one another, and are never known where that would help."""
    base = low_rank(600, 4, 1, 1.0)
    gaps = scattered(base.shape, 0.15)
    if kind == "units":
        return np.hstack([base, 1.8 * base + 32]), np.hstack([gaps, gaps])
    if kind == "total":
        return np.column_stack([base, base.sum(1)]), np.column_stack([gaps, gaps.any(1)])
    group = np.tile(scattered((600, 1), 0.3, seed=2), 4)
    return np.hstack([base, np.eye(4)[base.argmax(1)]]), np.hstack([gaps, group])


@pytest.mark.parametrize("kind", ["units", "total", "one-hot"])
@pytest.mark.long_except("total")
def test_columns_that_go_missing_together_get_honest_intervals(kind):
    full, gaps = together(kind)
    fit = complete(hidden(full, gaps))
    assert 0.82 < covered(fit, full, gaps) < 0.96
    assert fit.error == pytest.approx(rms((fit.filled - full)[gaps]), rel=0.25)


def test_factors_with_no_noise_stay_unsure_of_what_a_row_does_not_show():
    full, gaps = (a[:300] for a in together("units"))
    assert 0.82 < covered(complete(hidden(full, gaps), rank=4), full, gaps) < 0.96


@pytest.mark.parametrize("period", [2, 4, 10])
def test_a_periodic_column_is_learned_from_a_sample_of_the_rows(period, monkeypatch):
    monkeypatch.setattr(covariance, "_enough", lambda n: 100)
    full = low_rank(600, 4, 4)
    full[:, 0] = full[:, 1] - full[:, 2] + 0.05 * np.random.default_rng(1).normal(size=600)
    table = hidden(full, np.outer(np.arange(600) % period != 1, np.arange(4) == 0))
    some = table[some_rows(~np.isnan(table), 100)]
    assert len(some) < 200 and np.isfinite(some[:, 0]).sum() >= 10
    if period == 10:
        assert rms((complete(table).filled - full)[np.isnan(table)]) < 0.08


def test_gaps_that_cannot_be_imitated_leave_the_error_unchecked():
    with pytest.warns(UserWarning, match="error could not be checked"):
        fit = complete(hidden(walks(6, 100), tails((6, 100), 6, 12)))
    assert "unchecked error" in repr(fit)


def test_a_table_too_small_to_test_says_so():
    assert "unchecked error" in repr(complete([[1, 2, 3], [2, None, 7], [3, 5, 9]]))


@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["column", "row"])
def test_a_constant_line_is_filled_with_its_value(turn):
    full = low_rank(14, 40, 3, 0.3)
    full[:, 9] = 7
    gaps = scattered(full.shape, 0.3)
    fit = complete(turn(hidden(full, gaps)))
    assert_allclose(turn(fit.filled)[:, 9], 7, atol=1e-9)
    assert_allclose(turn(fit.x.dense())[gaps], turn(fit.filled)[gaps], atol=1e-6)
    if turn is np.asarray:
        assert (fit.transform(hidden(full, gaps))[:, 9] == 7).all()
        assert_array_equal(fit.predict(range(14), 9), 7)


def test_a_few_equal_ratings_are_not_taken_for_a_constant():
    full = (low_rank(30, 20, 1, 0.5) > 0) * 1.0
    full[:, 0] = np.where(np.arange(30) < 5, 1, np.nan)
    assert np.ptp(complete(full).filled[:, 0]) > 0.05


DAYS = pd.date_range("2024", periods=24)


@pytest.mark.parametrize(
    ("labels", "axis"),
    [(DAYS, 0), (DAYS.to_period(), 1), (DAYS.strftime("%Y-%m-%d"), 1), (range(1990, 2014), 1)],
    ids=["dates", "periods", "text", "years"],
)
@pytest.mark.long_except("dates")
def test_times_in_any_order_give_the_answer_of_times_in_order(labels, axis, panel):
    frame = pd.DataFrame(hidden(WALKS, TAILS), columns=labels).sample(
        frac=1, axis=1, random_state=0
    )
    fit = complete(frame if axis else frame.T)
    filled, x = (a if axis else a.T for a in (fit.filled, fit.x.dense()))
    assert filled.columns.equals(frame.columns)
    assert_allclose(filled.sort_index(axis=1), panel.filled, atol=1e-6 if axis else 0.3)
    assert_allclose(x[frame.isna().to_numpy()], filled.to_numpy()[frame.isna()], atol=1e-6)
    if axis:
        wanted = panel.transform(hidden(WALKS, TAILS))
        assert_allclose(fit.transform(frame).sort_index(axis=1), wanted, atol=1e-6)


def test_numbers_that_are_mere_names_leave_a_meaningful_order_alone(panel):
    names = np.random.default_rng(0).permutation(24)
    assert_allclose(
        complete(pd.DataFrame(hidden(WALKS, TAILS), columns=names)).filled, panel.filled
    )


POINTS = np.random.default_rng(0).random((40, 2))
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)


def test_a_symmetric_table_is_filled_symmetrically_and_its_mirror_is_not_mistaken_for_skill():
    gaps = scattered(DISTANCES.shape, 0.5)
    fit = complete(hidden(DISTANCES, gaps))
    lost = gaps & gaps.T & ~np.eye(40, dtype=bool)
    assert "symmetric" in repr(fit)
    assert_array_equal(fit.filled, fit.filled.T)
    assert_array_equal(fit.filled[~lost], DISTANCES[~lost])
    assert_allclose(fit.predict(*np.nonzero(gaps)), fit.filled[gaps], atol=1e-12)
    assert_allclose(fit.x.dense()[gaps], fit.filled[gaps], atol=1e-9)
    assert 0.82 < covered(fit, DISTANCES, lost) < 0.96
    assert fit.error == pytest.approx(rms((fit.filled - DISTANCES)[gaps]), rel=0.5)


def test_one_pair_that_differs_or_other_labels_make_a_table_asymmetric():
    table = hidden(DISTANCES[:16, :16], scattered((16, 16), 0.2))
    assert "symmetric" not in repr(complete(pd.DataFrame(table, columns=range(16, 32))))
    table[0, 1], table[1, 0] = 0.5, 0.501
    assert "symmetric" not in repr(complete(table))


def test_one_triangle_gets_a_warning():
    with pytest.warns(UserWarning, match="Only the lower triangle.*mirror image"):
        complete(hidden(DISTANCES[:9, :9], np.triu(np.ones((9, 9), bool), 1)))
