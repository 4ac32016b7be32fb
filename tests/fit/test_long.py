"""Tables with far more rows than columns, or the reverse, which are learned from a part of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import complete
from jaxsvt._fit.learners.base import NOTHING, Task
from jaxsvt._fit.learners.exact import alternating, long, noiseless
from jaxsvt._fit.learners.factors import variational
from jaxsvt._fit.learners.gaussian import covariance
from jaxsvt._fit.learners.gaussian.condensed import condensed
from jaxsvt._fit.learners.gaussian.curves import Curves
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.robust import quantiles
from jaxsvt._fit.tools.sample import some_lines
from tests.fit.cases import autoregressions, covered, hidden, low_rank, observed, rms, scattered

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in")


def gaussian(m, n, rank, noise, share):
    """A table, its gaps, and their conditional means under the true covariance."""
    rng = np.random.default_rng(0)
    right = rng.normal(size=(rank, n))
    full = rng.normal(size=(m, rank)) @ right + noise * rng.normal(size=(m, n))
    gaps, cov = scattered((m, n), share), right.T @ right + noise**2 * np.eye(n)
    systems = np.where(gaps[:, None] | gaps[:, :, None], np.eye(n), cov)
    return full, gaps, np.linalg.solve(systems, (full * ~gaps)[..., None])[..., 0] @ cov


def lines_in(monkeypatch, module, name, size):
    """A list of the lengths of the tables that a function is called on."""
    seen, function = [], getattr(module, name)

    def counted(first, *rest):
        seen.append(size(first))
        return function(first, *rest)

    monkeypatch.setattr(module, name, counted)
    return seen


@pytest.mark.parametrize(
    ("n", "rank", "noise", "share"),
    [(3, 3, 0, 0.2), (10, 10, 0, 0.2), (6, 2, 0.01, 0.5), (8, 2, 0.3, 0.78), (20, 4, 0.3, 0.2)],
)
@pytest.mark.long_except("3-3-0-0.2")
def test_the_fill_is_as_good_as_with_the_true_covariance(compiled, n, rank, noise, share):
    full, gaps, best = gaussian(24_000, n, rank, noise, share)
    fit = complete(hidden(full, gaps))
    assert rms((fit.filled - full)[gaps]) < 1.01 * rms((best - full)[gaps])
    assert 0.88 < covered(fit, full, gaps) < 0.92
    assert not compiled


@pytest.mark.long
def test_a_wide_table_and_a_frame_get_the_same_fill():
    full, gaps, _ = gaussian(8000, 6, 2, 0.3, 0.2)
    data = hidden(full, gaps)
    wanted = complete(data).filled
    assert_allclose(complete(data.T).filled.T, wanted, atol=1e-8)
    assert_array_equal(complete(pd.DataFrame(data)).filled, wanted)


@pytest.mark.filterwarnings("ignore:1 entry looks like")
@pytest.mark.parametrize("dirty", [False, True])
@pytest.mark.long_except("False")
def test_no_iteration_runs_over_all_rows(monkeypatch, dirty):
    data = hidden(low_rank(30_000, 6, 2, 0.01), scattered((30_000, 6), 0.05))
    data[0, 0] = -999 if dirty else np.nan
    seen = [
        lines_in(monkeypatch, variational, "sweep", lambda problem: max(problem.shape)),
        lines_in(monkeypatch, alternating, "_advance", lambda sides: len(sides[0].cover)),
        lines_in(monkeypatch, covariance, "condition", len),
    ]
    assert len(complete(data).outliers[0]) == dirty
    assert all(0 < max(lengths) < 4000 for lengths in seen)


def test_condensed_rows_have_the_moments_of_those_they_stand_for():
    table = hidden(5 + low_rank(300, 4, 2), scattered((300, 4), 0.15))
    corners, weights, left = condensed(table)
    assert 0 < left.sum() < 100 and len(corners) <= 30
    for pattern in np.unique(np.isnan(corners), axis=0):
        ours, theirs = ((np.isnan(t) == pattern).all(axis=1) for t in (corners, table))
        a, b = (np.insert(t[:, ~pattern], 0, 1, axis=1) for t in (corners[ours], table[theirs]))
        assert_allclose(a.T * weights[ours] @ a, b.T @ b)
        assert not left[theirs].any()


def test_a_sample_keeps_the_entries_of_a_rare_column():
    data = low_rank(20_000, 3, 2)
    data[40:, 0] = np.nan
    chosen = some_lines(observed(data), 500, 50)
    assert chosen[:40].all() and 400 < chosen.sum() < 700


@pytest.mark.parametrize("lines", [3, 200])
def test_quantiles_are_those_of_each_line(lines):
    rng = np.random.default_rng(0)
    index, values = rng.integers(lines, size=4000), rng.normal(size=4000)
    wanted = [np.quantile(values[index == k], [0, 0.3, 1], method="lower") for k in range(lines)]
    assert_array_equal(quantiles(index, values, lines, 0, 0.3, 1).T, wanted)


def exact(full, gaps):
    return noiseless.fit_noiseless(Layout(observed(hidden(full, gaps))), None)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_an_exact_table_is_recovered_from_a_search_of_few_rows(monkeypatch, turn):
    full, gaps = turn(low_rank(6000, 20, 3)), turn(scattered((6000, 20), 0.2))
    seen = lines_in(monkeypatch, long, "fit_exact", lambda problem: max(problem.shape))
    fit = complete(hidden(full, gaps))
    assert fit.rank == 3 and "exact" in repr(fit) and 0 < max(seen) < 600
    assert_allclose(fit.filled, full, atol=1e-8)


def test_a_component_that_few_rows_have_is_found():
    full, gaps = low_rank(20_000, 12, 2), scattered((20_000, 12), 0.1)
    rare = np.flatnonzero(~some_lines(observed(hidden(full, gaps)), 400, 0))[:40]
    full[rare] += low_rank(40, 12, 1, seed=3)
    model = exact(full, gaps)
    assert model.rank == 3
    assert_allclose(model.dense(), full, atol=1e-7)


@pytest.mark.parametrize("flaw", ["noise in one entry", "a blind row", "an empty row"])
def test_one_row_outside_the_sample_refutes_an_exact_fit(flaw):
    kinds = np.arange(12) % 3
    full, gaps = low_rank(6000, 3, 3)[:, kinds], np.zeros((6000, 12), bool)
    gaps[0, :5] = True
    assert exact(full, gaps).rank == 3
    row = 1 + some_lines(observed(hidden(full, gaps)), 400, 0)[1:].argmin()
    full[row, 0] += 0.01 * (flaw == "noise in one entry")
    gaps[row] = {"a blind row": kinds == 0, "an empty row": True}.get(flaw, False)
    assert exact(full, gaps) is None


@pytest.mark.filterwarnings("ignore:.*gross error")
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.long_except("asarray")
def test_gross_errors_are_found_in_rows_that_the_screening_did_not_learn_from(turn):
    full, gaps, best = gaussian(13_000, 8, 2, 0.1, 0.1)
    data, wild = hidden(full, gaps), scattered(full.shape, 0.003, seed=2) & ~gaps
    data[wild] += 3 * np.random.default_rng(3).choice([-1, 1], wild.sum())
    fit, listed = complete(turn(data)), np.zeros(full.shape, bool)
    turn(listed)[fit.outliers] = True
    assert (listed & wild).sum() > 0.95 * wild.sum() > 20 * (listed & ~wild).sum()
    assert rms((turn(fit.filled) - full)[gaps]) < 1.05 * rms((best - full)[gaps])


@pytest.mark.long
def test_a_complete_column_has_no_say_in_the_error():
    full, gaps, _ = gaussian(6000, 10, 3, 0.3, 0.2)
    full[:, 0], gaps[:, 0] = np.arange(6000), False
    fit = complete(hidden(full, gaps))
    assert fit.error == pytest.approx(rms((fit.filled - full)[gaps]), rel=0.15)
    assert 0.88 < covered(fit, full, gaps) < 0.92


@pytest.mark.long
def test_neighbouring_rows_that_are_alike_still_help():
    full = autoregressions(2, 8000, 0.98).T @ low_rank(2, 5, 2)
    full += np.random.default_rng(4).normal(size=full.shape)
    gaps, order = scattered(full.shape, 0.3), np.random.default_rng(0).permutation(8000)
    errors = [
        rms((complete(hidden(full, gaps)[rows]).filled - full[rows])[gaps[rows]])
        for rows in (np.s_[:], order)
    ]
    assert errors[0] < 0.97 * errors[1]


@pytest.mark.long
def test_rows_with_their_own_units_are_each_filled_on_their_own_scale():
    rng, full = np.random.default_rng(5), low_rank(4000, 20, 3, 0.2)
    full = full * np.exp(rng.normal(size=(4000, 1))) + 5 * rng.normal(size=(4000, 1))
    fit = complete(hidden(full, gaps := scattered(full.shape, 0.1)))
    assert 0.87 < covered(fit, full, gaps) < 0.93
    assert rms((fit.filled - full)[gaps] / full.std(axis=1)[np.nonzero(gaps)[0]]) < 0.25


def test_constant_copied_and_empty_columns_of_a_long_table():
    full, gaps, best = gaussian(5000, 5, 2, 0.1, 0.2)
    full = np.column_stack([full, np.full(5000, 0.1), 2 * full[:, 0], full[:, 1]])
    gaps = np.column_stack([gaps, scattered((5000, 2), 0.2, seed=2), np.ones(5000, bool)])
    fit = complete(hidden(full, gaps))
    assert_allclose(fit.filled[:, 5], 0.1)
    assert_allclose(fit.filled[~gaps[:, 6], 0], full[~gaps[:, 6], 0], atol=1e-3)
    assert rms((fit.filled - full)[:, :5]) < rms((best - full[:, :5]) * gaps[:, :5])
    new = hidden(full, gaps)[:50]
    other = np.where(np.arange(8) == 5, 0.2, new)
    assert_allclose(fit.transform(other)[:, :5], fit.transform(new)[:, :5], atol=0.05)


@pytest.mark.parametrize(
    ("shape", "known"), [((1200, 2), 0.15), ((3000, 2), 0.15), ((3, 9000), 0.03)]
)
@pytest.mark.long_except("shape2-0.03")
def test_times_at_which_nothing_is_known_keep_their_place_however_many_they_are(shape, known):
    time = int(np.argmax(shape))
    full = np.random.default_rng(0).normal(size=shape).cumsum(axis=time)
    gaps = scattered(shape, 1 - known)
    fit, lines = complete(hidden(full, gaps)), pd.DataFrame(hidden(full, gaps))
    error = rms((fit.filled - full)[gaps])
    lines = lines.interpolate(axis=time, limit_direction="both").to_numpy()
    assert error < 1.1 * rms((lines - full)[gaps]) and fit.error == pytest.approx(error, rel=0.3)


def test_the_error_counts_empty_rows_however_many_they_are():
    full = low_rank(4000, 6, 1, 0.1)
    gaps = scattered(full.shape, 0.2) | scattered((4000, 1), 0.7)
    fit = complete(hidden(full, gaps))
    assert fit.error == pytest.approx(rms((fit.filled - full)[gaps]), rel=0.15)


def test_the_level_of_the_mean_curve_does_not_widen_the_intervals_of_far_apart_walks():
    full = np.random.default_rng(0).normal(size=(3000, 4)).cumsum(axis=0)
    layout = Layout(observed(hidden(full, gaps := scattered(full.shape, 0.5))))
    model, at = Curves(Task(layout, lambda *_: None), 1).fit(NOTHING), np.nonzero(gaps)
    assert rms(model.std(*at)) == pytest.approx(rms(model.mean(*at) - full[at]), rel=0.3)
