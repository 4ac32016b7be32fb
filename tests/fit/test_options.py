"""Lines that the table lacks, and bounds for each column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import complete, plot
from jaxsvt.sklearn import LowRankImputer
from tests.fit.cases import hidden, low_rank, rms, scattered

RNG = np.random.default_rng(3)
FILMS, USERS = RNG.normal(size=80), 0.5 * RNG.normal(size=(400, 1))
RATINGS = 3 + FILMS + USERS + 0.4 * low_rank(400, 80, 2, 1.0)
NEW = {"unknown": "average"}


@pytest.fixture(scope="module")
def fit():
    return complete(pd.DataFrame(hidden(RATINGS[:200, :50], scattered((200, 50), 0.6))))


@pytest.mark.parametrize(
    ("rows", "cols", "axis"),
    [
        (range(200, 400), range(50), 0),
        (range(200), range(50, 80), 1),
        (range(200, 400), range(50, 80), None),
    ],
)
def test_new_users_and_films_get_the_average_and_an_honest_interval(fit, rows, cols, axis):
    at = np.ix_(rows, cols)
    truth, std = RATINGS[at], fit.std(*at, **NEW)
    miss = fit.predict(*at, **NEW) - truth
    # No answer that is the same for all new lines can beat their own mean.
    assert rms(miss) < 1.05 * rms(truth - truth.mean(axis, keepdims=True))
    assert 0.85 < np.mean(np.abs(miss) < 1.645 * std) < 0.95
    assert std.mean() > 1.5 * fit.std(np.arange(50), np.arange(50)).mean()


def test_known_entries_beside_unknown_ones_are_as_they_were(fit):
    assert_array_equal(fit.predict([3, "new"], 4, **NEW)[0], fit.predict(3, 4))
    assert fit.std("new", 4, **NEW) == fit.std(999, 4, **NEW)
    with pytest.raises(ValueError, match="'new', which is not in"):
        fit.predict([3, "new"], 4)
    with pytest.raises(ValueError, match="`unknown` must be"):
        fit.predict(3, 4, unknown=True)


def test_a_position_past_the_end_gets_the_columns_mean_and_deviation():
    full = RNG.normal(size=(500, 4)) @ RNG.normal(size=(4, 4)) + [0, 10, 20, 30]
    fit = complete(hidden(full, scattered(full.shape, 0.05)))
    assert_allclose(fit.predict(10**12, range(4), **NEW), full.mean(axis=0), atol=0.05)
    assert_allclose(fit.std(500, range(4), **NEW), full.std(axis=0), rtol=0.05)
    with pytest.raises(ValueError, match="out of range"):
        fit.predict([-1, 500], 0, **NEW)


TABLE = pd.DataFrame(hidden(low_rank(60, 4, 1, 0.1), scattered((60, 4), 0.2)), columns=list("abcd"))
LOW, HIGH = np.array([0, -np.inf, -np.inf, -0.01]), np.array([np.inf, np.inf, 0.1, 0.02])


@pytest.mark.parametrize(
    "bounds",
    [
        (LOW, HIGH),
        ([0, None, None, -0.01], [None, None, 0.1, 0.02]),
        {"d": (-0.01, 0.02), "a": (0, None), "c": (None, 0.1)},
        (pd.Series({"d": -0.01, "a": 0}), pd.Series(HIGH, list("abcd"))[::-1]),
    ],
)
@pytest.mark.long_except("bounds2")
def test_each_column_keeps_to_its_own_bounds(bounds):
    free, fit = complete(TABLE), complete(TABLE, bounds=bounds)

    def clipped(filled):
        return TABLE.fillna(filled.clip(LOW, HIGH, axis=1))

    assert_array_equal(fit.filled, clipped(free.filled))
    at = np.arange(60)[:, None], list("abcd")
    assert_array_equal(fit.predict(*at), free.predict(*at).clip(LOW, HIGH))
    wanted = clipped(free.transform(TABLE))
    assert_allclose(fit.transform(TABLE[list("dcba")]), wanted[list("dcba")])
    assert_allclose(LowRankImputer(bounds=bounds).fit_transform(TABLE), wanted)
    band = plot.series(fit, cols="d").axes[0].collections[0].get_paths()
    heights = np.concatenate([path.vertices[:, 1] for path in band])
    assert set(heights[np.abs(heights) > 0.02]) <= set(TABLE["d"])
    plot.plt.close("all")


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"e": (0, 1)}, "label 'e'"),
        ({"a": 1}, "for 'a' must be a pair"),
        ({"b": (1, 0)}, "between low and high for column 'b'"),
        (([0, 0, 0], None), "each of the 4 columns"),
        ((["low"] * 4, None), "numbers or None"),
    ],
)
def test_bad_bounds_are_refused_by_column(bounds, message):
    with pytest.raises(ValueError, match=message):
        complete(TABLE, bounds=bounds)


def test_the_imputer_reads_a_mask():
    masked = np.ma.array(TABLE.fillna(-999).to_numpy(), mask=TABLE.isna())
    assert_array_equal(
        LowRankImputer().fit_transform(masked), LowRankImputer().fit_transform(TABLE)
    )
