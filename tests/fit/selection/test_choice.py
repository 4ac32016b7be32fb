"""No size switches a model off, what is returned is what was validated, and order is no matter."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import KNNImputer

from jaxsvt import complete
from jaxsvt._fit.learners.base import NOTHING, Task
from jaxsvt._fit.learners.gaussian.covariance import Covariance
from jaxsvt._fit.learners.gaussian.series import Series
from jaxsvt._fit.learners.nearest import Nearest
from jaxsvt._fit.learners.plain import Means, StraightLines
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.selection import pilot
from jaxsvt._fit.selection.calibration import calibrate
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import hold_out
from jaxsvt._fit.tools.budget import affordable, windows
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import Units
from tests.fit.cases import (
    autoregressions,
    covered,
    hidden,
    low_rank,
    observed,
    rms,
    runs,
    scattered,
    tails,
    walks,
)

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in")


def task(full, gaps):
    return Task(Layout(observed(hidden(full, gaps))), lambda *_: None)


def error(full, gaps):
    return rms((complete(hidden(full, gaps)).filled - full)[gaps])


def clusters(m, n):
    rng = np.random.default_rng(0)
    return rng.normal(size=(12, n))[rng.integers(12, size=m)] + 0.05 * rng.normal(size=(m, n))


@pytest.mark.parametrize(("length", "width"), [(10, 10), (10, 30), (11, 10), (100, 17), (999, 48)])
def test_windows_fill_each_line_once_and_from_inside(length, width):
    spans = windows(length, width)
    assert_array_equal(
        np.concatenate([np.arange(length)[part] for _, part in spans]), range(length)
    )
    assert all(window.start <= part.start < part.stop <= window.stop for window, part in spans)


def test_a_block_shrinks_gently_and_gives_up_samples_first():
    def block(samples):
        return np.array(affordable(lambda m, n: m * n**2, samples, 100, 2, 4e6))

    assert_array_equal(block(400), [400, 100])
    assert all(380 < block(m)[0] <= 400 and block(m)[1] == 100 for m in (401, 1000, 10**6))
    assert_allclose(affordable(lambda m, n: m * n**2, 1000, 1000, 2, 2e6), [200, 100], rtol=0.06)


@pytest.mark.parametrize("family", [Covariance, Series])
@pytest.mark.parametrize(("block", "loss"), [((600, 24), 1.05), ((1200, 16), 1.7)])
def test_a_model_that_learns_from_a_block_still_fills_all(family, block, loss, monkeypatch):
    """Fewer samples cost next to nothing. Fewer variables leave less to regress on."""
    full = autoregressions(2, 1200, 0.9).T @ low_rank(2, 24, 2) + 0.04 * low_rank(1200, 24, 24)
    given = task(full, gaps := scattered(full.shape, 0.2))
    whole = rms((family(given, 0).fit(NOTHING).dense() - full)[gaps])
    monkeypatch.setattr(family, "strip", lambda _: block)
    assert rms((family(given, 0).fit(NOTHING).dense() - full)[gaps]) < loss * whole


@pytest.mark.parametrize(
    ("full", "wanted"), [(clusters(16_000, 5), True), (low_rank(16_000, 5, 5), False)]
)
def test_a_pilot_lets_a_costly_model_in_only_where_it_helps(full, wanted):
    given = task(full, scattered(full.shape, 0.1))
    found = pilot.passes_pilot(Nearest(given, 0), Covariance(given, 0), hold_out(given.layout))
    assert found == wanted


def test_the_plain_learners_give_the_plain_answers():
    full, gaps = walks(5, 50).T, scattered((50, 5), 0.3)
    table, given, times = hidden(full, gaps), task(full, gaps), np.arange(50)
    assert_allclose(Means(given, 0).fit(NOTHING).dense()[0], np.nanmean(table, axis=0))
    lines = [
        np.interp(times, times[~gap], line[~gap]) for line, gap in zip(full.T, gaps.T, strict=True)
    ]
    assert_allclose(StraightLines(given, 0).fit(NOTHING).dense().T, lines)


def test_clusters_are_filled_as_well_as_by_nearest_neighbours_also_in_new_rows():
    full, gaps = clusters(500, 6), scattered((500, 6), 0.1)
    table, peer = hidden(full, gaps), KNNImputer().fit(hidden(full, gaps)[:400])
    fit = complete(table[:400])
    ours = np.vstack([fit.filled, fit.transform(table[400:])])
    assert rms((ours - full)[gaps]) < 1.15 * rms((peer.transform(table) - full)[gaps])


def test_long_walks_are_filled_as_well_as_by_straight_lines_with_no_wild_fill():
    full = np.random.default_rng(2).normal(size=(15_000, 5)).cumsum(axis=0)
    fit = complete(hidden(full, gaps := scattered(full.shape, 0.2)))
    misses = (fit.filled - full)[gaps]
    assert np.abs(misses).max() < 6 and rms(misses) < 0.8
    assert fit.error == pytest.approx(rms(misses), rel=0.1)


@pytest.mark.long
def test_one_row_short_of_twice_the_columns_makes_no_jump():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(60, 30)) * np.geomspace(1, 0.01, 30) @ rng.normal(size=(30, 30))
    gaps = scattered(full.shape, 0.1)
    assert error(full[:-1], gaps[:-1]) == pytest.approx(error(full, gaps), rel=0.15)


def test_a_shuffle_of_unordered_rows_changes_nothing():
    table, order = (
        hidden(walks(20, 16), tails((20, 16), 1, 10)),
        np.random.default_rng(0).permutation(20),
    )
    fit, shuffled = complete(table), complete(table[order])
    assert_allclose(shuffled.filled, fit.filled[order], atol=1e-8)
    assert shuffled.error == pytest.approx(fit.error)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.long_except("asarray")
def test_intervals_hold_in_noisy_columns_and_in_quiet_ones(turn):
    noisy = np.arange(30) < 3
    full = low_rank(300, 30, 3) + np.where(noisy, 1, 0.1) * np.random.default_rng(5).normal(
        size=(300, 30)
    )
    fit = complete(turn(hidden(full, gaps := scattered(full.shape, 0.3))))
    for some in noisy, ~noisy:
        assert 0.83 < covered(fit, turn(full), turn(gaps & some)) < 0.96


def test_an_identifier_with_no_gaps_has_no_say_in_the_error_of_a_small_table():
    full, gaps = low_rank(120, 7, 2, 0.2), scattered((120, 7), 0.15) & (np.arange(7) > 0)
    full[:, 0] = np.random.default_rng(0).integers(10**6, 10**7, 120)
    fit = complete(hidden(full, gaps))
    assert 0.6 < fit.error / rms((fit.filled - full)[gaps]) < 1.6


def test_rows_with_no_known_entry_count_in_the_error_and_get_honest_intervals():
    full = low_rank(200, 8, 1, 0.05)
    empty = np.tile(scattered((200, 1), 0.2, seed=2), 8)
    fit = complete(hidden(full, gaps := empty | scattered(full.shape, 0.1)))
    assert fit.error == pytest.approx(rms((fit.filled - full)[gaps]), rel=0.25)
    assert 0.8 < covered(fit, full, empty) < 0.98


def test_logarithms_are_not_taken_where_they_raise_the_error():
    rng = np.random.default_rng(0)
    level = rng.lognormal(size=(300, 1))
    full = np.abs(level * [3, 4, 5, 6] + rng.normal(size=(300, 4)))
    fit = complete(hidden(full, gaps := scattered(full.shape, 0.1)))
    assert rms((fit.filled - full)[gaps]) < 1.3


@pytest.mark.long
def test_a_large_column_with_two_entries_is_no_pair_of_errors():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(40, 50)) * 10 ** (2 * rng.normal(size=50))
    full[:, 0] = 1e8 * rng.normal(size=40)
    gaps = rng.random(full.shape).argsort(axis=0) >= 2 + (np.arange(50) % 4 == 1)
    fit = complete(hidden(full, gaps))
    assert 0 not in fit.outliers[1] and fit.error > 1e6


@pytest.mark.parametrize("rows", [12, 400])
@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.long
@pytest.mark.sweep_except("1e-05-12", "100000.0-400")
def test_columns_with_two_entries_keep_their_own_unit(unit, rows):
    found = []
    for seed in range(5):
        full = np.random.default_rng(seed).normal(size=(rows, 3)) * [1, unit, unit]
        given = full.copy()
        given[2:, 1] = given[:-2, 2] = np.nan
        fit, at = complete(given), np.nonzero(np.isnan(given))
        found.append([rms((fit.filled - full)[at]), np.median(fit.std(*at))])
    # The mean of two entries is off by √1.5 deviations.
    error, std = np.median(found, axis=0) / unit
    assert np.max(found) < 4 * unit and error < 1.5 and std > 0.3


@pytest.mark.parametrize("shape", [(6, 6), (8, 3), (7, 4)])
def test_a_covariance_of_a_few_entries_is_not_sure_of_a_relation_that_is_luck(shape):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        gaps = rng.random(shape) < 0.4
        model = Covariance(task(rng.normal(size=shape), gaps), 0).fit(NOTHING)
        assert rms(model.std(*np.nonzero(gaps))) > 0.25  # The true deviation is one.


def test_calibration_leaves_the_std_of_a_model_that_knows_nothing():
    """Where it knows much the model is ten times too sure, and in one column it knows nothing."""
    full = autoregressions(6, 600, 0.9).T
    gaps = runs(full.T.shape, 20, 0.2).T
    layout = Layout(observed(hidden(full, gaps)))
    held = HeldOut.of(layout, holdout := hold_out(layout))
    variances = np.where(np.arange(6) == 0, 1, 1e-4) * np.ones(full.shape)
    model = Filled(np.zeros(full.shape), variances, gaps, Units.shared(0, 1))
    errors = 0.1 * np.random.default_rng(0).normal(size=len(held.groups))
    found = calibrate(model, errors, np.full(len(errors), 0.01), holdout, held)[0]
    rows, cols = np.nonzero(gaps)
    assert found.std(rows, cols)[cols == 0].max() < 1.5
    assert np.median(found.std(rows, cols)[cols > 0]) == pytest.approx(0.1, rel=0.3)


NO_BACKEND = """
import jaxsvt, numpy as np
from jax._src import xla_bridge
from tests.fit.cases import hidden, low_rank, scattered, tails

for shape, gaps in ((40, 36), tails((40, 36), 10, 18)), ((400, 200), scattered((400, 200), 0.4)):
    table = hidden(low_rank(*shape, 3, 0.1), gaps)
    fit = jaxsvt.complete(table)
    assert np.isfinite([fit.filled.sum(), fit.std(0, 0), fit.transform(table[:3]).sum()]).all()
assert not xla_bridge.backends_are_initialized()
"""


@pytest.mark.long
def test_a_table_that_numpy_fits_starts_no_jax_backend():
    subprocess.run([sys.executable, "-c", NO_BACKEND], cwd=Path(__file__).parents[3], check=True)
