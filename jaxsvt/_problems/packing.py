"""Pack a sparse pattern, on the host, into segments of equal length.

Each row is cut into segments of `WIDTH` slots and only its last segment is padded. However uneven
the rows are, the kernels see one rectangular array and the padding stays below `WIDTH` per row.
"""

from typing import Any, NamedTuple

import numpy as np

WIDTH = 16


class Segments(NamedTuple):
    """The pattern grouped by rows or by columns."""

    owner: Any  # (segments,): the row, or column, that a segment belongs to.
    other: Any  # (segments, WIDTH): the column, or row, of each slot.


class Packed(NamedTuple):
    by_row: Segments
    by_col: Segments
    mirror: Any  # For each slot of `by_col`, the slot of `by_row` with the same entry.
    source: Any  # For each slot of `by_row`, its entry's place in the order given; -1 if empty.


def _segment(starts: np.ndarray, other: np.ndarray) -> tuple[Segments, np.ndarray]:
    """Cut compressed rows into segments; also return which slots are filled."""
    lengths = np.diff(starts)
    pieces = -(-lengths // WIDTH)
    used = int(pieces.sum())
    # Rounding up lets the kernels split the segments evenly, and always leaves the last slot empty
    # for the other side's padding to point to.
    grain = 1 << max(0, used.bit_length() - 6)
    total = (used // grain + 1) * grain
    if total * WIDTH >= 2**31:
        raise ValueError(f"{len(other):,} entries are too many for one device: pass `mesh`.")
    owner = np.full(total, len(lengths) - 1, np.int32)
    owner[:used] = np.repeat(np.arange(len(lengths), dtype=np.int32), pieces)
    gaps = pieces * WIDTH - lengths
    gaps[-1] += (total - used) * WIDTH
    runs = np.column_stack([lengths, gaps]).ravel()
    filled = np.repeat(np.tile([True, False], len(lengths)), runs).reshape(total, WIDTH)
    return Segments(owner, _place(other, filled, 0)), filled


def _place(values: np.ndarray, filled: np.ndarray, fill: int) -> np.ndarray:
    # NumPy copies a mask's runs whole, which is several times as fast as a scatter.
    out = np.full(filled.size, fill, np.int32)
    out[filled.ravel()] = values
    return out.reshape(filled.shape)


def pack(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Packed:
    """Group the entries both ways, with SciPy's counting sorts. Refuses repeated positions."""
    from scipy import sparse  # JAX requires it, but it is slow to import.

    count = len(rows)
    order = np.arange(count + 1, dtype=np.int32)
    if (rows[1:] >= rows[:-1]).all():
        starts, other = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype)), cols
    else:
        # One entry per column, so that the conversion sorts by row and merges nothing.
        grouped = sparse.csc_array((cols, rows, order), shape=(shape[0], count)).tocsr()
        starts, other, order = grouped.indptr, grouped.data, grouped.indices
    by_row, filled = _segment(starts, other)
    source = _place(order[:count], filled, -1)

    slots = np.arange(filled.size, dtype=np.int32)[filled.ravel()]
    flipped = sparse.csr_array((slots, other, starts.astype(np.int32)), shape=shape).tocsc()
    if not flipped.has_canonical_format:
        column = np.repeat(np.arange(shape[1]), np.diff(flipped.indptr))
        first = np.argmax((np.diff(flipped.indices) == 0) & (np.diff(column) == 0))
        raise ValueError(
            f"`rows` and `cols` give the position ({flipped.indices[first]}, {column[first]}) "
            "more than once. Combine duplicates first, for example by their mean."
        )
    by_col, filled = _segment(flipped.indptr, flipped.indices)
    return Packed(by_row, by_col, _place(flipped.data, filled, source.size - 1), source)
