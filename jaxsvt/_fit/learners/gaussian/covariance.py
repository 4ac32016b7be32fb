"""A full covariance over the shorter side of a table, learned by EM.

The columns of a tall table seldom share a few factors and one noise level, and there are enough
rows to learn how each depends on all the others.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import SIDES, Learner
from jaxsvt._fit.learners.gaussian.condensed import condensed
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.models.gaussian import as_factors
from jaxsvt._fit.tools.budget import windows
from jaxsvt._fit.tools.conditional import Normal, blocks, condition, pass_cost, posterior, samples
from jaxsvt._fit.tools.sample import some_rows
from jaxsvt._fit.tools.units import Units, by_line, rms

_USUAL_STEPS, _MOST_STEPS = 20, 60
# EM has settled when a step changes the variance of a gap by this share, on average. After the
# usual steps the second will do: the error in the gaps no longer falls with so slow a creep.
_SETTLED, _CREEPING = 0.003, 0.03
# EM creeps where most rows miss what would tell, so its steps are stretched. Below 2 is stable.
_RELAX = 1.6
_PLAIN_STEPS = 3  # The first ones are long enough as they are.
_LONG = 400  # Rows for each column, from which on many rows tend to have the same gaps.
_PAIRED = 10  # Rows for each column, in which a pair shows its covariance well enough to start.
# A few entries lie on some hyperplane by luck, and EM would find it and be sure. So the prior has a
# row of unit variance if there are so many entries, and that fades to the least as they multiply.
_LUCKY, _LEAST_PRIOR = 13, 1e-6
_FLAT = 1e-6  # A range in standard units that is only the rounding of condensed rows.


def _enough(n: int) -> int:
    """The rows for EM to settle on. More of them would change the error by under 0.3%."""
    return max(200 * n, 10_000)


class _Rows(NamedTuple):
    """What EM learns from."""

    table: np.ndarray
    weights: np.ndarray
    whole: bool  # Whether they stand for all rows, and are no sample.

    @classmethod
    def of(cls, table: np.ndarray, most: int) -> "_Rows":
        """A long table's rows are condensed. Of those that are left, about `most` do for all."""
        (m, n), stand_ins, weights = table.shape, table[:0], np.zeros(0)
        if m >= _LONG * n:
            stand_ins, weights, left = condensed(table)
            table = table[left]
        count = len(table)
        if count > most:
            table = table[some_rows(~np.isnan(table), most)]
        weights = np.append(weights, np.full(len(table), count / max(len(table), 1)))
        table = np.vstack([stand_ins, table])
        used = ~np.isnan(table).all(axis=1)
        return cls(table[used], weights[used], count <= most)

    def first_guess(self) -> Normal:
        gaps, filled = np.isnan(self.table), np.nan_to_num(self.table)
        scatter, (m, n) = filled.T * self.weights @ filled, (self.weights.sum(), gaps.shape[1])
        pairs = np.maximum(~gaps.T * self.weights @ ~gaps, 1)
        if m < _LONG * n and pairs.min() < _PAIRED * n:
            return Normal(np.zeros(n), (scatter + np.diag(self.weights @ gaps + 1)) / m)
        # EM is slow where few rows hold a pair, and here each pair's own rows are enough.
        sizes, axes = np.linalg.eigh(scatter / pairs)
        return Normal(np.zeros(n), axes * np.maximum(sizes, np.mean(pairs**-0.5)) @ axes.T)


