"""What every known entry obeys, the fill obeys; and what only seems a rule does no harm."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.generated import draw
from jaxsvt import complete
from jaxsvt._fit.rules.monotone import find_directions, keep_directions
from jaxsvt._fit.rules.sums import find_sums
from tests.fit.cases import autoregressions, covered, hidden, low_rank, rms, runs, scattered

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in")


def parts(m, n):
    return np.exp(0.5 * low_rank(m, n, 2, 0.6))


def sums_in(full, gaps):
    table = hidden(full, gaps)
    return find_sums(table, lambda rows, cols: np.nanmean(table, axis=0)[cols])


@pytest.mark.parametrize(("turn", "unit"), [(np.asarray, 1e-8), (np.transpose, 1e8)])
def test_the_only_gap_of_a_sum_is_found_by_subtraction_and_all_parts_add_up(turn, unit):
    full = unit * np.column_stack([some := parts(150, 5), some.sum(axis=1)])
    gaps = scattered(full.shape, 0.2)
    fit, alone = complete(turn(hidden(full, gaps))), gaps & (gaps.sum(axis=1) == 1)[:, None]
    filled, std = turn(fit.filled), turn(fit.std(*np.indices(turn(full).shape)))
    assert_allclose(filled[alone], full[alone], rtol=1e-6)
    assert_allclose(filled[:, :5].sum(axis=1), filled[:, 5], rtol=1e-6)
    assert filled.min() >= 0 and std[alone].max() < 1e-4 * unit
    assert covered(fit, turn(full), turn(gaps & ~alone)) > 0.8
    assert 0.5 < fit.error / rms((filled - full)[gaps]) < 2


def test_shares_add_up_to_one_in_new_rows_and_after_pickling():
    full = (some := parts(200, 4)) / some.sum(axis=1, keepdims=True)
    table = hidden(full, scattered(full.shape, 0.25))
    fit = pickle.loads(pickle.dumps(complete(table[:150])))
    for filled in fit.filled, fit.transform(table[150:]):
        assert_allclose(filled.sum(axis=1), 1, atol=1e-6)
        assert filled.min() >= 0


def test_totals_in_both_directions_fix_a_row_with_two_gaps():
    full = np.rint(500 * parts(14, 6))
    full = np.column_stack([full, full.sum(axis=1)])
    full, gaps = np.vstack([full, full.sum(axis=0)]), np.zeros((15, 7), bool)
    gaps[[2, 2, 5, 9], [0, 1, 1, 4]] = True
    assert_allclose(complete(hidden(full, gaps)).filled, full, rtol=1e-4)


def test_a_difference_is_found_among_other_columns_where_no_row_is_complete():
    full = low_rank(300, 12, 12)
    full[:, 3] = full[:, 7] - full[:, 1] + 5
    gaps = np.eye(12, dtype=bool)[np.arange(300) % 12] | scattered(full.shape, 0.3)
    filled = complete(hidden(full, gaps)).filled
    assert_allclose(filled[:, 3], filled[:, 7] - filled[:, 1] + 5, atol=1e-6)


def test_subtotals_are_several_relations():
    some = parts(80, 4)
    full = np.column_stack([some, some[:, :2].sum(1), some[:, 2:].sum(1), some.sum(1)])
    assert len(sums_in(full, scattered(full.shape, 0.1)).totals) == 3


@pytest.mark.parametrize("kind", ["one row is off", "noise", "rare ones", "few rows"])
def test_what_is_no_exact_relation_is_not_taken_for_one(kind):
    full = np.column_stack([some := parts(60, 4), some.sum(axis=1)])
    match kind:
        case "one row is off":
            full[40, 4] *= 1.2
        case "noise":
            full[:, 4] += 0.05 * np.random.default_rng(0).normal(size=60)
        case "rare ones":
            full = np.column_stack([some, np.arange(60) == 7, np.arange(60) == 7])
        case "few rows":
            full = low_rank(5, 5, 5)
    assert sums_in(full, np.zeros(full.shape, bool)) is None


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.long_except("-1")
def test_a_running_total_keeps_its_direction_along_either_axis(sign):
    rate = 0.2 + 50 * np.exp(-(((np.arange(60)[:, None] - [20, 30, 35, 45]) / 8) ** 2))
    full = sign * np.random.default_rng(0).poisson(rate).cumsum(axis=0)
    table = hidden(full, scattered(full.shape, 0.25))
    filled = complete(table).filled if sign > 0 else complete(table.T).filled.T
    assert (sign * np.diff(filled, axis=0) >= 0).all()


def test_fills_are_held_between_their_known_neighbours_and_put_in_order():
    table, gaps = np.array([[9.0, 1, 4, 3, 7, 5, 2]]).T, np.array([[1, 0, 1, 1, 1, 0, 1]], bool).T
    keep_directions(table, gaps, np.ones(1))
    assert_array_equal(table[:, 0], [1, 1, 3.5, 3.5, 5, 5, 5])


def test_a_few_rises_or_one_fall_make_no_direction():
    table = np.column_stack([np.arange(20.0)] * 3)
    table[4:, 0], table[10, 1] = np.nan, 0
    assert_array_equal(find_directions(table, lambda i, j: 0 * i, lambda i, j: np.inf), [0, 0, 1])


@pytest.mark.long
def test_the_first_slope_of_a_wave_is_no_direction_for_the_rest_of_it():
    phase = 2 * np.pi * np.arange(60)[:, None] / 24 + np.linspace(1.6, 2.5, 12)
    full = np.sin(phase) + 0.01 * np.random.default_rng(0).normal(size=phase.shape)
    gaps = np.outer(np.arange(60) >= 11, np.arange(12) == 1)
    assert (np.diff(full[:11, 1]) < 0).all()
    assert rms((complete(hidden(full, gaps)).filled - full)[gaps]) < 0.1


@pytest.mark.long
def test_amounts_that_are_often_zero_never_turn_negative_beside_a_signed_column():
    sun = np.maximum(0, np.sin(np.arange(240) * np.pi / 12)).round(8)
    full = np.vstack(
        [sun * np.exp(0.3 * autoregressions(2, 240, 0.9)), autoregressions(1, 240, 0.9)]
    )
    fit = complete(hidden(full, gaps := runs(full.shape, 12, 0.2)).T)
    assert fit.filled[:, :2].min() == 0 and fit.filled[gaps[2], 2].min() < 0
    assert fit.transform([[0, np.nan, -3]])[0, 1] >= 0


def test_booleans_and_percentages_keep_to_their_range():
    full = low_rank(200, 5, 1, 0.1)
    frame = pd.DataFrame(full).assign(
        flag=1.0 * (full[:, 0] > 0), share=100 / (1 + np.exp(-30 * full[:, 0]))
    )
    filled = complete(frame.mask(scattered(frame.shape, 0.3))).filled
    assert filled["flag"].between(0, 1).all() and filled["share"].between(0, 100).all()


def test_a_column_that_is_known_only_where_it_is_positive_may_be_filled_below_zero():
    full = low_rank(200, 6, 2, 0.05)
    gaps = scattered(full.shape, 0.05) | np.outer(full[:, 0] < 0, np.arange(6) == 0)
    assert rms((complete(hidden(full, gaps)).filled - full)[gaps]) < 0.2


@pytest.mark.parametrize(("turn", "start"), [(360, 0), (2 * np.pi, -np.pi)])
@pytest.mark.long
def test_angles_get_a_warning_and_are_no_gross_errors(turn, start):
    heading = start + (0.97 + 0.1 * autoregressions(1, 200, 0.9)[0]) % 1 * turn
    frame = pd.DataFrame({"speed": 5 + autoregressions(1, 200, 0.9, 1)[0], "heading": heading})
    with pytest.warns(UserWarning, match="column 'heading' look like angles"):
        assert not len(complete(frame.mask(scattered(frame.shape, 0.1))).outliers[0])


@pytest.mark.filterwarnings("error:The values of")
def test_other_values_from_0_to_360_are_no_angles():
    table = 360 * np.random.default_rng(0).random((200, 3))
    table[:, 0] = np.linspace(0, 360, 200)
    assert np.isfinite(complete(hidden(table, scattered(table.shape, 0.1))).filled).all()


def test_a_table_in_which_only_ones_are_known_says_that_nothing_can_be_ranked():
    with pytest.warns(UserWarning, match="Every known entry is the same, 1,"):
        fit = complete(hidden(np.ones((30, 20)), scattered((30, 20), 0.6)))
    assert "unchecked error" in repr(fit)


@pytest.mark.parametrize("seed", range(4))
def test_rows_are_not_related_just_because_one_column_dwarfs_the_others(seed):
    full = np.random.default_rng(seed).normal(size=(30, 20)) * np.geomspace(1e-12, 1e5, 20)
    gaps = scattered(full.shape, 0.04)
    assert sums_in(full.T, gaps.T) is None


@pytest.mark.parametrize("seed", range(6))
def test_fitted_coefficients_make_no_relation_among_rows_of_a_few_large_columns(seed):
    rng = np.random.default_rng(seed)
    full = rng.normal(size=(33, 60)) * np.geomspace(1e-6, 1e5, 60) ** rng.uniform(0.7, 1.3)
    assert sums_in(full.T, np.zeros((60, 33), bool)) is None


@pytest.mark.long
def test_rows_that_nearly_share_a_season_obey_no_exact_relation():
    case = draw(2319, 2e4)  # Columns in units far apart, which end early.
    fit = complete(case.given)
    assert np.all(np.abs(fit.filled).max(axis=0) < 2 * np.abs(case.full).max(axis=0))
    assert case.error(fit.filled) < 2 * fit.error
