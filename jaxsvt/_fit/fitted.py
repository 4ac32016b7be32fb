"""A table with its models, asked by the table's positions."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxsvt._base.memory import check_fits
from jaxsvt._fit.categories.columns import Categories
from jaxsvt._fit.context import Context
from jaxsvt._fit.draws.errors import column_errors
from jaxsvt._fit.draws.sampler import sampler_of
from jaxsvt._fit.models.average import average
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.outliers.detector import Detector
from jaxsvt._fit.tables.bounds import Bounds, clip
from jaxsvt._fit.tables.compact import Axis, squeeze
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.table import Table


class Fitted(Record):
    """The columns are those that hold numbers, unless said otherwise. One past the end is new."""

    table: Table
    model: Model
    axes: tuple[Axis, Axis]  # From the table's lines to the model's.
    bounds: Bounds
    dtype: np.dtype  # That of `x`, where JAX allows it.
    # The table's entries that the model did not see, the worst first.
    outliers: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    detector: Detector | None = None
    categories: Categories | None = None

    @property
    def data(self) -> Observed:
        """The entries that the model saw, at its positions."""
        return squeeze(self.table.observed.without(self.outliers), *self.axes)

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return clip(self._query(0, rows, cols), self.bounds, cols)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._query(1, rows, cols)

    def _query(self, moment: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        i, j = np.broadcast_arrays(
            *(
                np.where(index < axis.size, axis.inward(np.minimum(index, axis.size - 1)), -1)
                for index, axis in zip((rows, cols), self.axes, strict=True)
            )
        )
        found, new = np.zeros(i.shape), (i < 0) | (j < 0)
        if not new.all():
            found[~new] = (self.model.mean, self.model.std)[moment](i[~new], j[~new])
        if new.any():
            found[new] = average(self.model, self.data, i[new], j[new])[moment]
        return found

    def fill(self, make: Callable[[], np.ndarray]) -> np.ndarray:
        """A whole table of the model's, at the table's positions and within the bounds."""
        down, across = self.axes
        check_fits((down.size, across.size), 8, "Ask `.predict(rows, cols)` for what you need.")
        if not across.size:
            return np.zeros((down.size, 0))
        return clip(across.outward(down.outward(make(), 0), 1), self.bounds, slice(across.size))

    @cached_property
    def drawer(self) -> Callable[[np.random.Generator], Any]:
        """Draws one container. What all draws share is worked out once."""
        table, (down, across) = self.table, self.axes
        check_fits(
            (down.size, max(across.size, 1)), 96, "Ask `.std(rows, cols)` for what you need."
        )
        if across.size and not len(table.observed.values):
            raise ValueError("Draws need observed entries, and a `linear` problem has none.")
        sampler: Any = None
        if across.size:
            data = self.data
            sampler = sampler_of(self.model, data, Context.of(table, self.axes).columns(data))

        def draw(rng: np.random.Generator) -> Any:
            numbers, codes = self.fill(lambda: sampler(rng)), None
            for lines, axis in zip((numbers, numbers.T), self.axes, strict=True):
                if axis.used is not None:
                    # The model has one line for all empty ones, so each copies a random other.
                    empty = np.setdiff1d(np.arange(axis.size), axis.used)
                    lines[empty] = lines[rng.choice(axis.used, len(empty))]
            numbers = clip(numbers, self.bounds, slice(across.size))
            if self.categories:
                known = self.categories.table.observed
                numbers[known.rows, known.cols] = known.values
                codes = self.categories.draw(numbers, rng)
            return table.fill(numbers, codes)

        return draw

    def errors(self) -> np.ndarray:
        """For every column, whatever it holds. NaN for one whose gaps are not filled."""
        table, across = self.table, self.axes[1]
        check_fits((across.size,), 64, "Ask `.std(rows, cols)` for what you need.")
        found: Any = np.zeros(0)
        if across.size:
            found = across.outward(column_errors(self.model, self.data), 0)
            found[table.observed.counts(1) == table.observed.shape[0]] = 0
        if table.mixed:
            found, numbers = np.zeros(table.width), found
            found[table.mixed.numbers], found[list(table.mixed.unfilled)] = numbers, np.nan
            for j, share in self.categories.errors.items() if self.categories else ():
                found[j] = share
        return found
