"""Weights and interval widths, from errors whose best use is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt._fit.choice.blend import Blend, weigh
from jaxsvt._fit.choice.holdout import Holdout
from jaxsvt._fit.choice.intervals import calibrate, wobble
from jaxsvt._fit.choice.pattern import Depths, Known
from jaxsvt._fit.models.constant import fit_constant
from jaxsvt._fit.models.contest import Misses
from tests.fit.cases import observed

NOISE = np.random.default_rng(0).normal(size=(3, 20_000))
EACH = np.arange(20_000)
# One row that is known at its start alone, so the depth of an entry is its column.
DEPTHS = Depths(Known(np.arange(40)[None] == 0), 1)
ROWS, COLS = np.zeros(39, int), np.arange(1, 40)


def constant(value):
    return fit_constant(observed(np.full((1, 40), value))).replace(variance=1.0)


def test_independent_errors_are_weighted_by_their_precision():
    assert_allclose(weigh(NOISE * [[1], [2], [50]], EACH, 0), [0.8, 0.2, 0], atol=0.03)


def test_a_blend_that_gains_next_to_nothing_gives_way_to_its_best_member():
    assert_array_equal(weigh(NOISE[0] + 0.1 * NOISE[1:], EACH, 1), [0, 1])


def test_a_model_that_is_better_by_many_digits_stands_alone():
    assert_array_equal(weigh(NOISE * [[1], [1e-12], [1]], EACH, 1), [0, 1, 0])


def test_shallow_entries_have_their_own_weights_in_every_answer():
    model = Blend((constant(1.0), constant(5.0)), np.array([[0.75, 0.25], [0, 1]]), DEPTHS)
    wanted = np.where(COLS <= 2, 5.0, 2.0)
    assert_allclose(model.mean(ROWS, COLS), wanted)
    assert_allclose(model.dense()[0, 1:], wanted)


def test_intervals_follow_errors_that_grow_with_depth_and_the_error_is_that_of_the_real_gaps():
    depths = 1 + EACH % 39
    misses = Misses(NOISE[0] * depths**0.5, np.ones(len(depths)))
    holdout = Holdout([], gaps=(ROWS[:4], COLS[:4]), depths=DEPTHS)
    model, _ = calibrate(constant(1.0), misses, holdout, depths, EACH)
    assert_allclose(model.std(ROWS, COLS), COLS**0.5, rtol=0.12)
    assert model.account.error == pytest.approx(COLS[:4].mean() ** 0.5, rel=0.08)


def test_a_model_that_is_too_sure_is_stretched_to_its_errors():
    model, _ = calibrate(
        constant(1.0), Misses(3 * NOISE[0], np.ones(20_000)), Holdout([]), EACH, EACH
    )
    assert_allclose([*model.std(ROWS, COLS), model.account.error], 3, rtol=0.02)


def test_errors_that_repeat_within_a_group_add_no_certainty():
    alone = wobble(NOISE[0], EACH)
    assert alone == pytest.approx((2 * len(EACH)) ** -0.5, rel=0.05)
    assert wobble(NOISE[0].repeat(5), EACH.repeat(5)) == pytest.approx(alone)
