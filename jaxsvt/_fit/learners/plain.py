"""The plain answers that anyone would try first: means, and straight lines in time."""

import numpy as np

from jaxsvt._fit.learners.base import SIDES, Learner
from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.order import interpolate
from jaxsvt._fit.tools.units import by_line

_FURTHER = 8  # Known entries on. How much more that one differs shows how a series wanders.
_ALIKE = 4.0  # Steps' worth of belief that a series is as rough as the others.


class Means(Learner):
    """The mean of each variable."""

    dense = False

    def cost(self, samples: int, variables: int) -> float:
        return 0.0  # Less than reading the table.

    def fit(self, held: np.ndarray) -> Model:
        data, zero = self.data.without(held), np.zeros(1)
        units, counts = by_line(data, 1 - self.axis), data.counts(1 - self.axis)

        def side(variance: np.ndarray) -> Loadings:
            count = len(variance)
            return Loadings(np.zeros((count, 1)), variance[:, None], np.ones(count), zero, zero)

        sides = side(np.zeros(self.size[0])), side(1 / np.maximum(counts, 1))
        rows, cols = sides[::-1] if self.axis else sides
        words = Diagnostics(
            f"means of the {SIDES[1 - self.axis]}", history=units.scale.mean()[None]
        )
        return Bilinear(rows, cols, 1.0, units, spare_offsets=False, diagnostics=words)


def _variogram(table: np.ndarray) -> tuple[np.ndarray, float]:
    """Each column's `size`, and `power`: the squared change over `h` rows is `size h^power`."""
    series, times = np.nonzero(~np.isnan(table.T))
    values = table[times, series]

    def pairs(step: int) -> tuple[np.ndarray, ...]:
        same = series[step:] == series[:-step]
        squares = np.square(values[step:] - values[:-step])[same] + 1e-30
        return series[step:][same], (times[step:] - times[:-step])[same], squares

    (own, lags, squares), (_, far_lags, far_squares) = pairs(1), pairs(_FURTHER)
    power, count = 1.0, table.shape[1]
    if len(far_lags):
        growth = np.log(far_squares.mean() / squares.mean()) / np.log(far_lags.mean() / lags.mean())
        power = float(np.clip(np.nan_to_num(growth), 0, 2))
    sizes = squares / lags**power
    usual = sizes.mean() if len(sizes) else 1.0
    totals, steps = np.bincount(own, sizes, count), np.bincount(own, minlength=count)
    return (totals + _ALIKE * usual) / (steps + _ALIKE), power


class StraightLines(Learner):
    """Each variable is interpolated between its known samples, and level beyond them."""

    aspect = 64.0

    def cost(self, samples: int, variables: int) -> float:
        return 100.0 * samples * variables

    def fit(self, held: np.ndarray) -> Model:
        data, across = self.data.without(held), 1 - self.axis
        table = samples(data, units := by_line(data, across), across)
        (fills, distances), (sizes, power) = interpolate(table), _variogram(table)
        return Filled.of(table, fills, sizes * distances**power, units, across).noting(
            description=f"straight lines, neighbouring {SIDES[self.axis]} alike",
            history=np.mean(sizes**0.5 * units.scale)[None],
        )
