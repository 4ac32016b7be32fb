"""Gaps in samples of one Gaussian. The work is a small inverse for each sample, on the host."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools import stacks
from jaxsvt._fit.tools.units import Units

_CHUNK = 2**18  # Numbers in the blocks that are inverted at one time.
_CALLS = 8e4  # What NumPy's calls cost for each block, as `budget.py` counts.
_BITS = 62  # The gaps of a row of up to this length are the bits of one number.
# Entries' worth of belief that a sample varies as much as the others.
_ALIKE = 8.0


class Block(NamedTuple):
    """Rows that have about equally many gaps. Those with the same gaps share an inverse."""

    rows: np.ndarray
    cells: np.ndarray  # (rows, q): places in the flattened table. The gaps, then some known ones.
    real: np.ndarray  # (rows, q): which of those are gaps.
    examples: np.ndarray  # One of the rows for each distinct set of gaps.
    which: np.ndarray  # (rows,): the set of each row.


@dataclasses.dataclass(frozen=True)
class Normal:
    mean: np.ndarray  # (n,)
    cov: np.ndarray  # (n, n)

    @cached_property
    def precision(self) -> np.ndarray:
        inverse = np.linalg.inv(self.cov)
        return (inverse + inverse.T) / 2

    @property
    def unexplained(self) -> np.ndarray:
        """The variance of each variable given all the others."""
        return 1 / np.diag(self.precision)


def samples(data: Observed, units: Units, axis: int) -> np.ndarray:
    """The table in these units, with NaN in its gaps, turned so that `axis` runs along a row."""
    table = data.replace(values=units.standardize(data)).dense()
    return table if axis else np.ascontiguousarray(table.T)


def patterns(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row with each set of gaps, and the number of each row's set."""
    m, n = gaps.shape
    if n > _BITS:
        return np.arange(m), np.arange(m)  # Such long rows seldom repeat.
    keys = np.einsum("ij,j->i", gaps, 2 ** np.arange(n, dtype=np.int64))
    if 2**n <= m:
        which = np.cumsum(np.bincount(keys) > 0)[keys] - 1
    else:
        which = np.unique(keys, return_inverse=True)[1]
    examples = np.empty(which.max() + 1, int)
    examples[which] = np.arange(m)
    return examples, which


def _inverse_cost(size: float) -> float:
    return 0.06 * size**3 + 15 * size**2


def blocks(gaps: np.ndarray) -> Iterator[Block]:
    """Rows with fewer gaps are padded to join a block, if that is cheaper than one of their own."""
    n, counts = gaps.shape[1], np.einsum("ij->i", gaps, dtype=np.int32)
    tally, sizes = np.bincount(counts), list[int]()
    for count in (np.flatnonzero(tally[1:])[::-1] + 1).tolist():
        if not sizes or tally[count] * (_inverse_cost(sizes[-1]) - _inverse_cost(count)) > _CALLS:
            sizes.append(count)
    for size, smaller in zip(sizes, [*sizes[1:], 0], strict=False):
        rows = np.flatnonzero((counts <= size) & (counts > smaller))
        for part in np.array_split(rows, min(len(rows), 1 + len(rows) * size**2 // _CHUNK)):
            own, real = gaps.take(part, axis=0), np.arange(size) < counts[part, None]
            cells = np.repeat(part[:, None] * n + own.argmin(axis=1)[:, None], size, axis=1)
            cells[real] = np.repeat(part * n, counts[part]) + np.flatnonzero(own) % n
            yield Block(part, cells, real, *patterns(own))


def pass_cost(rows: int, n: int, density: float) -> float:
    """That of `condition`, as `budget.py` counts: an inverse for each row, and NumPy's calls."""
    return rows * (_inverse_cost(n * (1 - density)) + 30 * n) + _CALLS * min(rows, n**0.5)


def condition(
    table: np.ndarray, parts: list[Block], normal: Normal, weights: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Each row less the mean, gaps filled; the variances in the gaps; and their summed covariance.

    The sum counts each row by its weight.
    """
    n, centred = table.shape[1], np.subtract(table, normal.mean, order="C")
    centred[np.isnan(centred)] = 0
    # Padding takes its numbers from two more, which make an identity matrix.
    pull, numbers = centred @ normal.precision, np.append(normal.precision, [0, 1])
    variances, total = np.ones(table.shape), np.zeros(len(numbers))
    for rows, cells, real, examples, which in parts:
        sets, gaps = cells[examples] % n, real[examples]
        pairs = sets[:, :, None] * n + sets[:, None]
        if not gaps.all():
            padding = n * n + np.eye(sets.shape[1], dtype=int)
            pairs = np.where(gaps[:, :, None] & gaps[:, None], pairs, padding)
        cov = np.ascontiguousarray(stacks.invert(numbers.take(pairs)))
        fills = np.einsum("lij,lj->li", cov.take(which, axis=0), pull.take(cells))
        centred.ravel()[cells] -= fills * real
        variances.ravel()[cells] = np.einsum("lii->li", cov).take(which, axis=0)
        cov *= np.bincount(which, None if weights is None else weights[rows])[:, None, None]
        total += np.bincount(pairs.ravel(), cov.ravel(), len(total))
    summed = total[: n * n].reshape(n, n)
    return centred, variances, (summed + summed.T) / 2


def posterior(table: np.ndarray, normal: Normal) -> tuple[np.ndarray, np.ndarray]:
    """Each row less the mean, gaps filled, and the variance of each entry given the other known."""
    gaps = np.isnan(table)
    centred, variances, _ = condition(table, list(blocks(gaps)), normal)
    np.copyto(variances, normal.unexplained, where=~gaps)
    # Rows that stray further than others where they are known do so in their gaps too.
    strays = np.einsum("ij,ij->i", centred @ normal.precision, centred)
    variances *= ((_ALIKE + strays) / (_ALIKE + np.einsum("ij->i", ~gaps, dtype=float)))[:, None]
    return centred, variances
