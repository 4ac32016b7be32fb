"""Whole tables, drawn about a model's fill with its own `std`.

A model tells how far each gap may be off, but not how gaps err together. That comes from a Gaussian
over the variables, which is fitted anew to a Bayesian bootstrap of the samples for each draw (as in
Honaker and King's Amelia), and from the memory of held-out errors along the samples.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxsvt._fit.draws.errors import as_tested, layers
from jaxsvt._fit.draws.rounding import rounded
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.rules.angles import Circular
from jaxsvt._fit.rules.constant import Pinned
from jaxsvt._fit.rules.symmetry import Mirrored
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools import stacks
from jaxsvt._fit.tools.budget import PILOT
from jaxsvt._fit.tools.conditional import Normal, blocks, pass_cost
from jaxsvt._fit.tools.normal import by_count, em_steps, standardized
from jaxsvt._fit.tools.order import neighbours

_WHOLE, _NARROWEST = 64, 8  # Variables that always share a Gaussian, and the fewest in a strip.
_STEPS = 60, 25  # The most steps of EM: for the fit, and from there for a draw.
_SETTLED = 0.003, 0.05  # The size of the last step then, as a share of the first.
_TRIALS = 4  # Draws of the parameters that show how much they add to the variance.
_UNLIKELY = 1e-3  # The least probability of a zero or a one, so that a sum can still move it.
_SHOWN = 30  # Entries that show the range of a variable.
_SAMPLES = 4  # For each variable, that it takes to learn a covariance over times.


class _Strip:
    """The Gaussian of some variables, `(samples, variables)`."""

    def __init__(self, table: np.ndarray) -> None:
        centre, scale = standardized(table)
        self.table = np.ascontiguousarray((table - centre) / scale)
        self.parts = list(blocks(gaps := np.isnan(table)))
        self.groups = list(by_count(gaps))
        self.cells = np.concatenate([cells.ravel() for cells in self.groups])
        self.normal = self._fit(None, None)
        self.fill, self.std, _ = self._conditional(self.normal, np.zeros(table.shape))
        # A calibrated `std` holds the parameters' error already, so the whole is scaled to it.
        rng = np.random.default_rng(0)
        trials = (self._drawn(np.zeros(table.shape), rng)[:2] for _ in range(_TRIALS))
        self.size = np.sqrt(np.mean([np.square(trial).sum(axis=0) for trial in trials]))

    def _fit(self, start: Normal | None, weights: np.ndarray | None) -> Normal:
        again, last, first = int(start is not None), start, 0.0
        for normal in itertools.islice(
            em_steps(self.table, self.parts, start, weights), _STEPS[again]
        ):
            if last is not None:
                step = np.linalg.norm(np.linalg.solve(normal.cov, normal.cov - last.cov))
                step += np.linalg.norm(normal.mean - last.mean)
                if step <= _SETTLED[again] * (first := first or float(step)):
                    break
            last = normal
        return normal

    def _conditional(self, normal: Normal, white: np.ndarray) -> np.ndarray:
        """For each gap: its mean, its deviation, and a score that goes with its sample's others."""
        n, precision = len(normal.mean), np.linalg.inv(normal.cov)
        precision = (precision + precision.T) / 2
        pull, found = np.nan_to_num(self.table - normal.mean) @ precision, []
        for cells in self.groups:
            sets = cells % n
            cov = stacks.invert(precision[sets[:, :, None], sets[:, None]])
            root = np.linalg.cholesky(cov + 1e-9 * cov * np.eye(sets.shape[1]))
            std = np.linalg.norm(root, axis=2)
            means = normal.mean[sets] - stacks.times(cov, pull.take(cells))
            found.append(
                np.reshape([means, std, stacks.times(root, white.take(cells)) / std], (3, -1))
            )
        return np.hstack(found)

    def _drawn(self, white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """How drawn parameters shift and scale each gap, over its deviation; and its score."""
        normal = self._fit(self.normal, rng.exponential(size=len(self.table)))
        fill, std, scores = self._conditional(normal, white)
        return np.array([(fill - self.fill) / self.std, std / self.std, scores])

    def draw(self, white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The same for every cell, `(3, samples, variables)`, with a variance of one on average."""
        found = np.zeros((3, self.table.size))
        found[:, self.cells] = self._drawn(white, rng)
        found[:2] /= self.size
        return found.reshape(3, *self.table.shape)


def _noise(gaps: np.ndarray, share: float, decay: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal, with this memory down each run of gaps and none across a known cell."""
    from scipy.signal import lfilter  # JAX requires SciPy, but it is slow to import.

    white = rng.standard_normal(gaps.shape)
    if not share:
        return white
    shocks = rng.standard_normal(gaps.shape)
    shocks[1:] *= (1 - decay**2) ** 0.5
    chain, last = lfilter([1], [1, -decay], shocks, axis=0), neighbours(~gaps)[0]
    fresh = np.take_along_axis(white - chain, last.clip(0), axis=0) * (last >= 0)
    chain += fresh * decay ** (np.arange(len(gaps))[:, None] - last)
    return share**0.5 * chain + (1 - share) ** 0.5 * white


class Sampler:
    """Draws for the `data` that a model was fitted to. `covariates` are further columns."""

    def __init__(self, model: Model, data: Observed, covariates: np.ndarray) -> None:
        self.tested, self.table = as_tested(model), data.dense()
        self.mirrored = any(isinstance(layer, Mirrored) for layer in layers(model))
        if self.mirrored:
            self.table = np.where(np.isnan(self.table), self.table.T, self.table)
        self.at = rows, cols = np.nonzero(np.isnan(self.table))
        self.mean = model.dense()[self.at]
        self.std = model.std(rows, cols) if len(rows) else np.zeros(0)
        for pinned in (layer for layer in layers(model) if isinstance(layer, Pinned)):
            self.std[~np.isnan(pinned.values[self.at[pinned.axis]])] = 0
        self.binary = (data.counts(1) > 0) & ~np.any(
            (self.table != 0) & (self.table != 1) & ~np.isnan(self.table), axis=0
        )
        self.ends = np.array([np.fmin.reduce(self.table), np.fmax.reduce(self.table)])
        self.binary &= self.ends[0] < self.ends[1]
        self.whole = (self.ends[0] < self.ends[1]) & ~np.any(self.table % 1 > 0, axis=0)

        # The samples are the longer side, or the times if too few lines show how those go together.
        self.axis = data.long_axis
        short, long = sorted(data.shape)
        if self.tested.memory[1 - self.axis][0] > self.tested.memory[self.axis][0]:
            self.axis ^= long < _SAMPLES * short or short > _WHOLE
        table = self.table.T if self.axis else self.table
        self.gaps = np.isnan(table)
        if not self.tested.memory[self.axis][0] and len(table) >= _SHOWN:
            # Where a model of logarithms knows little, its `std` can pass all that was ever seen.
            spans = np.fmax.reduce(table) - np.fmin.reduce(table)
            spans[np.sum(~self.gaps, axis=0) < _SHOWN] = np.inf
            self.std = np.minimum(self.std, spans[self.at[1 - self.axis]] / 2)
        (m, n), width = table.shape, table.shape[1]
        while (
            n > _WHOLE
            and width > _NARROWEST
            and n / width * pass_cost(m, width, data.density) > PILOT
        ):
            width = -(-width // 2)
        extra = np.zeros((m, 0)) if self.axis else covariates
        self.strips = [
            (part, _Strip(np.hstack([table[:, part], extra])))
            for part in np.array_split(np.arange(n), -(-n // width))
            if self.gaps[:, part].any()
        ]

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """One table, which obeys the rules."""
        from scipy.special import ndtr  # JAX requires SciPy, but it is slow to import.

        found = np.zeros((3, *self.gaps.shape))
        for part, strip in self.strips:
            white = _noise(np.isnan(strip.table), *self.tested.memory[self.axis], rng)
            found[:, :, part] = strip.draw(white, rng)[:, :, : len(part)]
        shift, scale, score = (a[self.at] for a in (found.mT if self.axis else found))
        table, std = self.table.copy(), np.zeros(self.table.shape)
        drawn = self.mean + self.std * (shift + scale * self.tested.shapes(score, *self.at))
        if ranges := self.tested.rules.ranges:
            # Clipping would heap draws on an end, such as zero, that the column never reaches.
            edge, (low, high) = ranges.clip(drawn, *self.at), self.ends[:, self.at[1]]
            drawn = np.where((edge == low) | (edge == high), edge, 2 * edge - drawn)
        # In a column of zeros and ones, the fill is the probability of a one.
        ones = ndtr(-score) < self.mean + self.std * shift
        binary = self.binary[self.at[1]]
        chance = self.mean.clip(_UNLIKELY, 1 - _UNLIKELY)
        table[self.at] = np.where(binary, ones, drawn)
        std[self.at] = np.where(binary & (self.std > 0), np.sqrt(chance * (1 - chance)), self.std)
        table = self.tested.rules.project(table, std)[0]
        table = rounded(table, std, self.whole, self.tested.rules, rng)
        if self.mirrored:
            table = np.where(np.isnan(self.table), np.triu(table) + np.triu(table, 1).T, table)
        return table


def sampler_of(
    model: Model, data: Observed, covariates: np.ndarray
) -> Callable[[np.random.Generator], np.ndarray]:
    """What draws one table. An angle is the direction of a drawn sine and a drawn cosine."""
    if not isinstance(model, Circular):
        return Sampler(model, data, covariates)
    parts = model.angles.components(data)
    sines = Sampler(model.model, parts[0], covariates)
    cosines = Sampler(model.cosines, parts[1], covariates)
    return lambda rng: model.angles.of_tables(sines(rng), cosines(rng))
