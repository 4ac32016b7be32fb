"""What else is known of a row, as further columns from which any learner can profit.

A category of few levels gives an indicator for each. One of many gives each variable's mean over
the other rows of the level, and time gives each variable's interpolation from the other rows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import NOTHING, Learner, Task
from jaxsvt._fit.learners.context.base import Placed
from jaxsvt._fit.learners.context.kriging import Interpolator
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.beside import Beside, beside, looked_up
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.predictors import common_levels, has_many_levels
from jaxsvt._fit.tools.units import by_line

_MOST = 96  # Columns for the categories. Those that explain least of the numbers go without.
_CHANCE = 1.5  # A grouping has to explain this many times what chance would.


class _Means(NamedTuple):
    """The variables by group, `(groups, n)`, and the rows' worth of belief that a mean is zero."""

    sums: np.ndarray
    counts: np.ndarray
    belief: np.ndarray
    ratios: np.ndarray  # (n,): the variance among groups, over that which chance would give.

    @classmethod
    def of(cls, table: np.ndarray, codes: np.ndarray) -> "_Means":
        size, known = codes.max(initial=0) + 1, ~np.isnan(table) & (codes >= 0)[:, None]
        values, codes = np.where(known, table, 0), np.maximum(codes, 0)
        sums, counts = (
            np.column_stack([np.bincount(codes, c, size) for c in a.T]) for a in (values, known)
        )
        # A one-way analysis of variance.
        rows, groups = counts.sum(axis=0), np.maximum(np.count_nonzero(counts, axis=0), 2)
        among = np.sum(sums**2 / np.maximum(counts, 1), axis=0)
        within = (np.square(values).sum(axis=0) - among + 1) / np.maximum(rows - groups + 1, 1)
        ratios = among / (groups - 1) / within
        return cls(sums, counts, (rows + 1) / groups / np.maximum(ratios - 1, 1e-2), ratios)

    def lookup(self) -> np.ndarray:
        return self.sums / (self.counts + self.belief)

    def of_others(self, table: np.ndarray, codes: np.ndarray) -> np.ndarray:
        sums, counts = (looked_up(a, codes) for a in (self.sums, self.counts))
        return (sums - np.nan_to_num(table)) / (counts - ~np.isnan(table) + self.belief)


class Covariates(NamedTuple):
    """The groupings of the rows, of which the first are the `categories` that new rows have too."""

    groupings: list[np.ndarray]
    categories: int
    used: np.ndarray  # Whether each grouping gets columns.
    interpolator: Interpolator | None
    width: int

    @classmethod
    def of(
        cls,
        data: Observed,
        groupings: list[np.ndarray],
        categories: int,
        interpolator: Interpolator | None,
    ) -> "Covariates":
        table, n = samples(data, by_line(data, 1), 1), data.shape[1]
        many = np.array([has_many_levels(codes) for codes in groupings], bool)
        widths = np.where(many, n, [len(common_levels(codes)) for codes in groupings]).astype(int)
        ratios = np.array([_Means.of(table, codes).ratios.max() for codes in groupings])
        used = np.zeros(len(groupings), bool)
        for k in np.argsort(-ratios, kind="stable"):
            used[k] = (
                ratios[k] > (_CHANCE if many[k] else 1) and widths[used].sum() + widths[k] <= _MOST
            )
        width = int(widths[used].sum()) + n * (interpolator is not None)
        return cls(groupings, categories, used, interpolator, width)

    @property
    def of_categories(self) -> bool:
        """Whether they come from categories, and not from neighbours in time."""
        return self.interpolator is None and bool(self.used[: self.categories].any())

    def columns(self, table: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those for a table in standard units; and for each grouping, its columns by level."""
        found, lookups = [table[:, :0]], []
        for codes, used in zip(self.groupings, self.used, strict=True):
            if used and has_many_levels(codes):
                lookups.append((means := _Means.of(table, codes)).lookup())
                found.append(means.of_others(table, codes))
            else:
                levels = common_levels(codes)[: None if used else 0]
                lookups.append(1.0 * (np.arange(codes.max(initial=0) + 1)[:, None] == levels))
                found.append(looked_up(lookups[-1], codes))
        if self.interpolator:
            found.append(self.interpolator(table)[0])
        return np.hstack(found), lookups


@dataclasses.dataclass(frozen=True, eq=False)
class Informed(Placed):
    """A learner of this `kind`, on the table with the covariates. Its samples are the rows."""

    kind: Callable[[Task, int], Learner]
    covariates: Covariates

    @property
    def family(self) -> tuple[type, int]:
        return type(self.kind(self.task, 0)), -1

    def cost(self, samples: int, variables: int) -> float:
        return self.kind(self.task, 0).cost(samples, variables + self.covariates.width)

    def fit(self, held: np.ndarray) -> Model:
        data, covariates = self.data.without(held), self.covariates
        columns, lookups = covariates.columns(samples(data, units := by_line(data, 1), 1))
        # At the numbers' own size, so that a model that shares one scale has nothing far out.
        size, lookups = float(np.median(units.scale)), lookups[: covariates.categories]
        layout = Layout(beside(data, columns * size), None, (None, None))
        model = self.kind(self.task._replace(layout=layout), 0).fit(NOTHING)
        others = columns.shape[1] - sum(table.shape[1] for table in lookups)
        given = ["categories"] * bool(covariates.used.any()) + ["times"] * bool(
            covariates.interpolator
        )
        words = model.diagnostics.description + f", given {' and '.join(given)}" * bool(given)
        diagnostics = model.diagnostics.replace(description=words)
        lookups = [table * size for table in lookups]
        return Beside(model, data.shape[1], tuple(lookups), others, diagnostics=diagnostics)
