"""A model of a table with covariates beside it, asked about the table alone."""

import numpy as np

from jaxsvt._fit.models.base import Wrapper
from jaxsvt._fit.tables.observed import Observed


class Described(Observed):
    """New rows, with the levels of their categories: `(rows, categories)`, negative in the gaps."""

    codes: np.ndarray | None = None


def beside(data: Observed, covariates: np.ndarray) -> Observed:
    """The entries, and then the known cells of these further columns."""
    (m, n), (rows, cols) = data.shape, np.nonzero(~np.isnan(covariates))
    wide = Observed(data.rows, data.cols, data.values, (m, n + covariates.shape[1]))
    return wide.joined(Observed(rows, n + cols, covariates[rows, cols], wide.shape))


def looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The row of `table` for each code, and NaN for a negative one."""
    return np.where(codes[:, None] < 0, np.nan, table[np.maximum(codes, 0)])


class Beside(Wrapper):
    """The first `width` columns are the table's.

    Attributes:
        lookups: For each category, its covariates by level. They follow the table's columns.
        others: How many more there are, which new rows do not have.
    """

    width: int
    lookups: tuple[np.ndarray, ...]
    others: int

    def fold_in(self, new: Observed) -> np.ndarray:
        count, codes = new.shape[0], new.codes if isinstance(new, Described) else None
        codes = np.full((count, len(self.lookups)), -1) if codes is None else codes
        known = [looked_up(table, own) for table, own in zip(self.lookups, codes.T, strict=True)]
        covariates = np.column_stack([*known, np.full((count, self.others), np.nan)])
        return self.model.fold_in(beside(new, covariates))[:, : self.width]

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        left, right = self.model.factors()
        return left, right[: self.width]

    def dense(self) -> np.ndarray:
        return np.ascontiguousarray(self.model.dense()[:, : self.width])

    @property
    def rank(self) -> int:
        return min(self.model.rank, self.width)

    @property
    def faint(self) -> float:
        return 0.0
