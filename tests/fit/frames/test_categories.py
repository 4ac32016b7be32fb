"""Levels, their probabilities and the errors by column, against what the truth allows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import softmax
from sklearn.ensemble import ExtraTreesRegressor

from jaxsvt import complete, plot
from jaxsvt._fit.tools.forest import Forest
from tests.fit.frames.cases import CENTRES, KINDS, error, gappy, trees

FULL = trees(900)
# One gap in each of 600 rows, so that the best answer has a closed form.
TABLE = FULL.mask(np.arange(900)[:, None] % 9 // 2 == np.arange(3))


@pytest.fixture(scope="module")
def fit():
    return complete(TABLE)


def test_probabilities_are_near_those_of_bayes(fit):
    found, gaps = fit.probabilities("kind"), TABLE.kind.isna()
    points = (FULL[["height", "girth"]] / [1, 100]).to_numpy()
    bayes = softmax(-np.square(points[:, None] - CENTRES).sum(axis=2) / 2, axis=1)
    assert list(found) == list(KINDS) and np.allclose(found.sum(axis=1), 1)
    assert np.abs(found - bayes)[gaps].mean(axis=None) < 0.03
    assert_allclose(found[~gaps], pd.get_dummies(FULL.kind[~gaps], dtype=float))
    assert (found.idxmax(axis=1) == fit.filled.kind).all()


def test_a_category_tells_the_numbers(fit):
    assert error(fit.filled.height, FULL.height, TABLE.height) < 1.1
    assert error(fit.filled.girth, FULL.girth, TABLE.girth) < 110


def test_each_column_has_its_error_in_its_own_units(fit):
    assert_allclose(fit.errors[["height", "girth"]], [1, 100], rtol=0.15)
    wrong = (fit.filled.kind != FULL.kind)[TABLE.kind.isna()].mean()
    assert abs(fit.errors["kind"] - wrong) < 0.05


def test_predict_gives_levels_and_std_points_to_the_probabilities(fit):
    level, number = fit.predict(4, ["kind", "height"])
    assert level == fit.filled.kind[4] and isinstance(number, float)
    with pytest.raises(ValueError, match="'kind'.*probabilities"):
        fit.std(4, "kind")
    with pytest.raises(ValueError, match="'height' is not a category"):
        fit.probabilities("height")


def test_plots_show_the_numbers_and_say_so(fit):
    assert plot.series(fit, cols="girth").axes[0].get_title("left") == "girth"
    with pytest.raises(ValueError, match="'kind' is not modelled as numbers"):
        plot.series(fit, cols="kind")
    with pytest.raises(ValueError, match="has none"):
        plot.gaps(complete(TABLE[["kind"]][:30]))
    plot.plt.close("all")


def test_new_rows_are_filled_after_pickling_with_columns_in_any_order(fit):
    new = pd.DataFrame(dict(kind=["birch", None], girth=[0.0, 400.0], height=[np.nan, -1.0]))
    found = pickle.loads(pickle.dumps(fit)).transform(new)
    assert_frame_equal(found, fit.transform(new))
    assert found.kind[1] == "cedar" and abs(found.height[0] - 3) < 0.5


def test_a_level_that_was_not_seen_is_kept_and_has_no_say(fit):
    new = pd.DataFrame(dict(height=np.nan, girth=300.0, kind=["oak", None]))
    with pytest.warns(UserWarning, match="'kind'.*'oak'"):
        found = fit.transform(new)
    assert found.kind[0] == "oak" and found.height[0] == pytest.approx(found.height[1])
    assert_frame_equal(fit.transform(new, unknown="average"), found)


def test_a_column_that_was_not_seen_is_an_error_or_the_average(fit):
    new = TABLE[:4].assign(age=[1.0, np.nan, 3.0, 4.0])
    with pytest.raises(ValueError, match="'age'"):
        fit.transform(new)
    assert fit.transform(new, unknown="average").notna().all(axis=None)


@pytest.mark.long
def test_new_rows_use_their_category_though_the_fit_leaned_on_neighbours():
    rng = np.random.default_rng(0)
    shop = np.repeat(range(5), 40)
    sales = 10.0 * shop + rng.normal(size=(5, 40)).cumsum(axis=1).ravel() / 3
    table = pd.DataFrame(dict(shop=np.array(list("abcde"))[shop], year=np.tile(range(40), 5)))
    fit = complete(table.assign(sales=gappy(pd.Series(sales))))
    found = fit.transform(pd.DataFrame(dict(shop=["a", "e"], year=20, sales=np.nan)))
    assert_allclose(found.sales, [sales[:40].mean(), sales[-40:].mean()], atol=4)


def test_an_interaction_is_found_that_no_linear_model_sees():
    rng = np.random.default_rng(0)
    x, z, sign = rng.normal(size=400), rng.normal(size=400), rng.choice([-1, 1], 400)
    y = sign * x + 0.1 * rng.normal(size=400)
    full = pd.DataFrame(dict(x=x, z=z, y=y, side=np.where(sign > 0, "up", "down")))
    table = full.assign(
        y=gappy(full.y), side=full.side.mask(gappy(full.y, 0.3).isna() ^ gappy(full.y).isna())
    )
    found = complete(table).filled
    assert error(found.y, full.y, table.y) < 0.35
    assert (found.side == full.side)[table.side.isna()].mean() > 0.8


@pytest.mark.long
def test_a_category_of_many_levels_tells_a_coarser_one_and_a_number():
    rng = np.random.default_rng(0)
    town, rents = rng.integers(60, size=600), rng.normal(size=60)
    full = pd.DataFrame(dict(town=[f"t{t}" for t in town], land=[f"l{t % 7}" for t in town]))
    full = full.assign(rent=rents[town] + 0.2 * rng.normal(size=600))
    table = gappy(full).assign(town=full.town)
    found = complete(table).filled
    assert (found.land == full.land).all() and error(found.rent, full.rent, table.rent) < 0.3


def test_a_state_that_lasts_is_filled_from_its_neighbours_in_time():
    rng = np.random.default_rng(0)
    state = pd.Series(np.repeat(rng.choice(KINDS, 30), 12), pd.date_range("2024", periods=360))
    shuffled = gappy(state, 0.2).sample(frac=1, random_state=0)
    assert (complete(shuffled).filled.sort_index() != state).sum() <= 0.12 * shuffled.isna().sum()


def test_the_forest_is_as_good_as_scikit_learns():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1000, 5))
    y = np.sin(2 * x[:, 0]) + (x[:, 1] > 0) * x[:, 2]
    forest = Forest.grow(x[:600], y[:600, None], 30, 5)
    ours = forest.mean(forest.leaf_means(y[:600]), x[600:])
    theirs = ExtraTreesRegressor(30, min_samples_split=5, random_state=0).fit(x[:600], y[:600])
    assert np.std(ours - y[600:]) < 1.4 * np.std(theirs.predict(x[600:]) - y[600:])
