"""A table's cells in an array with more axes, and the unfoldings of that."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import SIDES
from jaxsvt._fit.tables.cube import Cube
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.timeline import Timeline
from jaxsvt._fit.tools.order import order_along

_SPARSEST = 3  # A grid may have this many cells for each of the table's.
_OFF_GRID = 0.15  # Steps by which a time may miss its place on an even grid, as months do.
_RUNS = 0.1  # The correlation of neighbours in the mask from which gaps count as runs.


class Grid(NamedTuple):
    """First come the axes of the table's rows, then those of its columns."""

    rows: np.ndarray  # (axes, m): each row's index along those.
    cols: np.ndarray  # (axes, n)
    names: tuple[str, ...]
    time: int | None = None  # The axis of a table's own times. A cube may have any.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(index.max()) + 1 for index in (*self.rows, *self.cols))

    @property
    def is_tensor(self) -> bool:
        return sum(size > 1 for size in self.shape) > 2

    def cells(self, rows: np.ndarray, cols: np.ndarray) -> list[np.ndarray]:
        return [*self.rows[:, rows], *self.cols[:, cols]]

    def views(self, data: Observed) -> Iterator["View"]:
        """The unfoldings that may show more than the table does."""
        axes = range(len(self.shape))
        if self.time is not None:
            yield (view := View.of_axis(self, self.time))
            if len(axes) > 2:
                yield View(self, (*view.order[1:], self.time))
            return
        # Ordered axes run fastest, so that neighbours along them stay neighbours.
        ordered = [order_along(View.of_axis(self, a).of(data), 0) is not None for a in axes]
        for axis in (a for a in axes if self.shape[a] > 1):
            order = axis, *sorted((a for a in axes if a != axis), key=ordered.__getitem__)
            if order != tuple(axes):
                yield View(self, order)

    def along_gaps(self, data: Observed) -> "View | None":
        """The unfolding in which runs of gaps lie along the rows, if the table is not that."""
        gaps = np.zeros(self.shape, bool)
        gaps[*self.cells(*np.nonzero(np.isnan(data.dense())))] = True
        share, runs = gaps.mean(), np.zeros(gaps.ndim)
        for axis in np.flatnonzero(np.array(self.shape) > 1) if 0 < share < 1 else ():
            runs[axis] = 1 - np.diff(gaps, axis=axis).mean() / (2 * share * (1 - share))
        along = int(runs.argmax()) if self.time is None else self.time
        if runs[along] <= _RUNS or along == gaps.ndim - 1:
            return None
        return View(self, (*View.of_axis(self, along).order[1:], along))


class View(NamedTuple):
    """The `grid`'s axis `order[0]` against the others, of which the last runs fastest."""

    grid: Grid
    order: tuple[int, ...]

    @classmethod
    def of_axis(cls, grid: Grid, axis: int) -> "View":
        return cls(grid, (axis, *(other for other in range(len(grid.shape)) if other != axis)))

    def at(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index, shape, (first, *rest) = self.grid.cells(rows, cols), self.grid.shape, self.order
        flat = np.ravel_multi_index([index[a] for a in rest], [shape[a] for a in rest])
        return index[first], np.asarray(flat)

    def of(self, data: Observed) -> Observed:
        """The entries keep their order, so that the same folds serve."""
        count = self.grid.shape[self.order[0]]
        shape = count, math.prod(self.grid.shape) // count
        return Observed(*self.at(data.rows, data.cols), data.values, shape)


def _steps(times: np.ndarray) -> np.ndarray | None:
    """Each time's place on an even grid, if they lie on one."""
    distinct, which = np.unique(times, return_inverse=True)
    if len(distinct) < 2 or np.isnan(distinct[-1]):
        return None
    # The usual step is a safer measure than the least: February is short by a tenth.
    steps = np.diff(distinct)
    steps = steps / np.median(steps[steps < 1.5 * steps.min()])
    even = np.abs(steps - steps.round()).max() <= _OFF_GRID and steps.sum() < _SPARSEST * len(
        distinct
    )
    return np.append(0, steps.round().cumsum()).astype(np.intp)[which] if even else None


def grid_of_times(timeline: Timeline, axis: int, shape: tuple[int, int]) -> Grid | None:
    """The lines along `axis` by time, with the missing times put in, and in a panel by unit."""
    steps, units = _steps(timeline.times), timeline.units
    if units is not None and (units.min() < 0 or np.isnan(timeline.times).any()):
        return None
    if units is not None and steps is None:
        steps = np.unique(timeline.times, return_inverse=True)[1]
    if steps is None:
        return None
    if (repeats := timeline.repeats()).any():
        if units is None:
            return None
        # A cell holds one entry, so the repeated lines of a time go to spare units.
        index = np.flatnonzero(repeats)
        index = index[np.argsort(steps[index], kind="stable")]
        earlier = np.arange(len(index)) - np.searchsorted(steps[index], steps[index])
        units = units.copy()
        units[index] = units.max() + 1 + earlier
    own = np.array([steps] if units is None else [steps, units])
    if np.prod(own.max(axis=1) + 1.0) > _SPARSEST * len(steps):
        return None
    other, names = np.arange(shape[1 - axis])[None], ("time", "unit")[: len(own)]
    if axis:
        return Grid(other, own, (SIDES[0], *names), 1)
    return Grid(own, other, (*names, SIDES[1]), 0)


def grid_of_cube(cube: Cube, rows: np.ndarray, cols: np.ndarray) -> Grid:
    """For a table with these lines of the cube's own. An axis of dates is put in their order."""
    index = [rows, *np.unravel_index(cols, cube.shape[1:])]
    for axis, timeline in enumerate(cube.timelines):
        if timeline and timeline.dated:
            index[axis] = np.argsort(timeline.order())[index[axis]]
    return Grid(np.array(index[:1]), np.array(index[1:]), cube.names)
