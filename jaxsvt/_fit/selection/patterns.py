"""Ways to hide known entries so that they look like the real gaps.

Each takes the masks of the known entries and of the gaps, and works along the rows; the transposed
masks give the same along the columns. It gives a label for each cell: the piece that it belongs
to, or -1. Pieces are numbered in random order, and are held out whole.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxsvt._fit.selection.scatter import LARGEST

# A long line is cut into this many stretches, each at least this long.
_STRETCHES, _SHORTEST = 40, 16
_BEST = 4  # Shifts to draw from, so that folds differ.
# A fold takes at most one in this many of the pieces, and of the entries.
_PIECES, _ENTRIES = 5, 10


def _donated(gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, the gaps of a row that has some."""
    donors = np.flatnonzero(gaps.any(axis=1))
    return gaps[np.resize(rng.permutation(donors), len(gaps))[rng.permutation(len(gaps))]]


def _by_row(hidden: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(hidden, rng.permutation(len(hidden))[:, None], -1)


def _stretches(laid: np.ndarray) -> tuple[np.ndarray, int]:
    """The stretch in which the run of each cell starts, so that no run is cut; and their count."""
    length = laid.shape[1]
    step = max(_SHORTEST, length // _STRETCHES)
    starts = np.maximum.accumulate(np.where(laid, 0, np.arange(length, dtype=np.int32)), axis=1)
    return starts // step, length // step + 1


def overlay(known: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lay another row's gaps over a row. Tails stay tails, and what goes missing together does."""
    return _by_row(_donated(gaps, rng) & known, rng)


def patches(known: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same a few runs at a time, which leaves a long row nearly as full as it was."""
    laid = _donated(gaps, rng)
    stretch, count = _stretches(laid)
    labels = rng.permutation(len(gaps) * count).reshape(-1, count)
    return np.where(laid & known, np.take_along_axis(labels, stretch, axis=1), -1)


def shift(known: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move all gaps along the rows. Each row keeps its own kind, and joint outages stay joint."""
    length = gaps.shape[1]
    # A tail that was moved would be a gap between known entries, which is far easier.
    gaps = gaps & ~np.logical_and.accumulate(gaps[:, ::-1], axis=1)[:, ::-1]
    # Runs often start on a grid, such as midnight. A step that puts starts on starts keeps to it.
    starts = np.fft.rfft(np.sqrt(np.sum(gaps[:, 1:] > gaps[:, :-1], axis=0)), 2 * length)
    steps = rng.permutation(np.arange(length // 8 + 1, length // 2 + 2))
    matches = np.fft.irfft(np.abs(starts) ** 2)[steps].round(6)
    step = rng.choice(steps[np.argsort(-matches, kind="stable")[:_BEST]])
    laid = np.roll(gaps, step * rng.choice([-1, 1]), axis=1)
    stretch, count = _stretches(laid)
    return np.where(laid & known, rng.permutation(count)[stretch], -1)


def extend(known: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Double the gap at each end of every row at once, as a forecast is tested."""
    hidden = np.zeros_like(known)
    for way in (np.s_[:, :], np.s_[:, ::-1]):
        more = np.minimum(known[way].argmax(axis=1), known.sum(axis=1) // 4)
        hidden[way] |= known[way] & (known[way].cumsum(axis=1) <= more[:, None])
    return np.where(hidden, 0, -1)


Pattern = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]
PATTERNS: tuple[Pattern, ...] = (overlay, patches, shift, extend)


def folds_of(
    pattern: Pattern, axis: int, known: np.ndarray, gaps: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Up to `count` different sets of flat positions. Each draw of pieces is shared among sets."""
    rng, seen = np.random.default_rng(0), set()
    most = min(int(known.sum()) // _ENTRIES, LARGEST)
    for _ in range(count):
        labels = pattern(known, gaps, rng) if axis else pattern(known.T, gaps.T, rng).T
        cells = np.flatnonzero(labels >= 0)
        pieces = labels.ravel()[cells]
        cells, sizes = cells[np.argsort(pieces, kind="stable")], np.bincount(pieces)
        sizes = sizes[sizes > 0]
        starts = np.cumsum(sizes) - sizes
        sets = starts // max(1, min(most, len(cells) // max(_PIECES, count)))
        for fold in np.split(cells, starts[1:][np.diff(sets) > 0]):
            if 0 < len(fold) < np.count_nonzero(known) / 2 and fold.tobytes() not in seen:
                seen.add(fold.tobytes())
                yield fold
                if len(seen) == count:
                    return
