"""The entries that are held out are placed like the real gaps."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsvt._fit.selection.holdout import hold_out
from jaxsvt._fit.selection.profile import Known
from jaxsvt._fit.tools.layout import Layout
from tests.fit.cases import (
    autoregressions,
    hidden,
    low_rank,
    observed,
    runs,
    scattered,
    tails,
    walks,
)


def masks(table):
    """What was found, and each fold as a mask."""
    data = observed(table)
    holdout = hold_out(Layout(data))
    found = np.zeros((len(holdout.folds), *table.shape), bool)
    for mask, fold in zip(found, holdout.folds, strict=True):
        mask[data.rows[fold], data.cols[fold]] = True
    return holdout, found


@pytest.mark.parametrize("shape", [(8, 6), (30, 20), (500, 4), (30, 500), (150, 150)])
@pytest.mark.parametrize("share", [0.05, 0.3, 0.7])
def test_random_gaps_are_found_scattered(shape, share):
    table = hidden(np.exp(low_rank(*shape, 3, 0.3) / 2), scattered(shape, share))
    assert masks(table)[0].scattered


def test_tails_are_imitated_by_the_same_tails_of_other_rows():
    gaps = tails((40, 30), 6, 20)
    holdout, folds = masks(hidden(walks(40, 30), gaps))
    assert holdout.kind == "gaps at the ends of rows" and holdout.alike
    for fold in folds:
        assert 0 < fold.any(axis=1).sum() <= 6
        assert (fold[fold.any(axis=1)] == gaps.any(axis=0)).all()
    assert_array_equal(folds.any(axis=(0, 2)), ~gaps.any(axis=1))


@pytest.mark.parametrize("count", [1, 10])
def test_it_makes_no_difference_that_the_rows_with_tails_come_first(count):
    gaps = np.outer(np.arange(40) < count, np.arange(30) >= 24)
    holdout, folds = masks(hidden(walks(40, 30), gaps))
    assert holdout.kind == "gaps at the ends of rows" and holdout.alike
    assert_array_equal(folds.any(axis=0), np.outer(np.arange(40) >= count, np.arange(30) >= 24))


def test_runs_keep_their_length_and_their_grid():
    holdout, folds = masks(hidden(autoregressions(6, 960, 0.9), runs((6, 960), 24, 0.2)))
    assert holdout.kind == "gaps in runs along rows"
    days = folds.reshape(-1, 24).sum(axis=1)
    assert set(days) == {0, 24} and np.count_nonzero(days) > 20


def test_a_forecast_is_tested_on_the_last_known_times():
    holdout, folds = masks(hidden(walks(20, 40), tails((20, 40), 20, 35)))
    assert holdout.alike
    assert_array_equal(folds, [np.tile((np.arange(40) >= 30) & (np.arange(40) < 35), (20, 1))])


def test_a_rarely_logged_column_is_the_one_held_out_and_keeps_most_of_its_entries():
    gaps = np.outer(np.arange(1000) % 10 > 0, np.arange(5) == 2)
    _, folds = masks(hidden(low_rank(1000, 5, 2, 0.3), gaps))
    assert_array_equal(folds.any(axis=(0, 1)), np.arange(5) == 2)
    assert folds.sum(axis=(1, 2)).max() <= 25


@pytest.mark.parametrize("gaps", [tails((40, 30), 6, 20), scattered((40, 30), 0.3)])
def test_a_table_and_its_transpose_hold_out_the_same_entries(gaps):
    table = hidden(walks(40, 30), gaps)
    assert_array_equal(masks(table)[1], masks(table.T)[1].transpose(0, 2, 1))


def test_reach_counts_the_steps_to_the_nearest_other_known_entry():
    mask = ~scattered((7, 9), 0.6)
    rows, cols = np.indices(mask.shape).reshape(2, -1)
    for known, axis, at in ((mask, 1, (rows, cols)), (mask.T, 0, (cols, rows))):
        for i, j, steps, open_ended in zip(rows, cols, *Known(known).reach(*at, axis), strict=True):
            others = [k - j for k in np.flatnonzero(mask[i]) if k != j]
            assert steps == min(map(abs, others), default=9)
            assert open_ended == (len(set(np.sign(others))) < 2)
