"""One set of entries, laid out as the problems that models are fitted to."""

import copy
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxsvt._fit.tables.mirror import twins
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.host import HostEntries, HostTable
from jaxsvt._fit.tools.order import Orders, order_along
from jaxsvt._fit.tools.padding import padded_entries, padded_pattern, padded_shape
from jaxsvt._fit.tools.units import Units, by_line, plausible_units
from jaxsvt._problems import masked

# From this observed share upwards, dense products beat the sparse kernels.
_DENSE = 0.04
# Up to this many entries and cells, a fit takes so little time that it can be thorough.
_SMALL = 20_000, 2**16
# NumPy keeps up with compiled sweeps on a CPU: up to this many cells of a dense table, or entries
# of a sparse one, and on a dense table of any length with a side this short.
_HOST_CELLS, _HOST_ENTRIES, _HOST_SIDE = 2**22, 2**18, 64
_LONG = 4  # Times the shorter side.
_MOST_CELLS = 2**24  # A few tables of this size fit in any memory.


def _compressed(data: Observed) -> tuple[Any, np.ndarray, np.ndarray]:
    """The entries' numbers as a SciPy array by the longer side, and their rows and columns."""
    from scipy import sparse  # JAX requires it, but it is slow to import.

    kind = sparse.csr_array if data.shape[0] >= data.shape[1] else sparse.csc_array
    pattern = kind((np.arange(len(data.values)), (data.rows, data.cols)), data.shape)
    return pattern, data.rows[pattern.data], data.cols[pattern.data]


class Layout:
    """Lays out one pattern, packed at most once, with any units and any entries left out."""

    def __init__(
        self, data: Observed, twins: np.ndarray | None = None, orders: Orders | None = None
    ) -> None:
        self.data, self._orders = data, orders
        self.twins = twins  # In a symmetric table, the mirror image of each entry.
        self.dtype = jax.dtypes.canonicalize_dtype(data.values.dtype)
        self._pattern = cache(partial(padded_pattern, data))
        self._compressed = cache(partial(_compressed, data))
        self.small = len(data.values) <= _SMALL[0] and data.shape[0] * data.shape[1] <= _SMALL[1]
        self.precise = self.small  # Whether to sweep in float64, which NumPy alone always has.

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
    def dense(self) -> bool:
        return len(self.data.values) >= _DENSE * self.data.shape[0] * self.data.shape[1]

    @property
    def variables(self) -> int:
        """The axis whose lines are variables: those with units of their own, or else the fewer."""
        # The rows of a tall table often differ in size, and are still its samples.
        long = max(self.data.shape) > _LONG * min(self.data.shape)
        axis = self.units[0 if long else -1].axis
        return 1 - self.data.long_axis if axis is None else axis

    @cached_property
    def variable_units(self) -> Units:
        return by_line(self.data, self.variables)

    @property
    def holdable(self) -> bool:
        """Whether memory can hold every cell, gaps included."""
        return self.dense or self.data.cells <= _MOST_CELLS

    @property
    def drawable(self) -> bool:
        """Whether the gaps can be looked at one by one. In a vast table they are all alike."""
        return self.data.cells <= (_MOST_CELLS if self.dense else _MOST_CELLS // 8)

    @property
    def on_host(self) -> bool:
        """Whether sweeps run in NumPy, so that they compile nothing and start no backend."""
        (m, n), count = self.data.shape, len(self.data.values)
        dense = m * n <= _HOST_CELLS or min(m, n) <= _HOST_SIDE
        return self.precise or (dense if self.dense else count <= _HOST_ENTRIES)

    @cached_property
    def orders(self) -> Orders:
        """The order of the rows and that of the columns, where they have one."""
        return self._orders or (order_along(self.data, 0), order_along(self.data, 1))

    def without(self, left_out: np.ndarray) -> "Layout":
        """The table less the entries of this mask, which holds mirror images in pairs."""
        if not left_out.any():
            return self
        rest = self.data.subset(~left_out)
        return Layout(rest, None if self.twins is None else twins(rest), self.orders)

    def problem(self, values: np.ndarray, without: np.ndarray | None = None) -> Any:
        """The problem with these values, padded. Entries left out get no weight."""
        rows, cols = self.data.rows, self.data.cols
        shape, weights = self.data.shape, self.data.weights
        values = values.astype(self.dtype, copy=False)
        if without is not None:
            weights = np.ones(len(rows), bool) if weights is None else weights.copy()
            weights[without] = 0
        if not self.dense:
            return padded_entries(self._pattern(), values, weights)
        shape = padded_shape(shape)
        index = rows.astype(np.intp) * shape[1] + cols
        table = np.zeros(shape, self.dtype)
        mask = np.zeros(shape, bool if weights is None else weights.dtype)
        table.ravel()[index] = values
        mask.ravel()[index] = True if weights is None else weights
        return masked(table, mask)

    def for_sweeps(self, values: np.ndarray, without: np.ndarray | None = None) -> Any:
        """Like `problem`, but in NumPy and with no padding if the table is `on_host`."""
        if not self.on_host:
            return self.problem(values, without)
        data, dtype = self.data, np.float64 if self.precise else self.dtype
        weighted = data.weights is not None
        root = (
            np.ones(len(values), dtype)
            if data.weights is None
            else np.sqrt(data.weights, dtype=dtype)
        )
        if without is not None:
            root[without] = 0
        with np.errstate(over="ignore"):
            b = (root * values).astype(dtype, copy=False)
        cells = data.shape[0] * data.shape[1]
        # Two whole tables would take far more memory than the entries of a huge, thin one.
        if not self.dense or cells > max(_MOST_CELLS, 4 * len(values)):
            pattern, *at = self._compressed()
            return HostEntries(
                b[pattern.data], root[pattern.data], data.shape, weighted, pattern, *at
            )
        tables, index = np.zeros((2, *data.shape), dtype), data.positions()
        tables[0].ravel()[index], tables[1].ravel()[index] = b, root
        return HostTable(tables[0], tables[1], data.shape, weighted)

    def counts(self, without: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The number of entries in each row and in each column."""
        pairs = zip((self.data.rows, self.data.cols), self.data.shape, strict=True)
        gone = slice(0) if without is None else without
        return tuple(
            np.bincount(index, minlength=size) - np.bincount(index[gone], minlength=size)
            for index, size in pairs
        )
