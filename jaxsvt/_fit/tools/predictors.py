"""The columns that tell most of a target, as a table with no gaps."""

import itertools

import numpy as np

from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.conditional import Normal, blocks, condition
from jaxsvt._fit.tools.normal import em_steps, standardized

_MOST = 48  # Columns. Filling a row costs their cube.
_ROWS, _STEPS = 2000, 8  # For the Gaussian, whose fills need not be the best.
_TRIMMED = 0.005  # The share at each end of a column that is clipped, since it may be far out.
_INDICATORS, _RARE = 16, 3  # The most levels of a category that get one, and the rows each needs.


def common_levels(codes: np.ndarray) -> np.ndarray:
    """Those that are worth an indicator. The commonest needs none."""
    counts = np.bincount(codes[codes >= 0])
    ranked = np.argsort(-counts, kind="stable")[1:_INDICATORS]
    return ranked[counts[ranked] >= _RARE]


def has_many_levels(codes: np.ndarray) -> bool:
    return codes.max(initial=0) >= _INDICATORS


def indicators(codes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Rows by levels, with NaN where the level is not known."""
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == levels)


class Predictors(Record):
    """Their gaps are filled from one another and never from the target, as they will be in use."""

    chosen: np.ndarray
    ends: np.ndarray  # (2, chosen)
    centre: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, target: np.ndarray) -> "Predictors":
        """From rows in random order, and their `(rows, outputs)` target."""
        chosen = np.flatnonzero(np.fmax.reduce(table) > np.fmin.reduce(table))
        table, target = table[:_ROWS, chosen], target[:_ROWS]
        if len(chosen) > _MOST:
            centre, scale = standardized(table)
            products = np.nan_to_num((table - centre) / scale).T @ (target - target.mean(axis=0))
            best = np.sort(np.argsort(-np.square(products).sum(axis=1), kind="stable")[:_MOST])
            chosen, table = chosen[best], table[:, best]
        counts, ranked = np.sum(~np.isnan(table), axis=0), np.sort(table, axis=0)
        cut = (_TRIMMED * counts).astype(int)
        ends = np.nan_to_num(np.take_along_axis(ranked, np.array([cut, counts - 1 - cut]), 0))
        centre, scale = standardized(table := table.clip(ends[0], ends[1]))
        normal, table = Normal(centre, np.eye(0)), (table - centre) / scale
        if len(chosen):
            steps = em_steps(table, list(blocks(np.isnan(table))))
            normal = next(itertools.islice(steps, _STEPS - 1, None))
        return cls(chosen, ends, centre, scale, normal.mean, normal.cov)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self.filled(self.scaled(table))

    def scaled(self, table: np.ndarray) -> np.ndarray:
        """In standard units, and still with their gaps."""
        return (table[:, self.chosen].clip(self.ends[0], self.ends[1]) - self.centre) / self.scale

    def filled(self, table: np.ndarray) -> np.ndarray:
        if not table.size:
            return table
        return condition(table, list(blocks(np.isnan(table))), Normal(self.mean, self.cov))[0]
