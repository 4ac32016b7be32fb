"""Variables that wrap around, such as the direction of the wind.

The table is fitted twice, with the sine and then the cosine in the place of each angle, and the
fill is the direction of the two (Mardia and Jupp, Directional Statistics, 2000).
"""

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.models.spectrum import trivial_factors
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.layout import Layout

# Where a full turn starts, and its length.
_TURNS = (0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)
_NEAR = 0.03  # The share of a turn within which values come to both of its ends.
_UNIFORM = 12**-0.5  # The standard deviation of a uniform direction, in turns.
_WRAPS = 3  # Jumps across the ends that it takes, in series with an order.


class Angles(Record):
    """Each array has a number for each line along `axis`. `turn` is zero for one that is linear."""

    axis: int
    start: np.ndarray
    turn: np.ndarray
    centre: np.ndarray  # The mean direction, from which the sine and the cosine are measured.

    def holds(self, data: Observed) -> np.ndarray:
        """Whether each entry is an angle."""
        return self.turn[data.lines(self.axis)] > 0

    def components(self, data: Observed) -> list[Observed]:
        """The entries with sines, and with cosines. On this radius a small arc keeps its unit."""
        chosen = self.holds(data)
        line = data.lines(self.axis)[chosen]
        radius = self.turn[line] / (2 * np.pi)
        phase = (data.values[chosen] - self.centre[line]) / radius
        found = [data.replace(values=data.values.copy()) for _ in range(2)]
        found[0].values[chosen] = radius * np.sin(phase)
        found[1].values[chosen] = radius * np.cos(phase)
        return found

    def directions(self, sines: np.ndarray, cosines: np.ndarray, line: np.ndarray) -> np.ndarray:
        """The inverse of `components`. A linear variable has the same value in both."""
        turn = self.turn[line]
        angle = self.centre[line] + np.arctan2(sines, cosines) * turn / (2 * np.pi)
        wrapped = (angle - self.start[line]) % np.where(turn > 0, turn, 1) + self.start[line]
        return np.where(turn > 0, wrapped, sines)

    def of_tables(self, sines: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        """`directions` for whole tables."""
        return self.directions(sines, cosines, np.indices(sines.shape, sparse=True)[self.axis])


class Circular(Wrapper):
    """`model` was fitted to the sines of these `angles`, and answers for the other variables."""

    cosines: Model
    angles: Angles

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        line = (rows, cols)[self.angles.axis]
        return self.angles.directions(
            self.model.mean(rows, cols), self.cosines.mean(rows, cols), line
        )

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """By the delta method, up to that of a direction about which nothing is known."""
        found = np.array(self.model.std(rows, cols))
        turn = self.angles.turn[(rows, cols)[self.angles.axis]]
        chosen = turn > 0
        if chosen.any():
            at = rows[chosen], cols[chosen]
            sine = self.model.mean(*at)
            cosine = self.cosines.mean(*at)
            across = np.hypot(cosine * found[chosen], sine * self.cosines.std(*at))
            radians = across / (sine**2 + cosine**2 + 1e-30)
            found[chosen] = turn[chosen] * np.minimum(radians / (2 * np.pi), _UNIFORM)
        return found

    def fold_in(self, new: Observed) -> np.ndarray:
        if not self.angles.axis:
            return self.model.fold_in(new)  # A new row is a new variable, of an unknown kind.
        sines, cosines = self.angles.components(new)
        return self.angles.of_tables(self.model.fold_in(sines), self.cosines.fold_in(cosines))

    def dense(self) -> np.ndarray:
        return self.angles.of_tables(self.model.dense(), self.cosines.dense())

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return trivial_factors(self.dense())

    @property
    def faint(self) -> float:
        return 0.0


def _wraps(turns: np.ndarray, ordered: bool) -> bool:
    """Whether these shares of a turn, in their order, behave as if its two ends were one."""
    if len(np.unique(turns)) < 8:
        return False
    jumps = np.abs(np.diff(turns))
    if ordered and np.sum(jumps > 0.75) >= max(_WRAPS, 3 * int(np.sum(np.abs(jumps - 0.5) < 0.15))):
        return True
    # Or they crowd at both ends, and leave the middle nearly empty.
    low, high, middle = (np.mean(np.abs(turns - at) < 0.125) for at in (0, 1, 0.5))
    return bool(min(low, high) > max(middle, 0.1))


def find_angles(layout: Layout) -> Angles | None:
    """The variables that look like directions."""
    if layout.twins is not None or not layout.drawable:
        return None
    data, axis = layout.data, layout.variables
    line, place = data.lines(axis), data.lines(1 - axis)
    least, most = np.full((2, data.shape[axis]), [[np.inf], [-np.inf]], data.values.dtype)
    np.minimum.at(least, line, data.values)
    np.maximum.at(most, line, data.values)
    found = Angles(axis, *np.zeros((3, data.shape[axis])))
    for start, turn in _TURNS:
        ends = (least - start) / turn, (start + turn - most) / turn
        for k in np.flatnonzero((np.minimum(*ends) > -1e-6) & (np.maximum(*ends) < _NEAR)):
            own = np.flatnonzero(line == k)
            turns = (data.values[own[np.argsort(place[own])]] - start) / turn
            if _wraps(turns, layout.orders[1 - axis] is not None):
                found.start[k] = start
                found.turn[k] = turn
                mean = np.angle(np.exp(2j * np.pi * turns).sum())
                found.centre[k] = start + turn * mean / (2 * np.pi)
    return found if found.turn.any() else None
