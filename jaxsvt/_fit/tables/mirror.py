"""Square tables that are symmetric, such as distances, and those that may be."""

from typing import Any

import numpy as np

from jaxsvt._fit.tables.labels import same_labels
from jaxsvt._fit.tables.observed import Observed

# Mirrored entries agree if they differ by this share of the values' range. That allows rounding.
_AGREE = 1e-6
# So many pairs must agree that chance would bring it about this seldom.
_PAIRS, _CHANCE = 5, 1e-6
_SAMPLE = 10_000
# Fewer entries than this lie on one side of the diagonal too easily.
_TRIANGLE = 15


def _may_mirror(data: Observed, labels: tuple[Any, Any]) -> bool:
    m, n = data.shape
    return m == n < 2**31 and (labels[0] is None or labels[1] is None or same_labels(*labels))


def twins(data: Observed) -> np.ndarray:
    """For each entry of a square table, the index of its mirror image, or -1 if that is a gap."""
    rows, cols, n = data.rows.astype(np.int64), data.cols.astype(np.int64), data.shape[1]
    keys, wanted = rows * n + cols, cols * n + rows
    order = np.argsort(keys, kind="stable")
    found = order.take(np.searchsorted(keys, wanted, sorter=order), mode="clip")
    return np.where(keys[found] == wanted, found, -1)


def _agree(data: Observed) -> np.ndarray | None:
    """The values of the mirrored pairs, or None if one pair differs."""
    twin = twins(data)
    paired = (twin >= 0) & (data.rows < data.cols)
    values, limit = data.values[paired], _AGREE * data.values.max() - _AGREE * data.values.min()
    return values if np.all(np.abs(values - data.values[twin[paired]]) <= limit) else None


def is_symmetric(data: Observed, labels: tuple[Any, Any]) -> bool:
    """Whether every pair of known mirror images agrees, and there are too many for chance."""
    if data.weights is not None or not _may_mirror(data, labels):
        return False
    # A corner shows most tables to be asymmetric, and spares the sorting of all their entries.
    side = max(20, int(data.shape[0] * (_SAMPLE / len(data.values)) ** 0.5))
    corner = data.subset(np.flatnonzero((data.rows < side) & (data.cols < side)))
    if len(corner.values) and _agree(corner) is None:
        return False
    values = _agree(data)
    if values is None or len(values) < _PAIRS:
        return False
    counts = np.unique(data.values[:: 1 + len(data.values) // _SAMPLE], return_counts=True)[1]
    return bool(np.sum(np.square(counts / counts.sum())) ** len(values) < _CHANCE)


def implied(data: Observed) -> Observed:
    """The gaps of a symmetric table that follow from it: mirror images, and a constant diagonal."""
    lone = data.subset(twins(data) < 0)
    rows, cols, values = lone.cols, lone.rows, lone.values
    diagonal = data.subset(data.rows == data.cols)
    if len(diagonal.values) >= _PAIRS and np.ptp(diagonal.values) == 0:
        rest = np.setdiff1d(np.union1d(data.rows, data.cols), diagonal.rows)
        rows, cols = np.append(rows, rest), np.append(cols, rest)
        values = np.append(values, np.full(len(rest), diagonal.values[0]))
    return Observed(rows, cols, values, data.shape)


def triangle_concerns(data: Observed, labels: tuple[Any, Any]) -> list[str]:
    """A sentence if only one triangle is given. Nothing then shows whether it mirrors."""
    if not _may_mirror(data, labels):
        return []
    above, below = (
        int(np.count_nonzero(s)) for s in (data.rows < data.cols, data.rows > data.cols)
    )
    if min(above, below) or max(above, below) < _TRIANGLE:
        return []
    return [
        f"Only the {'upper' if above else 'lower'} triangle is given, and it is not taken as "
        "symmetric. If the table is, copy each entry to its mirror image first."
    ]