def _steps(rows: _Rows, normal: Normal, plain: int) -> Iterator[Normal]:
    """EM until it settles. The first `plain` steps are not stretched."""
    (table, weights, _), gaps = rows, np.isnan(rows.table)
    m, n = weights.sum(), table.shape[1]
    # A constant column has to keep some variance, or another value in it would throw its row off.
    least = np.clip((_LUCKY / np.sum(weights @ ~gaps)) ** 3, _LEAST_PRIOR, 1)
    floor = np.where(np.fmax.reduce(table) - np.fmin.reduce(table) > _FLAT, least, 1.0)
    parts, logs, roots = list(blocks(gaps)), np.full(gaps.sum(), np.inf), np.sqrt(weights)[:, None]
    shares = np.repeat(weights, gaps.sum(axis=1))
    for step in itertools.count():
        centred, variances, total = condition(table, parts, normal, weights)
        shift = weights @ centred / m
        centred -= shift
        centred *= roots
        # The prior is n / 2 rows in which each column is only its own unexplained part. It shrinks
        # partial correlations, so a column that the others determine stays sharp.
        prior = np.diag(n / 2 * normal.unexplained + floor)
        scatter = centred.T @ centred + total + prior
        # The step as ratios of variances, where a stretched one stays positive definite.
        root = np.linalg.cholesky(normal.cov)
        inverse = np.linalg.inv(root)
        ratios, turn = np.linalg.eigh(inverse @ scatter @ inverse.T / (m + n / 2))
        root = root @ turn * ratios ** (0.5 if step < plain else _RELAX / 2)
        yield (normal := Normal(normal.mean + shift, root @ root.T))
        before, logs = logs, np.log(variances[gaps])
        # With no gaps, only the prior has to settle.
        change = (
            np.average(np.abs(logs - before), weights=shares)
            if parts
            else np.abs(ratios - 1).mean()
        )
        if change < (_SETTLED if step + 1 < _USUAL_STEPS else _CREEPING):
            return


def _part(units: Units, window: slice) -> Units:
    return units.replace(centre=units.centre[window], scale=units.scale[window])


def _converted(normal: Normal, old: Units, new: Units) -> Normal:
    ratio = old.scale / new.scale
    mean = normal.mean * ratio + (old.centre - new.centre) / new.scale
    return Normal(mean, normal.cov * np.outer(ratio, ratio))


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance(Learner):
    """If the variables are too many for the budget, they are taken a strip at a time."""

    # What the last fit learned, for each strip. The fit to all entries starts from there.
    learned: dict[int, tuple[Normal, Units, list[float]]] = dataclasses.field(
        default_factory=dict, init=False
    )

    aspect = 10.0

    def cost(self, samples: int, variables: int) -> float:
        rows = min(samples, _enough(variables))
        return _USUAL_STEPS * (pass_cost(rows, variables, self.data.density) + variables**3)

    def _learn(
        self, table: np.ndarray, most: int, unit: float, start: Normal | None
    ) -> tuple[Normal, list[float]]:
        n, history = table.shape[1], []
        if np.isnan(table).all():
            return Normal(np.zeros(n), np.eye(n)), [unit]
        rows = _Rows.of(table, most)
        steps = _steps(rows, start or rows.first_guess(), 0 if start else _PLAIN_STEPS)
        limit = self.task.steps(_USUAL_STEPS) if self.task.pilot else _MOST_STEPS
        for normal in itertools.islice(steps, limit):
            history.append(normal.unexplained.mean() ** 0.5 * unit)
            self.task.report(history[-1])
        if not rows.whole:
            normal = next(_steps(_Rows.of(table, len(table)), normal, 1))
        return normal, history

    def fit(self, held: np.ndarray) -> Model:
        data, across = self.data.without(held), 1 - self.axis
        # Samples in far different units are related only once each is in its own.
        apart = self.task.layout.units[0].axis == self.axis
        table = samples(data, units := by_line(data, self.axis if apart else across), across)
        (most, width), (fills, variances) = self.strip(), np.empty((2, *table.shape))
        most = min(most, _enough(width))
        model: Model
        for window, part in (strips := windows(self.size[1], width)):
            own_units = Units.shared(0, 1) if apart else _part(units, window)
            tried = None if len(held) else self.learned.get(window.start)
            start = tried and _converted(tried[0], tried[1], own_units)
            normal, history = self._learn(table[:, window], most, rms(units.scale), start)
            history = [*tried[2], *history] if tried else history
            self.learned[window.start] = normal, own_units, history
            centred, spread = posterior(table[:, window], normal)
            if len(strips) > 1:
                own = slice(part.start - window.start, part.stop - window.start)
                fills[:, part], variances[:, part] = (centred + normal.mean)[:, own], spread[:, own]
        if len(strips) > 1:
            model = Filled.of(table, fills, variances, units, across)
        else:
            model = as_factors(centred, spread, normal, units, across)
        words = f"full covariance of the {SIDES[across]}"
        return model.noting(
            description=words + f", {width} at a time" * (len(strips) > 1),
            history=np.array(history),
        )
