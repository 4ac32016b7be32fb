"""Which entries to hold out."""

import numpy as np

from jaxsvt._fit.tables.observed import Observed

# With fewer entries than this, none can be spared and a few would tell nothing.
_FEWEST = 30
# Held-out entries that give an error estimate good to a few percent.
_ENOUGH = 1500


def folds(data: Observed, wanted: int = _ENOUGH) -> list[np.ndarray]:
    """Up to five disjoint sets of entries to hold out, as many as it takes to have `wanted`.

    A hash of the position decides, so that the order of the entries does not matter. Asking for
    more leaves the first sets as they are.
    """
    count = len(data.values)
    if count < _FEWEST:
        return []
    size = min(max(count // 12, min(count // 10, 200)), 20_000)
    number = min(5, -(-wanted // size))
    key = data.rows.astype(np.uint32) * np.uint32(0x9E3779B1)
    key += data.cols.astype(np.uint32) * np.uint32(0x7FEB352D) + np.uint32(1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        key ^= key >> 15
        key *= np.uint32(multiplier)
    chosen = np.flatnonzero(key <= np.partition(key, size * number)[size * number])
    chosen = chosen[np.argsort(key[chosen], kind="stable")[: size * number]]
    return np.split(chosen, number)
