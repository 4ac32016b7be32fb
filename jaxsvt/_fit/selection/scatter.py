"""Single entries to hold out, at random."""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout

# With fewer entries than this, none can be spared and a few would tell nothing.
FEWEST = 12
_FEWEST_ORDERED = 3  # Neighbours in time predict one another, however few they are.
# Scattered entries that give an error estimate good to a few percent; those that show the error of
# one variable; and the most that are worth their fits.
_ENOUGH, _EACH, _AMPLE = 1500, 40, 4000
# The most entries in a fold.
LARGEST = 20_000


def scatter(data: Observed, wanted: int = _ENOUGH) -> list[np.ndarray]:
    """Up to six disjoint sets of entries to hold out, as many as it takes to have `wanted`.

    A hash of the position decides, so that the order of the entries does not matter.
    """
    count = len(data.values)
    if count < FEWEST:
        return []
    size = min(max(count // 12, min(-(-count // 8), 200)), LARGEST)
    number = min(6, -(-wanted // size), (count - 1) // size)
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


def _leave_one_out(layout: Layout) -> list[np.ndarray]:
    """Each entry of a short series. Its ends test a forecast, so count only if one is needed."""
    axis = 0 if layout.orders[0] else 1
    place = layout.data.lines(axis)
    inner = (place > 0) & (place < layout.data.shape[axis] - 1)
    complete_ends = np.sum(~inner) == 2 * layout.data.shape[1 - axis]
    index = np.flatnonzero(inner) if complete_ends and inner.any() else np.arange(len(place))
    return list(index[:, None])


def scattered_folds(layout: Layout) -> list[np.ndarray]:
    """Those of `scatter`, from the variables that have gaps. A pair of mirror images is one entry.

    A complete variable, such as a date, is never filled, and its errors would only mislead.
    """
    data, axis = layout.data, layout.variables
    if _FEWEST_ORDERED <= len(data.values) < FEWEST and any(layout.orders):
        return with_twins(layout, _leave_one_out(layout))
    gapped = data.counts(axis) < data.shape[1 - axis]
    wanted = int(np.clip(_EACH * gapped.sum(), _ENOUGH, _AMPLE))
    usable = gapped[data.lines(axis)] if layout.twins is None else data.rows < data.cols
    if usable.all() or usable.sum() < FEWEST:
        return with_twins(layout, scatter(data, wanted))
    index = np.flatnonzero(usable)
    return with_twins(layout, [index[fold] for fold in scatter(data.subset(index), wanted)])


def with_twins(layout: Layout, folds: list[np.ndarray]) -> list[np.ndarray]:
    """An entry whose mirror image stayed would not be held out at all."""
    return folds if layout.twins is None else [np.union1d(f, layout.twins[f]) for f in folds]
