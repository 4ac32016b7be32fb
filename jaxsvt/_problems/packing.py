"""Pack a sparse pattern into segments of equal length, on the host or under a trace.

Each row is cut into segments of `WIDTH` slots and only its last segment is padded. However uneven
the rows are, the kernels see one rectangular array. Its length is the most that any pattern of this
size can need, so that all such patterns share their compiled programs.

An entry that has no place in the matrix keeps a slot, whose column is `EMPTY`. That is one whose
position is out of range, or is taken by another: by the first that is `used`, or else the first.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.programs import jit

WIDTH = 16
EMPTY = 2**31 - 1  # The index of nothing.


class Segments(NamedTuple):
    owner: Any  # (segments,): the row that a segment belongs to, in rising order.
    other: Any  # (segments, WIDTH): the column of each slot.


class Slots(NamedTuple):
    segments: Segments
    source: Any  # For each slot, its entry's place in the order given; -1 if it has none.


def most_segments(count: int, rows: int) -> int:
    total = (count + (WIDTH - 1) * min(rows, count)) // WIDTH
    if total * WIDTH >= EMPTY:
        raise ValueError(f"{count:,} entries are too many for one device: pass `mesh`.")
    return total


def resized(array: Array, length: int, fill: int, devices: int) -> Array:
    """An array over segments, with those at the end of each device's share added or dropped."""
    shares = array.reshape(devices, -1, *array.shape[1:])
    widths = [(0, 0, 0)] * shares.ndim
    widths[1] = 0, length // devices - shares.shape[1], 0
    return lax.collapse(lax.pad(shares, jnp.array(fill, array.dtype), widths), 0, 2)


def _repeats(rows: np.ndarray, cols: np.ndarray, used: np.ndarray | None) -> np.ndarray:
    """The entries whose position is taken."""
    order = np.lexsort((cols, rows) if used is None else (~used, cols, rows))
    return order[1:][(np.diff(rows[order]) == 0) & (np.diff(cols[order]) == 0)]


def pack(
    rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int], used: np.ndarray | None = None
) -> Slots:
    """With SciPy's counting sorts. The rows are in range; a column may be `EMPTY`."""
    from scipy import sparse  # JAX requires it, but it is slow to import.

    (m, n), count = shape, len(rows)
    order = np.arange(count + 1, dtype=np.int32)
    if (rows[1:] >= rows[:-1]).all():
        starts, other = np.searchsorted(rows, np.arange(m + 1, dtype=rows.dtype)), cols
    else:
        # One entry per column, so that the conversion sorts by row and merges nothing.
        grouped = sparse.csc_array((cols, rows, order), shape=(m, count)).tocsr()
        starts, other, order = grouped.indptr, grouped.data, grouped.indices
    pattern = sparse.csr_array((np.ones(count, bool), np.minimum(other, n), starts), (m, n + 1))
    if not (pattern.has_canonical_format or pattern.tocsc().has_canonical_format):
        cols = cols.copy()
        cols[_repeats(rows, cols, used)] = EMPTY
        other = cols[order[:count]]

    lengths, total = np.diff(starts), most_segments(count, m)
    pieces = -(-lengths // WIDTH)
    spare = total - int(pieces.sum())
    owner = np.repeat(np.append(np.arange(m), EMPTY).astype(np.int32), np.append(pieces, [spare]))
    gaps = pieces * WIDTH - lengths
    gaps[-1] += spare * WIDTH
    filled = np.repeat(np.tile([True, False], m), np.column_stack([lengths, gaps]).ravel())

    def place(values: np.ndarray, fill: int) -> np.ndarray:
        # NumPy copies a mask's runs whole, which is several times as fast as a scatter.
        out = np.full(filled.size, fill, np.int32)
        out[filled] = values
        return out.reshape(total, WIDTH)

    return Slots(Segments(owner, place(other, EMPTY)), place(order[:count], -1))


@functools.partial(jit, static_argnames="m")
def pack_traced(rows: Array, cols: Array, m: int, used: Array) -> Slots:
    """The same arrays as from `pack`, by two sorts."""
    count, total = len(rows), most_segments(len(rows), m)
    given = jnp.arange(count, dtype=jnp.int32)
    i, j, _, order = lax.sort((rows, cols, ~used, given), num_keys=3)
    taken = jnp.pad((i[1:] == i[:-1]) & (j[1:] == j[:-1]), (1, 0))
    cols = cols.at[order].set(jnp.where(taken, EMPTY, j), unique_indices=True)

    rows, cols, order = lax.sort((rows, cols, given), num_keys=1)
    lengths = jnp.zeros_like(rows, shape=m).at[rows].add(1, indices_are_sorted=True)
    gaps = -lengths % WIDTH
    slots = given + (jnp.cumsum(gaps, dtype=jnp.int32) - gaps)[rows]

    def place(values: Array, fill: int) -> Array:
        out = jnp.full_like(values, fill, shape=total * WIDTH)
        return out.at[slots].set(values, unique_indices=True).reshape(total, WIDTH)

    return Slots(Segments(place(rows, EMPTY)[:, 0], place(cols, EMPTY)), place(order, -1))
