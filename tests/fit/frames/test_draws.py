"""Draws: their law against closed forms, their rules, and the intervals that they give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

from jaxsvt import complete, linear
from tests.fit.cases import hidden, low_rank, scattered
from tests.fit.frames.cases import gappy, trees

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in row")
COV = np.array([[1, 0.8, 0.5], [0.8, 1, 0.5], [0.5, 0.5, 1]])


def stacked(fit, count):
    return np.array([np.asarray(drawn) for drawn in fit.draws(count)])


def test_the_gaps_of_a_row_have_the_conditional_covariance():
    full = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 1500)
    gaps = scattered((1500, 1), 0.3) & [True, True, False]
    errors = (stacked(complete(hidden(full, gaps)), 8) - 0.5 * full[:, 2:])[:, gaps[:, 0], :2]
    assert_allclose(np.cov(errors.reshape(-1, 2).T), COV[:2, :2] - 0.25, atol=0.12)


@pytest.mark.long
def test_the_parameters_are_drawn_too():
    """With 30 of 300 known, the mean is unsure by 1 / √30. Noise alone would give a third of it."""
    full = np.random.default_rng(0).normal(size=(300, 2))
    table = hidden(full, scattered((300, 1), 0.9) & [True, False])
    spread = stacked(complete(table), 100)[:, :, 0].mean(axis=1).std()
    assert spread == pytest.approx(np.nanstd(table[:, 0]) * (1 / 30 - 1 / 300) ** 0.5, rel=0.35)


@pytest.mark.long
def test_a_run_in_a_random_walk_is_drawn_as_a_walk():
    full = np.random.default_rng(0).normal(size=(40, 30)).cumsum(axis=1)
    table = full.copy()
    table[:4, -8:] = np.nan
    steps, tails = np.arange(1, 9), stacked(complete(table), 100)[:, :4, -8:]
    # The deviation of a tail's mean, over that of its cells. Independent ones would give 0.37.
    wanted = np.minimum.outer(steps, steps).mean() ** 0.5 / np.sqrt(steps).mean()
    found = tails.mean(axis=2).std(axis=0).mean() / tails.std(axis=0).mean()
    assert found == pytest.approx(wanted, abs=0.1)


@pytest.mark.long
def test_the_tails_of_a_panel_in_long_form_are_drawn_as_walks():
    walks = np.random.default_rng(0).normal(size=(30, 20, 2)).cumsum(axis=1)
    walks[:6, -8:, 0] = np.nan
    index = pd.MultiIndex.from_product([range(30), range(2000, 2020)])
    tails = stacked(complete(pd.DataFrame(walks.reshape(-1, 2), index)), 60)
    means = tails.reshape(60, 30, 20, 2)[:, :6, -8:, 0].mean(axis=2)
    wanted = np.minimum.outer(np.arange(1, 9), np.arange(1, 9)).mean() ** 0.5
    assert means.std(axis=0).mean() == pytest.approx(wanted, rel=0.3)


def test_many_empty_rows_are_each_drawn_anew():
    table = np.full((1300, 3), np.nan)
    table[:100] = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 100)
    drawn = next(complete(table).draws(1))
    assert_allclose(np.cov(drawn[100:].T), np.cov(table[:100].T), atol=0.2)


def test_a_seed_gives_its_tables_and_known_cells_stay():
    fit = complete(table := gappy(trees(60)))
    first, second = fit.draws(2, seed=3)
    assert_frame_equal(first, next(fit.draws(5, seed=3)))
    assert not first.equals(second) and not first.equals(next(fit.draws(1)))
    assert_frame_equal(first.mask(table.isna()), table)
    assert first.notna().all(axis=None) and not list(fit.draws(0))


@pytest.mark.long
def test_levels_are_drawn_by_their_probabilities():
    full = trees(300)
    fit = complete(table := full.assign(kind=gappy(full.kind)))
    shares = sum(pd.get_dummies(drawn.kind, dtype=float) for drawn in fit.draws(60)) / 60
    assert (shares - fit.probabilities("kind"))[table.kind.isna()].abs().mean(axis=None) < 0.04


def test_draws_keep_to_sums_signs_bounds_and_zeros_and_ones():
    rng = np.random.default_rng(0)
    parts = rng.lognormal(size=(80, 3))
    full = np.column_stack([parts, parts.sum(axis=1), rng.normal(size=80), rng.random(80) < 0.4])
    gaps = scattered(full.shape, 0.12)
    found = stacked(complete(hidden(full, gaps), bounds={4: (-0.5, 0.5)}), 10)
    assert_allclose(found[..., :3].sum(axis=2), found[..., 3], rtol=1e-6)
    assert found[..., :4].min() >= 0 and np.abs(found[:, gaps[:, 4], 4]).max() == 0.5
    assert set(found[..., 5].ravel()) == {0, 1}


@pytest.mark.long
def test_a_total_that_never_falls_does_not_in_a_draw():
    full = np.random.default_rng(0).exponential(size=(80, 2)).cumsum(axis=0)
    assert (
        np.diff(stacked(complete(hidden(full, scattered(full.shape, 0.3))), 5), axis=1).min() >= 0
    )


def test_a_symmetric_table_is_drawn_symmetric():
    half = low_rank(25, 25, 2, 0.2)
    table = hidden(half + half.T, scattered(half.shape, 0.4))
    drawn = next(complete(table).draws(1))
    assert_array_equal(drawn, drawn.T)


def test_an_exact_table_has_nothing_to_draw():
    full = low_rank(30, 20, 2)
    assert_allclose(
        next(complete(hidden(full, scattered(full.shape, 0.2))).draws(1)), full, atol=1e-4
    )


@pytest.mark.parametrize("arguments", [(-1,), (2.5,), (3, -1), (3, "seed")])
def test_a_wrong_count_or_seed_is_refused_at_once(arguments):
    with pytest.raises(ValueError, match="`count`|`seed`"):
        complete(np.ones((3, 4)) + np.eye(3, 4)).draws(*arguments)


@pytest.mark.long
def test_measurements_have_no_entries_to_draw_about():
    fit = complete(linear(lambda x: x.ravel(), low_rank(6, 5, 1).ravel(), (6, 5)))
    with pytest.raises(ValueError, match="`linear` problem"):
        fit.draws(1)


@pytest.mark.parametrize(
    ("trials", "least"),
    [
        pytest.param(30, 0.85, marks=pytest.mark.long),
        pytest.param(200, 0.91, marks=pytest.mark.sweep),
    ],
)
def test_rubins_interval_holds_a_slope(trials, least):
    rng, truth, held = np.random.default_rng(0), np.array([0.4, -0.2, 0.0]), []
    for _ in range(trials):
        x = rng.multivariate_normal(np.zeros(3), COV, 300)
        full = np.column_stack([x @ truth + rng.normal(size=300), x])
        slopes, variances = [], []
        for drawn in complete(hidden(full, rng.random(full.shape) < 0.25)).draws(15):
            design = np.column_stack([np.ones(300), drawn[:, 1:]])
            found, squares = np.linalg.lstsq(design, drawn[:, 0])[:2]
            slopes.append(found[1:])
            variances.append(squares / 296 * np.diag(np.linalg.inv(design.T @ design))[1:])
        between, within = (1 + 1 / 15) * np.var(slopes, axis=0, ddof=1), np.mean(variances, axis=0)
        reach = stats.t.ppf(0.975, 14 * (1 + within / between) ** 2) * np.sqrt(within + between)
        held.append(np.abs(np.mean(slopes, axis=0) - truth) <= reach)
    assert least <= np.mean(held) <= (0.98 if trials > 100 else 1)
