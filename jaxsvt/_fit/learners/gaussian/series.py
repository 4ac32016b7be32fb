"""Long series side by side, as from sensors: related to each other, and each to its own past.

The dependence over time is a spectrum that is learned with the gaps, by stochastic EM. Every
season is a peak in it, so no period has to be named.
"""

import numpy as np

from jaxsvt._fit.learners.base import SIDES, Learner
from jaxsvt._fit.learners.gaussian.stationary import Process
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tools.budget import windows
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.order import interpolate
from jaxsvt._fit.tools.units import by_line, rms

# Steps of EM, and of conjugate gradients in each.
_STEPS, _SOLVER_STEPS = 8, 20
# Periodograms that are averaged into each value of the spectrum, over series and frequencies.
_AVERAGED = 8
_SHORT = 2.5  # Steps into a gap.
_ALIKE = 20  # Gaps' worth of belief that a series, or a depth, errs as the others do.


class _Circle:
    """Series `(count, length)`, joined end to start by one more gap so that FFTs apply.

    `x` holds them with their gaps filled, stacked on a draw of the error of that fill.
    """

    def __init__(self, table: np.ndarray) -> None:
        from scipy.fft import next_fast_len  # JAX requires SciPy, but it is slow to import.

        count, self.length = table.shape
        self.size = next_fast_len(self.length + max(self.length // 8, 50), real=True)
        padded = np.pad(table, ((0, 0), (0, self.size - self.length)), constant_values=np.nan)
        self.gaps = np.isnan(padded)
        self.white = np.random.default_rng(0).standard_normal(padded.shape, np.float32)
        self.x = np.zeros((2, count, self.size), np.float32)
        # Straight lines are a good start across a short gap, and the mean deep in a long one.
        lines, depths = interpolate(padded.T)
        self.x[0] = lines.T * np.where(self.gaps, np.exp(-depths.T / _SHORT), 1)

    def settle(self, process: Process, steps: int) -> float:
        """Move the fill towards its conditional mean, and return how far it went."""
        force = np.stack([np.zeros_like(self.white), process.forcing(self.white)])
        before, self.x = self.x, process.settle(self.x, self.gaps, force, steps)
        return rms((self.x - before)[0, :, : self.length])


def _variances(process: Process, table: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """That of each cell of a `(length, count)` table, fitted to the squares of errors `drawn`."""
    gaps, precision = np.isnan(table), process.unmix.T.astype(float) @ process.unmix
    cov = np.linalg.inv(precision)
    # A series' variance lies between that given all others and that given none, by how many of
    # those that it follows are missing with it.
    ties = np.square(precision) * np.diag(cov) * (1 - np.eye(len(cov)))
    lost = gaps @ (ties / (ties.sum(axis=1, keepdims=True) + 1e-300)).T
    variances = (np.diag(cov) * np.diag(precision)) ** lost / np.diag(precision)
    depths = np.log2(2 * interpolate(table)[1]).round().astype(int)
    series = np.broadcast_to(np.arange(len(cov)), gaps.shape)
    for labels in np.zeros_like(depths), depths, series:
        count, total = (
            np.bincount(labels[gaps], weights, labels.max() + 1)
            for weights in (None, (drawn / variances)[gaps])
        )
        prior = 1e-9 if len(count) == 1 else _ALIKE
        ratios = (total + prior) / (count + prior)
        variances *= (np.maximum.accumulate(ratios) if labels is depths else ratios)[labels]
    return variances


class Series(Learner):
    """The samples are the times. The spectrum is learned from as many as the budget allows."""

    aspect = 64.0

    def cost(self, samples: int, variables: int) -> float:
        return samples * variables * (5000 + 40.0 * variables) + 3e7

    def _fill(self, table: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray, list[float]]:
        """The means and variances of a `(length, count)` table, and the change in each step."""
        spans = (window for window, _ in windows(len(table), times))
        fullest = min(spans, key=lambda window: np.isnan(table[window]).sum())
        circle, history = _Circle(table[fullest].T), []
        process = Process.white(table.shape[1], circle.size)
        width = max(_AVERAGED / table.shape[1], 0.3)
        for _ in range(self.task.steps(_STEPS)):
            # Filled values alone would be too smooth, and too like the other series.
            fill, error = circle.x
            process = process.refit(np.stack([fill + error, fill - error]), width)
            history.append(circle.settle(process, _SOLVER_STEPS))
            self.task.report(history[-1])
        if times < len(table):
            circle = _Circle(table.T)
            circle.settle(process := process.resized(circle.size), _STEPS // 2 * _SOLVER_STEPS)
        circle.settle(process, _SOLVER_STEPS)
        fill, error = circle.x[..., : len(table)].transpose(0, 2, 1)
        return fill, _variances(process, table, np.square(error)), history

    def fit(self, held: np.ndarray) -> Model:
        data, across = self.data.without(held), 1 - self.axis
        table = samples(data, units := by_line(data, across), across)
        fills, variances, history = np.zeros(table.shape), np.ones(table.shape), [0.0]
        # An empty or constant series has no spectrum, and keeps its centre.
        live = np.flatnonzero(np.fmax.reduce(table) > np.fmin.reduce(table))
        times, width = self.strip()
        for some in np.array_split(live, -(-len(live) // width)) if len(live) else ():
            fills[:, some], variances[:, some], history = self._fill(table[:, some], times)
        words = f"series, neighbouring {SIDES[self.axis]} alike"
        return Filled.of(table, fills, variances, units, across).noting(
            description=words, history=np.array(history) * rms(units.scale)
        )
