"""Order is found where there is one, and held-out entries never reach a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt._fit.learners import catalogue
from jaxsvt._fit.learners.base import Task
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.order import canonical_places, interpolate, order_along
from tests.fit.cases import autoregressions, hidden, low_rank, observed, scattered, walks


def test_exchangeable_lines_have_no_order():
    tables = (low_rank(40, 30, 2, 0.3, seed) for seed in range(30))
    assert not any(order_along(observed(table), axis) for table in tables for axis in (0, 1))


def test_walks_have_an_order_along_time_alone_and_no_season():
    data = observed(hidden(walks(30, 20), scattered((30, 20), 0.3)))
    assert order_along(data, 0) is None and order_along(data, 1).period == 0


def test_a_season_is_an_order_although_neighbours_are_unlike():
    signal = np.tile(np.random.default_rng(0).normal(size=(20, 7)), 12)
    found = order_along(observed(signal + 0.5 * autoregressions(20, 84, 0.0)), 1)
    assert found.period and found.period % 7 == 0


def test_an_order_shows_where_few_entries_are_known():
    table = hidden(autoregressions(20, 600, 0.99).T, scattered((600, 20), 0.97))
    assert order_along(observed(table), 0) and order_along(observed(table), 1) is None


def test_one_series_among_many_unordered_ones_is_enough():
    table = np.random.default_rng(0).normal(size=(200, 60))
    table[:, 7] = np.where(scattered(200, 0.2), np.nan, np.arange(200))
    assert order_along(observed(table), 0)


def test_canonical_places_put_every_shuffle_in_one_order():
    rng, found = np.random.default_rng(0), []
    table = hidden(np.rint(low_rank(60, 7, 2)), scattered((60, 7), 0.2))
    for _ in range(3):
        shuffled = table[rng.permutation(60)][:, rng.permutation(7)]
        rows, cols = canonical_places(observed(shuffled))
        found.append(shuffled[np.argsort(rows)][:, np.argsort(cols)])
    assert_array_equal(found[1:], found[:-1])


def test_interpolation_is_numpy_s_with_the_variance_of_a_brownian_bridge():
    table = np.array([[np.nan, 1, np.nan, np.nan, np.nan, 9, np.nan, np.nan]]).T
    filled, variances = interpolate(table)
    assert_allclose(filled[:, 0], np.interp(range(8), [1, 5], [1, 9]))
    assert_allclose(variances[np.isnan(table)], [1, 3 / 4, 1, 3 / 4, 1, 2])


@pytest.mark.parametrize(("shallow", "linked"), [(True, [True]), (False, [True, False])])
def test_on_runs_of_gaps_the_factors_also_compete_without_their_link(shallow, linked):
    task = Task(Layout(observed(walks(8, 40))), lambda *_: None, shallow)
    (first,) = catalogue.learners(task, 2, None)
    models = [each.fit(np.arange(0, 320, 13)) for each in (first, *first.variants())]
    assert ["alike" in model.diagnostics.description for model in models] == linked


@pytest.mark.parametrize("shape", [(6, 70), (40, 12)])
def test_no_model_sees_the_values_that_it_is_tested_on(shape):
    table = walks(*shape) * np.geomspace(1, 1e4, shape[0])[:, None]
    first, later = np.arange(0, table.size, 13), np.arange(5, table.size, 13)
    layout = Layout(observed(table))
    at = layout.data.rows[later], layout.data.cols[later]

    def predictions(values):
        # Only the first fold tunes, so the later one is changed after that.
        layout.data.values[:] = table.ravel()
        found = catalogue.learners(Task(layout, lambda *_: None, False), None, None)
        found += [variant for each in found for variant in each.variants()]
        for each in found:
            each.fit(first)
        layout.data.values[later] = values
        return [each.fit(later).mean(*at) for each in found]

    true = table.ravel()[later]
    wanted = predictions(true)
    assert len(wanted) >= 10
    assert_allclose(predictions(true + 1e5), wanted, atol=1e-5)


def test_known_entries_that_lie_together_are_no_order():
    tables = np.random.default_rng(0).normal(size=(20, 1300, 3))
    tables[:, 100:] = np.nan
    assert sum(order_along(observed(table), 0) is not None for table in tables) <= 1
