"""A forest for each variable, which finds the steps and interactions that a Gaussian cannot."""

import dataclasses

import numpy as np

from jaxsvt._fit.learners.base import Learner
from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.budget import BUDGET
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.forest import Forest
from jaxsvt._fit.tools.predictors import Predictors
from jaxsvt._fit.tools.units import by_line, rms

_TREES, _SPLIT = 24, 5  # The second is the fewest rows of a node that is split.
_FEWEST = 500  # Rows to learn from, whatever they cost.
_GROWING, _ASKING = 2500, 200  # What a row costs in a tree, as `budget.py` counts.
_RIDGE = 3.0  # Rows' worth of belief that a slope is zero.


class Regression(Record):
    """One variable from the others. Their linear fit is one more feature, which trees lack."""

    predictors: Predictors
    slopes: np.ndarray
    forest: Forest
    leaves: np.ndarray  # (nodes, 2): the mean, and the mean squared error.
    variance: float

    @classmethod
    def learn(cls, others: np.ndarray, y: np.ndarray) -> "Regression":
        predictors = Predictors.of(others, y[:, None])
        x = predictors(others)
        slopes = np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ y)
        x = np.column_stack([x, x @ slopes])
        forest = Forest.grow(x, y[:, None], _TREES, _SPLIT)
        squares = np.square(y - forest.mean(forest.leaf_means(y)))
        leaves = forest.leaf_means(np.column_stack([y, squares])).astype(np.float32)
        return cls(predictors, slopes, forest.bare(), leaves, float(squares.mean()) + 1e-12)

    def __call__(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance. A few leaves show the second only roughly."""
        x = self.predictors(others)
        mean, squares = self.forest.mean(self.leaves, np.column_stack([x, x @ self.slopes])).T
        return mean, (squares + self.variance) / 2


def _fill(table: np.ndarray, regressions: dict[int, Regression]) -> tuple[np.ndarray, np.ndarray]:
    fills, variances = np.zeros(table.shape), np.ones(table.shape)
    for j, regression in regressions.items():
        variances[:, j] = regression.variance
        if len(gaps := np.flatnonzero(np.isnan(table[:, j]))):
            fills[gaps, j], variances[gaps, j] = regression(np.delete(table[gaps], j, axis=1))
    return fills, variances


class Forests(Filled):
    """New rows too are filled by these `regressions`."""

    regressions: dict[int, Regression]

    def fold_in(self, new: Observed) -> np.ndarray:
        table = new.replace(values=self.units.bounded(new)).dense()
        table = np.where(np.isnan(table), _fill(table, self.regressions)[0], table)
        return self.units.centre + self.units.scale * table


@dataclasses.dataclass(frozen=True, eq=False)
class Trees(Learner):
    """It fills the first `targets` columns. Its samples are the rows."""

    targets: int

    def _rows(self, samples: int) -> int:
        return min(samples, max(int(BUDGET / (self.targets * _TREES * _GROWING)), _FEWEST))

    def cost(self, samples: int, variables: int) -> float:
        asked = samples * (1 - self.data.density)
        return self.targets * _TREES * (_GROWING * self._rows(samples) + _ASKING * asked)

    def fit(self, held: np.ndarray) -> Model:
        data, regressions = self.data.without(held), {}
        table = samples(data, units := by_line(data, 1), 1)
        order = np.random.default_rng(0).permutation(len(table))
        for j in range(self.targets):
            rows = table[order[~np.isnan(table[order, j])][: self._rows(len(table))]]
            if len(rows) >= _SPLIT:
                regressions[j] = Regression.learn(np.delete(rows, j, axis=1), rows[:, j])
        fills, variances = _fill(table, regressions)
        found = Filled.of(table, fills, variances, units, 1)
        history = np.array([rms(units.scale) * variances.mean() ** 0.5])
        words = Diagnostics("forests", history=history)
        return Forests(
            found.values, found.variances, found.gaps, units, regressions, diagnostics=words
        )
