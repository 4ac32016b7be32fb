"""A seeded family of tables with gaps, and the plain answers that `complete` has to match."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

Random = np.random.Generator
Shape = tuple[int, int]


def _noise(rng: Random, shape: Shape) -> np.ndarray:
    return 10 ** rng.uniform(-1.5, 0) * rng.normal(size=shape)


def low_rank(rng: Random, m: int, n: int) -> np.ndarray:
    rank = min(int(rng.integers(1, 7)), max(1, min(m, n) // 3))
    signal = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5
    return signal + _noise(rng, (m, n))


def full_rank(rng: Random, m: int, n: int) -> np.ndarray:
    sizes = np.geomspace(1, 0.02, min(m, n))
    signal = rng.normal(size=(m, len(sizes))) * sizes @ rng.normal(size=(len(sizes), n))
    return signal / np.linalg.norm(sizes)


def unrelated(rng: Random, m: int, n: int) -> np.ndarray:
    return rng.normal(size=(m, n))


def clusters(rng: Random, m: int, n: int) -> np.ndarray:
    centres = rng.normal(size=(int(rng.integers(2, 13)), n))
    return centres[rng.integers(len(centres), size=m)] + 0.5 * _noise(rng, (m, n))


def curved(rng: Random, m: int, n: int) -> np.ndarray:
    """Columns that are smooth, but not linear, functions of two hidden ones."""
    angles = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)) + rng.uniform(0, 6, n)
    return np.sin(angles) + 0.3 * _noise(rng, (m, n))


def amounts(rng: Random, m: int, n: int) -> np.ndarray:
    return np.exp(0.6 * low_rank(rng, m, n))


def counts(rng: Random, m: int, n: int) -> np.ndarray:
    return rng.poisson(2 * amounts(rng, m, n)).astype(float)


def walks(rng: Random, m: int, n: int) -> np.ndarray:
    return (rng.normal(size=(m, n)) + rng.random() * rng.normal(size=(m, 1))).cumsum(axis=0)


def sensors(rng: Random, m: int, n: int) -> np.ndarray:
    memory = 1 - 10 ** rng.uniform(-2, -0.7)
    drifts = lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(m, n + 2)), axis=0)
    return drifts[:, :2] @ rng.normal(size=(2, n)) + drifts[:, 2:] / 2 + _noise(rng, (m, n)) / 3


def seasons(rng: Random, m: int, n: int) -> np.ndarray:
    phase = 2 * np.pi * np.arange(m)[:, None] / rng.choice([7, 12, 24, 100])
    return np.sin(phase + rng.uniform(0, 2, n)) + 0.5 * _noise(rng, (m, n))


def scattered(rng: Random, shape: Shape, share: float) -> np.ndarray:
    return rng.random(shape) < share


def runs(rng: Random, shape: Shape, share: float) -> np.ndarray:
    length = int(np.clip(shape[0] // 10, 2, rng.integers(5, 50)))
    pieces = (np.arange(shape[0])[:, None] + rng.integers(length, size=shape[1])) // length
    return np.take_along_axis(rng.random((pieces.max() + 1, shape[1])) < share, pieces, axis=0)


def tails(rng: Random, shape: Shape, share: float) -> np.ndarray:
    """Some columns end early, each at its own time."""
    part = share**0.5
    lengths = part + min(part, 1 - part) * rng.uniform(-0.5, 0.5, shape[1])
    ended = rng.permutation(shape[1]) < max(1, min(round(part * shape[1]), shape[1] - 1))
    return ended & (np.arange(shape[0])[:, None] >= shape[0] * (1 - lengths) - 0.5)


def uneven(rng: Random, shape: Shape, share: float) -> np.ndarray:
    """Each column has its own rate."""
    return rng.random(shape) < share + min(share, 1 - share) * rng.uniform(-0.9, 0.9, shape[1])


def together(rng: Random, shape: Shape, share: float) -> np.ndarray:
    """Groups of columns go missing at once."""
    groups = max(2, shape[1] // 3)
    return scattered(rng, (shape[0], groups), share)[:, rng.permutation(shape[1]) % groups]


STRUCTURES: list[Callable[[Random, int, int], np.ndarray]] = [
    *(low_rank, full_rank, unrelated, clusters, curved, amounts, counts, walks, sensors, seasons)
]
GAPS = [scattered, scattered, runs, tails, uneven, together]


class Case(NamedTuple):
    name: str
    full: np.ndarray
    gaps: np.ndarray

    @property
    def given(self) -> np.ndarray:
        return np.where(self.gaps, np.nan, self.full)

    def error(self, filled: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(filled - self.full)[self.gaps])))


def draw(seed: int, most_cells: float = 1e6) -> Case:
    """From 20 cells up, with 2 to 98% known. Every column keeps two entries."""
    rng = np.random.default_rng(seed)
    cells = 20 * (most_cells / 20) ** rng.random()
    n = round(2 * (cells / 4) ** rng.uniform(0.05, 0.6))
    m = max(4, round(cells / n))
    structure, pattern = STRUCTURES[seed % len(STRUCTURES)], GAPS[rng.integers(len(GAPS))]
    known, spread = rng.uniform(0.02, 0.98), rng.choice([0, 0, 0.3, 2])
    full = structure(rng, m, n) * 10 ** (spread * rng.normal(size=n))
    gaps = pattern(rng, (m, n), 1 - known)
    gaps[rng.integers(m), rng.integers(n)] = True
    for column in np.flatnonzero(np.sum(~gaps, axis=0) < 2):
        gaps[rng.permutation(m)[:2], column] = False
    words = f"{m} x {n}, {structure.__name__}, {pattern.__name__}, {1 - gaps.mean():.0%} known"
    return Case(f"{words}, scales {spread:g}", full, gaps)


ODD_SHAPES = [(12, 20), (30, 60), (40, 12), (300, 6), (150, 30), (25, 200)]
ODDITIES = ["shifted", "scaled", "scaled and shifted", "unrelated", "unrelated and shifted"]


def draw_odd(seed: int) -> Case:
    """All or many of the gaps are in one column, which is unlike the others."""
    rng = np.random.default_rng(seed)
    (m, n), structure = ODD_SHAPES[rng.integers(6)], STRUCTURES[seed % len(STRUCTURES)]
    full, column = structure(rng, m, n), rng.integers(n)
    if "unrelated" in (oddity := ODDITIES[rng.integers(len(ODDITIES))]):
        full[:, column] = full.std() * rng.normal(size=m)
    if "scaled" in oddity:
        full[:, column] *= 10 ** rng.uniform(0.5, 2.5)
    if "shifted" in oddity:
        full[:, column] += full[:, column].std() * 10 ** rng.uniform(0.5, 1.5)
    gaps = rng.random((m, n)) < [0, 0.02][rng.integers(2)]
    known = max(4, int(m * rng.uniform(0.05, 0.8)))
    gaps[:, column] = (np.arange(m) if rng.integers(2) else rng.permutation(m)) >= known
    return Case(f"{m} x {n}, {structure.__name__}, {known} known of a column {oddity}", full, gaps)


def column_means(given: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), np.nanmean(given, axis=0), given)


def straight_lines(given: np.ndarray) -> np.ndarray:
    times, known = np.arange(len(given)), ~np.isnan(given)
    pairs = zip(given.T, known.T, strict=True)
    return np.column_stack([np.interp(times, times[seen], line[seen]) for line, seen in pairs])


def nearest_rows(given: np.ndarray, most: int = 3000) -> np.ndarray:
    """scikit-learn's, on standardised columns. A long table is taken `most` rows at a time."""
    from sklearn.impute import KNNImputer

    centre, scale = np.nanmean(given, axis=0), np.nanstd(given, axis=0) + 1e-300
    parts = np.array_split((given - centre) / scale, -(-len(given) // most))
    imputer = KNNImputer(keep_empty_features=True)
    return centre + scale * np.vstack([imputer.fit_transform(part) for part in parts])


def plain_errors(case: Case) -> list[float]:
    return [case.error(fill(case.given)) for fill in (column_means, straight_lines, nearest_rows)]
