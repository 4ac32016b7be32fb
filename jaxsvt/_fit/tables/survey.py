"""What the pattern of known entries can support, and the words for where it falls short."""

from math import gcd
from typing import Any, NamedTuple

import numpy as np

from jaxsvt._fit.tables.labels import describe
from jaxsvt._fit.tables.observed import Observed

# Edges per node. In a random graph the first sample joins most nodes and the second all, and
# only edges between groups reach SciPy, where an edge costs ten times what a look-up does.
_SAMPLES = (2, 12)
_CHUNK = 1 << 22
_NAMED = 5


class Survey(NamedTuple):
    """The graph whose nodes are the rows and columns and whose edges are the known entries.

    Attributes:
        shape: `(m, n)` of the table.
        entries: The number of known entries.
        used: The rising positions of the rows, and of the columns, that hold an entry.
        leaders: The first column of each connected group, rising.
    """

    shape: tuple[int, int]
    entries: int
    used: tuple[np.ndarray, np.ndarray]
    leaders: np.ndarray


def survey(observed: Observed) -> Survey:
    """Find empty lines and groups, in time and memory of the order of the entries."""
    row_ids, rows = _nodes(observed.rows, observed.shape[0])
    col_ids, cols = _nodes(observed.cols, observed.shape[1])
    m, n = len(row_ids), len(col_ids)
    group = _groups(rows, cols, m, n)
    used = np.bincount(group)[group] > 1
    col_ids = col_ids[used[m:]]
    _, first = np.unique(group[m:][used[m:]], return_index=True)
    return Survey(observed.shape, len(rows), (row_ids[used[:m]], col_ids), np.sort(col_ids[first]))


def _nodes(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the lines of an axis; only those in use, if it is longer than the entries are many."""
    if size <= len(positions):
        return np.arange(size), positions
    return np.unique(positions, return_inverse=True)


def _groups(rows: np.ndarray, cols: np.ndarray, m: int, n: int) -> np.ndarray:
    """The connected group of each of the m + n nodes, from ever larger samples of the edges."""
    from scipy.sparse import coo_array, csgraph  # JAX requires it, but it is slow to import.

    count, group = m + n, np.arange(m + n, dtype=np.int32)
    strides = {_stride(len(rows), per_line, m, n) for per_line in _SAMPLES}
    for stride in sorted(strides | {1}, reverse=True):
        for start in range(0, len(rows), _CHUNK * stride):
            part = slice(start, start + _CHUNK * stride, stride)
            left, right = group[:m].take(rows[part]), group[m:].take(cols[part])
            bridges = np.flatnonzero(left != right)
            edges = np.ones(len(bridges)), (left[bridges], right[bridges])
            graph = coo_array(edges, shape=(count, count))
            count, merged = csgraph.connected_components(graph, directed=False)
            group = merged[group]
            if count == 1:
                return group
    return group


def _stride(entries: int, per_line: int, m: int, n: int) -> int:
    stride = max(1, entries // (per_line * (m + n)))
    # On a nearly full table, a stride that shares a factor with a side would skip whole lines.
    while gcd(stride, m * n) > 1:
        stride += 1
    return stride


def empty_lines(graph: Survey, labels: tuple[Any, Any], placed: tuple[bool, bool]) -> list[str]:
    """A sentence on the empty rows, and one on the columns, unless those are `placed` otherwise."""
    sides = zip(graph.used, graph.shape, labels, ("row", "column"), placed, strict=True)
    return [
        _empty_lines(used, size, names, noun)
        for used, size, names, noun, known in sides
        if len(used) < size and not known
    ]


def pattern_concerns(graph: Survey, labels: tuple[Any, Any], rank: int, chosen: bool) -> list[str]:
    """One sentence for each reason to doubt a fit of this rank, `chosen` from the data or given."""
    found = []
    if len(graph.leaders) > 1:
        first, second = (describe(labels[1], column) for column in graph.leaders[:2])
        found.append(
            f"The pattern is disconnected: it falls into {len(graph.leaders):,} groups that "
            f"share no row or column (columns {first} and {second} are in different ones), "
            "so the data say nothing about the entries between groups."
        )
    m, n = (len(used) for used in graph.used)
    rank = min(max(rank, 1), m, n)
    unknowns = rank * (m + n - rank)
    if graph.entries < _enough(unknowns, m, n, chosen):
        found.append(
            f"The answer is poorly determined: {graph.entries:,} entries are too few for a "
            f"{m:,} x {n:,} table, where rank {rank} has {unknowns:,} degrees of freedom."
        )
    return found


def _enough(unknowns: int, m: int, n: int, chosen: bool) -> float:
    """The fewest entries that pass without a warning."""
    if not chosen:
        return unknowns
    # A learned fit shrinks its weak components nearly to zero, so they cost few entries. But
    # on too thin a pattern it finds no component at all, which is no evidence that there is none.
    return max(unknowns / 5, min(2 * (m + n), m * n / 4))


def _empty_lines(used: np.ndarray, size: int, labels: Any, noun: str) -> str:
    count = size - len(used)
    # The first empty lines are among the first len(used) + _NAMED, however long the axis is.
    first = np.setdiff1d(np.arange(min(size, len(used) + _NAMED)), used, assume_unique=True)
    names = ", ".join(describe(labels, position) for position in first[:_NAMED])
    if count == 1:
        return f"Nothing is observed in {noun} {names}: the empty {noun} gets fallback values."
    more = f" and {count - _NAMED:,} more" if count > _NAMED else ""
    return f"Nothing is observed in {noun}s {names}{more}: the empty {noun}s get fallback values."
