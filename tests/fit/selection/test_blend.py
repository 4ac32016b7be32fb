"""Weights and interval widths, from errors whose best use is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from jaxsvt._fit.rules.constant import fit_constant
from jaxsvt._fit.selection.blend import Blend
from jaxsvt._fit.selection.calibration import calibrate, relative_uncertainty
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.selection.profile import Depths, Known
from jaxsvt._fit.selection.weights import _on_simplex, weigh
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.units import Units
from tests.fit.cases import observed

NOISE = np.random.default_rng(0).normal(size=(3, 20_000))
EACH, ONES = np.arange(20_000), np.ones(20_000)
# One row that is known at its start alone, so the depth of an entry is its column.
DEPTHS = Depths(Known(np.arange(40)[None] == 0), 1)
ROWS, COLS = np.zeros(39, int), np.arange(1, 40)


def constant(value):
    return fit_constant(observed(np.full((1, 40), value))).replace(variance=1.0)


def held_out(cols=0 * EACH, depths=ONES):
    return HeldOut(
        Observed(0 * EACH, cols, ONES, (1, 40)),
        depths,
        EACH,
        Units(np.zeros(40), np.ones(40), 1),
        1,
    )


def weights(errors):
    return weigh(errors, held_out()).values[0, 0]


def test_the_weights_are_those_of_non_negative_least_squares():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(50, 7, 3)) @ rng.normal(size=(50, 3, 40)) + rng.normal(
        size=(50, 7, 40)
    )
    errors = errors * rng.lognormal(size=(50, 7, 1)) + 2 * rng.normal(size=(50, 1, 40))
    for found, some in zip(_on_simplex(errors @ errors.mT), errors, strict=True):
        wanted = nnls(np.vstack([some.T, np.ones(7)]), np.eye(41)[-1])[0]
        assert_allclose(found, wanted / wanted.sum(), atol=1e-3)


def test_each_variable_gets_the_candidate_that_suits_it():
    odd = EACH % 2
    found = weigh(NOISE[:2] * np.where([odd, 1 - odd], 10, 1), held_out(EACH % 4)).values[0]
    assert_array_equal(found[:4], [[1, 0], [0, 1]] * 2)
    assert weigh(NOISE[:2], held_out(EACH % 4)).values.shape == (1, 1, 2)


def test_independent_errors_are_weighted_by_their_precision():
    assert_allclose(weights(NOISE * [[1], [2], [50]]), [0.8, 0.2, 0], atol=0.03)


def test_a_blend_that_gains_next_to_nothing_gives_way_to_its_best_member():
    assert_array_equal(weights(NOISE[0] + 0.1 * NOISE[1:]), [0, 1])


def test_a_model_that_is_better_by_many_digits_stands_alone():
    assert_array_equal(weights(NOISE * [[1], [1e-12], [1]]), [0, 1, 0])


def test_shallow_entries_have_their_own_weights_in_every_answer():
    model = Blend((constant(1.0), constant(5.0)), np.array([[[0.75, 0.25]], [[0, 1]]]), DEPTHS)
    wanted = np.where(COLS <= 2, 5.0, 2.0)
    assert_allclose(model.mean(ROWS, COLS), wanted)
    assert_allclose(model.dense()[0, 1:], wanted)


def test_intervals_follow_errors_that_grow_with_depth_and_the_error_is_that_of_the_real_gaps():
    depths = 1 + EACH % 39
    holdout = Holdout([], gaps=(ROWS[:4], COLS[:4]), depths=DEPTHS)
    model, _ = calibrate(
        constant(1.0), NOISE[0] * depths**0.5, ONES, holdout, held_out(depths=depths)
    )
    assert_allclose(model.std(ROWS, COLS), COLS**0.5, rtol=0.12)
    assert model.diagnostics.error == pytest.approx(COLS[:4].mean() ** 0.5, rel=0.08)


def test_a_model_that_is_too_sure_is_stretched_to_its_errors():
    model, _ = calibrate(constant(1.0), 3 * NOISE[0], ONES, Holdout([]), held_out())
    assert_allclose([*model.std(ROWS, COLS), model.diagnostics.error], 3, rtol=0.02)


def test_errors_that_repeat_within_a_group_add_no_certainty():
    alone = relative_uncertainty(NOISE[0], EACH)
    assert alone == pytest.approx((2 * len(EACH)) ** -0.5, rel=0.05)
    assert relative_uncertainty(NOISE[0].repeat(5), EACH.repeat(5)) == pytest.approx(alone)
