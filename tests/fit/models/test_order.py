"""Order is found where there is one, and held-out entries never reach a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt._fit.models import catalogue
from jaxsvt._fit.models.contest import Contest
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.order import order_along
from tests.fit.cases import autoregressions, hidden, low_rank, observed, rms, scattered, walks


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


@pytest.mark.parametrize(("quick", "linked"), [(True, [True]), (False, [True, False])])
def test_on_runs_of_gaps_the_factors_also_compete_without_their_link(quick, linked):
    layout, fold = Layout(observed(walks(8, 40))), np.arange(0, 320, 13)
    contest = Contest(layout, [fold], quick, lambda a, b: rms(a) / rms(b), lambda *_: None, [])
    (learn,) = catalogue.learners(2, None)
    assert ["alike" in rival.finish().account.description for rival in learn(contest)] == linked


@pytest.mark.parametrize("shape", [(6, 70), (40, 12)])
def test_no_model_sees_the_values_that_it_is_tested_on(shape):
    table = walks(*shape) * np.geomspace(1, 1e4, shape[0])[:, None]
    first, later = np.arange(0, table.size, 13), np.arange(5, table.size, 13)
    layout = Layout(observed(table))

    def predictions(values):
        # Only the first fold tunes, so the later one is changed after the candidates are made.
        layout.data.values[:] = table.ravel()
        contest = Contest(layout, [first], False, lambda a, b: rms(a) / rms(b), lambda *_: None, [])
        rivals = [rival for learn in catalogue.learners(None, None) for rival in learn(contest)]
        layout.data.values[later] = values
        return [values - rival.test(later).error for rival in rivals]

    true = table.ravel()[later]
    wanted = predictions(true)
    assert len(wanted) >= 4
    assert_allclose(predictions(true + 1e5), wanted, atol=1e-5)
