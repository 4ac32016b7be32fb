"""Instances whose rows and columns are as uneven as those of ratings."""

from typing import Any

import numpy as np

from benchmarks.common import Instance


def _shares(rng: np.random.Generator, size: int, exponent: float) -> np.ndarray:
    """Zipf's law in random order, with the head flattened so that no line overflows."""
    shares = (np.arange(size) + size / 1000) ** -exponent
    return rng.permutation(shares / shares.sum())


def power_law(
    shape: tuple[int, int], rank: int, count: int, seed: int = 0, dtype: Any = np.float32
) -> Instance:
    """About `count` entries. Every row draws at least four times the rank, so it is determined."""
    (m, n), rng = shape, np.random.default_rng(seed)
    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    least = 4 * rank
    lengths = least + (count - least * m) * _shares(rng, m, 0.8)
    lengths = np.minimum(np.rint(lengths).astype(int), n)
    popularity = _shares(rng, n, 0.6)
    parts = []
    for block in np.array_split(np.arange(m), 1 + count // 2**20):
        keys, missing = np.zeros(0, int), lengths[block]
        for _ in range(4):  # A position drawn twice is drawn again.
            drawn = np.repeat(block, missing) * n + rng.choice(n, missing.sum(), p=popularity)
            keys = np.sort(np.concatenate([keys, drawn]))
            keys = keys[np.append(True, keys[1:] > keys[:-1])]
            missing = lengths[block] - np.bincount(keys // n - block[0], minlength=len(block))
        rows, cols = (a.astype(np.int32) for a in np.divmod(keys, n))
        parts.append((rows, cols, np.einsum("ek,ek->e", left[rows], right[cols]).astype(dtype)))
    return Instance(left, right, *map(np.concatenate, zip(*parts, strict=True)))
