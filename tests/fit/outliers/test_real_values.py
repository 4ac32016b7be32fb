"""Values that a model can learn are kept, however far out; and sentinels are not believed."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsvt import complete
from jaxsvt._fit.outliers.sentinels import find_sentinels
from jaxsvt.sklearn import LowRankImputer
from tests.fit.cases import autoregressions, hidden, low_rank, observed, rms, runs, scattered


def sales():
    days = np.arange(280)[:, None]
    noise = np.random.default_rng(0).normal(size=(280, 4))
    return 100 + 10 * np.sin(days / 40 + np.arange(4) / 4) + 2 * noise, scattered((280, 4), 0.2)


@pytest.mark.long
def test_a_weekly_peak_is_kept_and_filled_while_a_slip_beside_it_is_discounted():
    full, gaps = sales()
    full[::7, 0] *= 1.5
    table = hidden(full, gaps)
    table[101, 0] = 1000
    with pytest.warns(UserWarning, match=r"1 entry .* 1000 at \(101, 0\)"):
        fit = complete(table)
    assert rms((fit.filled - full)[::7, 0][gaps[::7, 0]]) < 10


@pytest.mark.filterwarnings("error:.*gross")
@pytest.mark.parametrize("where", [np.s_[:40], np.s_[5::23]], ids=["launch", "closed days"])
@pytest.mark.long_except("closed days")
def test_zeros_that_recur_are_real(where):
    full, gaps = sales()
    full[where, 0] = 0
    fit = complete(hidden(full, gaps))
    assert not len(fit.outliers[0])
    if where.start is None:
        assert fit.filled[:38, 0].max() < 10


@pytest.mark.long
def test_a_sentinel_in_runs_and_in_most_of_a_column_is_as_good_as_a_gap():
    full = (
        10
        + (low_rank(4, 2, 2) @ autoregressions(2, 240, 0.95) + autoregressions(4, 240, 0.95, 1)).T
    )
    coded = runs((4, 240), 12, 0.1).T
    coded[80:, 2] = True
    table = hidden(full, gaps := runs((4, 240), 6, 0.1, seed=2).T & ~coded)
    with pytest.warns(UserWarning, match='The value -200 is .* like a code for "missing"'):
        fit = complete(np.where(coded, -200, table))
    clean = complete(hidden(table, coded))
    assert rms((fit.filled - full)[gaps]) < 1.1 * rms((clean.filled - full)[gaps])


@pytest.mark.parametrize(
    ("others", "value", "wanted"),
    [
        (np.linspace(600, 2000, 50), -200, True),
        (np.linspace(0.1, 9, 50), -1, True),
        (np.linspace(-3, 3, 50), 999, True),
        (np.arange(50) % 5 + 1, 99, True),
        (np.linspace(600, 700, 50), 0, False),
        (np.arange(50) % 3, 5, False),
        (np.arange(50), -1, False),
        (np.linspace(0, 99, 50), 100, False),
        (np.arange(50) % 2, 20, False),
    ],
)
def test_which_recurring_values_are_sentinels(others, value, wanted):
    column = np.append(others, [value] * 6).astype(float)
    assert_array_equal(find_sentinels(observed(column[:, None])), wanted & (np.arange(56) >= 50))


def test_two_sentinels_are_both_found_but_not_where_they_are_ordinary_values():
    table = low_rank(100, 3, 3) * [1, 1, 200]
    table[:5, 0], table[5:9, 0], table[20, 1], table[30, 2] = -999, -99, -99, -99
    data = observed(table)
    assert_array_equal(find_sentinels(data), (data.values <= -99) & (data.cols < 2))


@pytest.mark.filterwarnings("error")
def test_screening_can_be_switched_off_here_and_for_new_rows():
    table = hidden(low_rank(60, 6, 2, 0.1), scattered((60, 6), 0.1))
    table[:4, 2] = -999
    fit = complete(table, screen=False)
    assert not len(fit.outliers[0])
    assert_array_equal(LowRankImputer(screen=False).fit_transform(table), fit.transform(table))
    with pytest.raises(ValueError, match="`screen` must be True or False"):
        complete(table, screen="no")


@pytest.mark.parametrize(("shape", "known"), [((11, 18), 6), ((48, 3), 3), ((11, 8), 5)])
def test_a_short_column_in_far_larger_units_is_no_column_of_errors(shape, known):
    table = np.random.default_rng(0).normal(size=shape)
    table[:, 1] = 500 + 100 * table[:, 1]
    table[known:, 1] = np.nan
    fit = complete(table)
    assert not len(fit.outliers[0]) and np.abs(fit.filled[known:, 1] - 500).max() < 200
