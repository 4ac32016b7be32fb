"""One set of entries, laid out as the problems that models are fitted to."""

import copy
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxsvt._fit.models.factors.backend import HostProblem
from jaxsvt._fit.models.order import Order, order_along
from jaxsvt._fit.models.padding import padded_entries, padded_pattern, padded_shape
from jaxsvt._fit.models.units import Units, plausible_units
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._problems import masked

# From this observed share upwards, dense products beat the sparse kernels.
_DENSE = 0.04
# Up to this many entries and cells, NumPy finishes a fit before JAX has compiled it.
_SMALL = 20_000, 2**16
_MOST_CELLS = 2**24


class Layout:
    """Lays out one pattern, packed at most once, with any units and any entries left out."""

    def __init__(self, data: Observed, twins: np.ndarray | None = None) -> None:
        self.data = data
        self.twins = twins  # In a symmetric table, the mirror image of each entry.
        self.dtype = jax.dtypes.canonicalize_dtype(data.values.dtype)
        self._pattern = cache(partial(padded_pattern, data))
        self.small = len(data.values) <= _SMALL[0] and data.shape[0] * data.shape[1] <= _SMALL[1]

    def reweighed(self, weights: np.ndarray) -> "Layout":
        """The same pattern, not packed again, with other weights."""
        other = copy.copy(self)
        other.data = self.data.replace(weights=weights.astype(self.dtype))
        return other

    @cached_property
    def units(self) -> list[Units]:
        """Those worth a trial. The last are the finest."""
        return plausible_units(self.data)

    @property
    def drawable(self) -> bool:
        """Whether the table is full and small enough to look at its gaps one by one."""
        cells = self.data.shape[0] * self.data.shape[1]
        return cells <= _MOST_CELLS and len(self.data.values) >= _DENSE * cells

    @cached_property
    def orders(self) -> tuple[Order | None, Order | None]:
        """The order of the rows and that of the columns, where they have one."""
        if not self.drawable:
            return None, None
        return order_along(self.data, 0), order_along(self.data, 1)

    def problem(self, values: np.ndarray, without: np.ndarray | None = None) -> Any:
        """The problem with these values, padded. Entries left out get no weight."""
        rows, cols = self.data.rows, self.data.cols
        shape, weights = self.data.shape, self.data.weights
        values = values.astype(self.dtype, copy=False)
        if without is not None:
            weights = np.ones(len(rows), bool) if weights is None else weights.copy()
            weights[without] = 0
        if len(rows) < _DENSE * shape[0] * shape[1]:
            return padded_entries(self._pattern(), values, weights)
        shape = padded_shape(shape)
        index = rows.astype(np.intp) * shape[1] + cols
        table = np.zeros(shape, self.dtype)
        mask = np.zeros(shape, bool if weights is None else weights.dtype)
        table.ravel()[index] = values
        mask.ravel()[index] = True if weights is None else weights
        return masked(table, mask)

    def for_sweeps(self, values: np.ndarray, without: np.ndarray | None = None) -> Any:
        """Like `problem`, but in NumPy, in float64 and with no padding if it is small."""
        if not self.small:
            return self.problem(values, without)
        rows, cols = self.data.rows, self.data.cols
        shape, weights = self.data.shape, self.data.weights
        b, root = np.zeros((2, *shape))
        root[rows, cols] = 1 if weights is None else np.sqrt(weights)
        if without is not None:
            root[rows[without], cols[without]] = 0
        b[rows, cols] = values
        return HostProblem(root * b, root)

    def counts(self, without: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The number of entries in each row and in each column."""
        pairs = zip((self.data.rows, self.data.cols), self.data.shape, strict=True)
        gone = slice(0) if without is None else without
        return tuple(
            np.bincount(index, minlength=size) - np.bincount(index[gone], minlength=size)
            for index, size in pairs
        )
