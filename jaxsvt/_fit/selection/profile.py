"""Describe gaps by what is known around them, so that two sets of gaps can be compared."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.tables.record import Record

# Up to this depth an entry is at the edge of its gap.
SHALLOW = 2
_SAMPLE = 4000
# Companions are looked for among this many lines at most, over this many cells.
_MOST_LINES, _MOST_CELLS = 2048, 2**20
# Short lines, if they are many, are alike by chance, and most of all those with the same gaps.
_SHORTEST, _LONG = 24, 64
# The differences that matter about equally: in each of the means of a `Profile`.
_SCALES = np.array([1.0, 0.5, 0.7, 0.4] * 2)


class Known(Record):
    """Where a table is known."""

    mask: np.ndarray  # (m, n)

    @cached_property
    def _keys(self) -> list[np.ndarray]:
        """For each axis, the known cells, numbered along it, between two that are out of reach."""
        far = 3 * self.mask.size
        return [
            np.concatenate([[-far], np.flatnonzero(m), [far]]) for m in (self.mask.T, self.mask)
        ]

    def reach(self, rows: np.ndarray, cols: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps along `axis` to the nearest other known entry, and if one side has none."""
        length, keys = self.mask.shape[axis], self._keys[axis]
        place, line = (cols, rows) if axis else (rows, cols)
        key = line.astype(np.int64) * length + place
        back = key - keys[np.searchsorted(keys, key) - 1]
        ahead = keys[np.searchsorted(keys, key, "right")] - key
        open_back, open_ahead = back > place, ahead >= length - place
        steps = np.minimum(np.where(open_back, length, back), np.where(open_ahead, length, ahead))
        return steps, open_back | open_ahead


class Depths(Record):
    """How deep entries lie in the runs of gaps along one axis. Next to a known entry is one."""

    known: Known
    axis: int

    def at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.known.reach(rows, cols, self.axis)[0]

    def without(self, rows: np.ndarray, cols: np.ndarray) -> "Depths":
        """The depths once these known entries are hidden too."""
        left = self.known.mask.copy()
        left[rows, cols] = False
        return Depths(Known(left), self.axis)


def companions(table: np.ndarray) -> np.ndarray:
    """For each column of a table with NaN in its gaps, the one most like it, or -1."""
    m, n = table.shape
    if m < min(max(_SHORTEST, n / 2), _LONG) or not 1 < n <= _MOST_LINES:
        return np.full(n, -1)
    if table.size > _MOST_CELLS:
        table = table[np.random.default_rng(0).permutation(m)[: _MOST_CELLS // n]]
    known = ~np.isnan(table)
    table = np.where(known, table, 0)
    table /= np.abs(table).max(axis=0) + 1e-300
    centred = known * (table - table.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    scaled = (centred / (np.linalg.norm(centred, axis=0) + 1e-300)).astype(np.float32)
    # Over the rows that both have, or a column would be most like one with the same gaps.
    energies = np.square(scaled).T @ known.astype(np.float32)
    alike = np.abs(scaled.T @ scaled) / (np.sqrt(energies * energies.T) + 0.02)
    np.fill_diagonal(alike, 0)
    return np.where(alike.max(axis=1) > 0, alike.argmax(axis=1), -1)


class Profile(NamedTuple):
    """The surroundings of some entries, as means with their variances.

    Along each axis: the log of the steps to a known entry, whether one side has none, the log of
    the count that is known in the line, and whether the line most like it is missing there.
    An empty line shows in its count alone.
    """

    mean: np.ndarray  # (8,)
    variance: np.ndarray  # (8,)
    size: int

    @classmethod
    def of(cls, mask: np.ndarray, cells: np.ndarray, partners: list[np.ndarray]) -> "Profile":
        """That of these flat positions. Whether an entry is itself known makes no difference."""
        if len(cells) > _SAMPLE:
            cells = np.random.default_rng(0).choice(cells, _SAMPLE)
        rows, cols = np.divmod(cells, mask.shape[1])
        known, found = Known(mask), []
        for axis, (place, line) in enumerate([(rows, cols), (cols, rows)]):
            steps, open_ended = known.reach(rows, cols, axis)
            others = np.count_nonzero(mask, axis)[line] - mask[rows, cols]
            steps, open_ended = np.where(others, steps, 1), open_ended & (others > 0)
            partner = partners[axis][place]
            lost = (partner >= 0) & ~(mask[line, partner] if axis else mask[partner, line])
            lost &= np.count_nonzero(mask, 1 - axis)[place] > 0
            found += [np.log(steps), open_ended, np.log1p(others), lost]
        return cls(np.mean(found, axis=1), np.var(found, axis=1), len(cells))

    @classmethod
    def pooled(cls, parts: list["Profile"]) -> "Profile":
        means, variances, sizes = zip(*parts, strict=True)
        return cls(np.average(means, 0, sizes), np.average(variances, 0, sizes), sum(sizes))

    def excess(self, other: "Profile") -> np.ndarray:
        """How far each mean lies above the other's, beyond chance, over `_SCALES`; `(2, 4)`."""
        variance = np.maximum(self.variance, other.variance)
        # The entries of one run share their line, and so its count and its companion.
        run = 2 * np.exp(self.mean[::4].max()) - 1
        variance *= np.tile([1, 1, run, run], 2)
        chance = 2 * np.sqrt(variance / self.size + variance / other.size)
        chance[3::4] += 0.1  # A companion is chosen in part for its gaps.
        apart = self.mean - other.mean
        return (np.sign(apart) * np.maximum(np.abs(apart) - chance, 0) / _SCALES).reshape(2, 4)
