"""Pad a table with empty lines to one of a few shapes, so that tables share compiled programs."""

import jax
import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._problems.entries import Entries
from jaxsvt._problems.packing import EMPTY, WIDTH, Segments, Slots, pack
from jaxsvt._problems.pattern import Pattern

# The sizes in each octave, for up to this many cells or entries. The larger the table, the more
# its padding costs beside a compilation.
_STEPS = (2**16, 1), (2**22, 4), (np.inf, 8)
_LEAST = 16


def grain(size: int, steps: int) -> int:
    """The distance between sizes near this one, if an octave has this many."""
    return max(1, 2 ** (size.bit_length() - 1) // steps)


def _round_up(size: int, work: int) -> int:
    steps = next(steps for most, steps in _STEPS if work <= most)
    size += -size % grain(size, steps)
    return max(size, _LEAST) if steps == 1 else size


def padded_shape(shape: tuple[int, int]) -> tuple[int, int]:
    m, n = map(int, shape)
    return _round_up(m, m * n), _round_up(n, m * n)


def pad_to(array: np.ndarray, *sizes: int) -> np.ndarray:
    """Zeros at the end of the leading axes, up to these sizes."""
    widths = [(0, size - own) for size, own in zip(sizes, array.shape, strict=False)]
    if not any(more for _, more in widths):
        return array
    return np.pad(array, widths + [(0, 0)] * (array.ndim - len(sizes)))


def padded_pattern(data: Observed) -> Pattern:
    """The sparse pattern, with empty lines and empty segments up to round numbers of each."""
    shape, count = padded_shape(data.shape), len(data.values)
    segments, source = pack(
        data.rows.astype(np.int32, copy=False), data.cols.astype(np.int32, copy=False), shape
    )

    def longer(array: np.ndarray, fill: int) -> jax.Array:
        more = _round_up(len(array), len(array) * WIDTH) - len(array)
        return jax.device_put(
            np.concatenate([array, np.full_like(array, fill, shape=(more, *array.shape[1:]))])
        )

    packed = Slots(Segments(*(longer(a, EMPTY) for a in segments)), longer(source, -1))
    return Pattern(packed, shape, count, None, False)


def padded_entries(pattern: Pattern, values: np.ndarray, weights: np.ndarray | None) -> Entries:
    """The problem. It counts its slots as entries, since a count is part of a program's key."""
    root = np.ones_like(values) if weights is None else np.sqrt(weights.astype(values.dtype))
    b = pattern.spread(values if weights is None else root * values)
    return Entries(b, pattern.spread(root), pattern.replace(count=b.size))
