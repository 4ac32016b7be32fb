"""Single entries to hold out, at random."""

import numpy as np

from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.tables.observed import Observed

# With fewer entries than this, none can be spared and a few would tell nothing.
FEWEST = 30
# Scattered entries that give an error estimate good to a few percent.
_ENOUGH = 1500
# If one side is this many times the other, each line of the short one is a variable of its own.
LONG = 10


def scatter(data: Observed, wanted: int = _ENOUGH) -> list[np.ndarray]:
    """Up to five disjoint sets of entries to hold out, as many as it takes to have `wanted`.

    A hash of the position decides, so that the order of the entries does not matter. Asking for
    more leaves the first sets as they are.
    """
    count = len(data.values)
    if count < FEWEST:
        return []
    size = min(max(count // 12, min(count // 10, 200)), 20_000)
    number = min(5, -(-wanted // size))
    short, long = (
        (data.rows, data.cols) if data.shape[0] <= data.shape[1] else (data.cols, data.rows)
    )
    key = short.astype(np.uint32) * np.uint32(0x9E3779B1)
    key += long.astype(np.uint32) * np.uint32(0x7FEB352D) + np.uint32(1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        key ^= key >> 15
        key *= np.uint32(multiplier)
    chosen = np.flatnonzero(key <= np.partition(key, size * number)[size * number])
    chosen = chosen[np.argsort(key[chosen], kind="stable")[: size * number]]
    return np.split(chosen, number)


def _among_gaps(data: Observed) -> np.ndarray | None:
    """In a long table, the entries of the variables that have gaps, unless that is all or too few.

    A complete one, such as a date, is never filled, and its errors would only mislead.
    """
    (n, m), lines = sorted(data.shape), data.lines(1 - data.long_axis)
    if m < LONG * n or (gapped := np.bincount(lines, minlength=n) < m).all():
        return None
    index = np.flatnonzero(gapped[lines])
    return index if len(index) >= _ENOUGH else None


def scattered_folds(layout: Layout, wanted: int = _ENOUGH) -> list[np.ndarray]:
    """Those of `scatter`. A pair of mirror images is one entry."""
    data = layout.data
    if layout.twins is None:
        if (index := _among_gaps(data)) is None:
            return scatter(data, wanted)
        return [index[fold] for fold in scatter(data.subset(index), wanted)]
    upper = np.flatnonzero(data.rows <= data.cols)
    return with_twins(layout, [upper[fold] for fold in scatter(data.subset(upper), wanted)])


def with_twins(layout: Layout, folds: list[np.ndarray]) -> list[np.ndarray]:
    """An entry whose mirror image stayed would not be held out at all."""
    return folds if layout.twins is None else [np.union1d(f, layout.twins[f]) for f in folds]
