"""A sample of `benchmarks/sweep.py`: one table of each structure, and more outside CI."""

import pytest

from benchmarks.generated import STRUCTURES, draw
from benchmarks.sweep import FEW_GAPS, jumps, measure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CELLS = 8000
SEEDS = [seed for seed in range(300, 400) if draw(seed, CELLS).gaps.sum() >= 3 * FEW_GAPS]
# The structure is the seed's remainder, so these are the first of each.
SAMPLE = {seed % len(STRUCTURES): seed for seed in reversed(SEEDS)}.values()


@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=pytest.mark.long if s in SAMPLE else pytest.mark.sweep) for s in SEEDS],
)
def test_the_error_is_near_that_of_the_best_plain_answer_or_below_and_is_stated_truly(seed):
    found = measure(draw(seed, CELLS))
    assert found.against_plain < 1.15 and 0.5 < found.stated < 2


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_a_slight_change_in_size_or_density_makes_no_jump(seed):
    assert jumps(draw(seed, CELLS)) == pytest.approx((1, 1), abs=0.2)
