"""Nearest rows: a gap gets a weighted mean of the samples that are most like its own."""

import dataclasses

import numpy as np

from jaxsvt._fit.learners.base import SIDES, Learner
from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.budget import BUDGET
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.units import rms, units_along

# The weights fall by e² from the nearest sample to the one at which this many know a variable.
# Noise wants the first, and a sharp structure the second.
_NEAREST, _SHARP = 5.0, 2.5
_FEWEST_DONORS = 500  # Whatever they cost. Fewer would be no neighbours.
_CHUNK = 2**18  # Distances that are held at one time.


def _fill(
    table: np.ndarray, donors: np.ndarray, near: float, own: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each cell over the near donors. Row `own[k]` is donor `k` itself."""
    known, theirs = ~np.isnan(donors), np.nan_to_num(donors)
    moments = np.hstack([known, theirs, theirs**2], dtype=np.float32)
    count, n = donors.shape
    nearest = min(round(near / max(known.mean(), 1 / count)), count // 2)
    places = np.full(len(table), -1)
    if own is not None:
        places[own] = np.arange(count)
    found = np.empty((2, *table.shape))
    for start in range(0, len(table), step := max(1, _CHUNK // count)):
        part = slice(start, start + step)
        seen, x = ~np.isnan(table[part]), np.nan_to_num(table[part]).clip(-1e6, 1e6)
        # The mean squared difference over what both know, as if they also shared one variable in
        # which they are strangers. Else a pair that shares little would be near by luck.
        distances = np.hstack([x**2, -2 * x, seen], dtype=np.float32) @ moments.T + 0.5
        shared = seen.astype(np.float32) @ moments[:, :n].T
        distances /= shared + 0.25
        itself = np.flatnonzero(places[part] >= 0)
        distances[itself, places[part][itself]] = 1e30
        distances -= distances.min(axis=1, keepdims=True)
        reach = np.partition(distances, nearest, axis=1)[:, nearest, None] + 1e-6
        weights = np.exp(-2 * np.minimum(distances, 15 * reach) / reach)
        weights[itself, places[part][itself]] = 0
        total, first, second = np.split(weights @ moments, 3, axis=1)
        found[0, part] = mean = first / (total + 1e-30)
        # The variable's own variance counts a little, so that donors who agree are not too sure.
        found[1, part] = (np.maximum(second - total * mean**2, 0) + 0.02) / (total + 0.02)
    return found[0], found[1]


class Neighbourhood(Filled):
    """New rows too are filled from the nearest of these `donors`."""

    donors: np.ndarray
    near: float = _NEAREST

    def fold_in(self, new: Observed) -> np.ndarray:
        donors = np.where(self.gaps[self.donors], np.nan, self.values[self.donors])
        units, (m, n) = self.units.for_rows(new), new.shape
        table = new.replace(values=units.bounded(new)).dense()
        centre, scale = units.at(np.arange(m)[:, None], np.arange(n))
        return centre + scale * _fill(table, donors, self.near)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Nearest(Learner):
    near: float = _NEAREST
    finest: bool = True  # Whether to take the finest of the table's plausible units, or the others.

    aspect = 16.0

    def cost(self, samples: int, variables: int) -> float:
        return samples**2 * (15 + 0.2 * variables) + 500.0 * samples * variables

    def variants(self) -> list[Learner]:
        found: list[Learner] = [dataclasses.replace(self, near=_SHARP)]
        if len(self.task.layout.units) > 1:
            found.append(dataclasses.replace(self, finest=False))
        return found

    def fit(self, held: np.ndarray) -> Model:
        data, across, count = self.data.without(held), 1 - self.axis, self.size[0]
        plausible = [units.axis for units in self.task.layout.units]
        scaled = None if plausible[-1 if self.finest else 0] is None else across
        # Samples in far different units are averaged only once each is in its own.
        units = units_along(data, self.axis if plausible == [self.axis] else scaled)
        table = samples(data, units, across)
        wanted = max(int(count * BUDGET / self.cost(*self.size)), _FEWEST_DONORS)
        donors = np.random.default_rng(0).permutation(count)[:wanted]
        fills, variances = _fill(table, table[donors], self.near, donors)
        model = Filled.of(table, fills, variances, units, across)
        if across:
            model = Neighbourhood(
                model.values, model.variances, model.gaps, units, donors, self.near
            )
        history = np.array([rms(units.scale) * variances.mean() ** 0.5])
        return model.replace(diagnostics=Diagnostics(f"nearest {SIDES[self.axis]}", True, history))
