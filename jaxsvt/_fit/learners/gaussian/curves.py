"""Each line is a curve along an ordered side, as in a panel of states by years.

The curves are samples of one Gaussian process. Its covariance is a sum of kernels whose weights
maximise the likelihood, and may then move towards the covariance that the curves themselves show.
Few weights need few curves, and a kernel knows that a run of gaps starts where the curve left off.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import SIDES, Learner, Task
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.models.gaussian import as_factors
from jaxsvt._fit.tools.budget import BUDGET, affordable, windows
from jaxsvt._fit.tools.conditional import (
    Block,
    Normal,
    blocks,
    condition,
    pass_cost,
    posterior,
    samples,
)
from jaxsvt._fit.tools.sample import some_rows
from jaxsvt._fit.tools.units import rms, units_along

# Steps that weigh the kernels, and those that then move towards the curves' own covariance.
_STEPS, _FREE_STEPS = 24, 8
_NARROWEST = 48  # A window has to hold a gap and what lies around it.
_JITTER = 1e-7  # Keeps a sum of smooth kernels positive definite.


def _kernels(length: int, period: int) -> np.ndarray:
    """A level, noise, rough and smooth wandering at three ranges each, and any season."""
    lag = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    rough = [np.exp(-lag / reach) for reach in (2, length / 4, 2 * length)]
    smooth = [(1 + lag / reach) * np.exp(-lag / reach) for reach in (2, length / 5, length)]
    seasons = [(lag % period == 0) * np.exp(-lag / r) for r in (3 * period, np.inf) if period]
    return np.array([lag >= 0, lag == 0, *rough, *smooth, *seasons], float)


def _reweigh(
    weights: np.ndarray, kernels: np.ndarray, seen: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Scale each kernel by the energy that the data show along it, over what it leads to expect."""
    a, b = (np.maximum(np.tensordot(kernels, m, 2), 1e-300) for m in (seen, expected))
    return weights * np.clip(a / b, 0.05, 20) ** 0.7


class _Process(NamedTuple):
    """The curves' distribution, and the weights of the kernels behind it."""

    normal: Normal
    mean_cov: np.ndarray  # How uncertain its mean is.
    own: np.ndarray  # For each curve about the mean.
    common: np.ndarray  # For the mean. It is a process too, so it goes on where no curve is known.


def _step(
    table: np.ndarray, parts: list[Block], kernels: np.ndarray, old: _Process, stage: str
) -> _Process:
    """Update the mean curve. In the `stage` "kernels" or "shape", learn that too."""
    (count, length), (normal, _, own, common) = table.shape, old
    centred, _, total = condition(table, parts, normal)
    precision, prior = normal.precision, np.tensordot(common, kernels, 1)
    # The precision of each curve's known entries, summed.
    known = count * precision - precision @ total @ precision
    slopes = centred @ precision
    inverse = np.linalg.inv(np.eye(length) + known @ prior)
    slope = inverse @ (slopes.sum(axis=0) + known @ normal.mean)
    if stage == "kernels":
        own = _reweigh(own, kernels, slopes.T @ slopes, known * (1 - 1 / max(count, 2)))
        common = _reweigh(common, kernels, np.outer(slope, slope), inverse @ known)
    cov = np.tensordot(own, kernels, 1) + _JITTER * np.eye(length)
    if stage == "shape":
        # The kernels count for as many curves as the side is long.
        cov = (centred.T @ centred + total + length * cov) / (count + length)
    return _Process(Normal(prior @ slope, cov), prior @ inverse, own, common)


@dataclasses.dataclass(frozen=True, eq=False)
class Curves(Learner):
    """The samples are the curves. A long side is taken in windows, which share their kernels."""

    scaled: bool = False  # Whether each curve has its own units.
    free: bool = False  # Whether the covariance may leave the kernels.
    # The kernels' weights for each fold. They are the same with or without `free`.
    weighed: dict[bytes, _Process] = dataclasses.field(default_factory=dict)

    aspect = 4.0

    def _step_cost(self, curves: int, width: int) -> float:
        return pass_cost(curves, width, self.data.density) + width**3 + 100 * width**2

    def _cost(self, curves: int, length: int, width: int) -> float:
        """The kernels are weighed on one window, and every window takes a few more steps."""
        count = 1 + 4 / 3 * (length / width - 1)
        return (_STEPS + (3 + self.free * _FREE_STEPS) * count) * self._step_cost(curves, width)

    @cached_property
    def _width(self) -> int:
        """That of a window: all of a short side, and the less of it the longer it is."""
        first, length = dataclasses.replace(self, free=False), self.size[1]

        def cost(_: int, width: int) -> float:
            return first._cost(min(self.size[0], width), length, width)

        return max(affordable(cost, 1, length, 1, BUDGET / 8)[1], min(length, _NARROWEST))

    def cost(self, samples: int, variables: int) -> float:
        return self._cost(samples, variables, min(variables, self._width))

    def variants(self) -> list[Learner]:
        # One window of a few curves shows no shape that would hold in the others.
        shown = self.size[0] * self._width >= self.size[1]
        return [dataclasses.replace(self, free=True)] if shown else []

    def on(self, task: Task) -> Learner:
        return dataclasses.replace(self, task=task, weighed={})

    def fit(self, held: np.ndarray) -> Model:
        data, time = self.data.without(held), 1 - self.axis
        table = samples(data, units := units_along(data, self.axis if self.scaled else None), time)
        width, order = self._width, self.task.layout.orders[time]
        most = max(int(self.size[0] * BUDGET / 4 / self.cost(self.size[0], width)), width)
        kernels, history = _kernels(width, order.period if order else 0), []

        def learn(window: slice, process: _Process, stages: list[str]) -> _Process:
            curves = table[:, window]
            curves = curves[~np.isnan(curves).all(axis=1)]
            if len(curves) > most and len(stages) > 1:
                curves = curves[some_rows(~np.isnan(curves), most)]
            parts = list(blocks(np.isnan(curves)))
            for stage in stages:
                process = _step(curves, parts, kernels, process, stage)
                history.append(process.normal.unexplained.mean() ** 0.5 * rms(units.scale))
                self.task.report(history[-1])
            return process

        spans, gaps = windows(self.size[1], width), np.isnan(table)
        if (key := held.tobytes()) not in self.weighed:
            even = np.full(len(kernels), 1 / len(kernels))
            start = _Process(
                Normal(np.zeros(width), kernels.mean(axis=0)), np.eye(width), even, even
            )
            fullest = min((window for window, _ in spans), key=lambda w: gaps[:, w].sum())
            # The first mean is no estimate, so the curves' distance from it says nothing yet.
            self.weighed[key] = learn(
                fullest, start, ["mean"] + ["kernels"] * self.task.steps(_STEPS)
            )
        fills, variances = np.empty((2, *table.shape))
        for window, part in spans:
            process = learn(window, self.weighed[key], ["mean"])
            if self.free:
                process = learn(window, process, ["shape"] * _FREE_STEPS)
            centred = posterior(table[:, window], process.normal)[0]
            # A curve's known entries explain away much of the error in the mean, such as its level.
            wider = process.normal.cov + (process.mean_cov + process.mean_cov.T) / 2
            spread = posterior(table[:, window], Normal(process.normal.mean, wider))[1].clip(
                _JITTER
            )
            own = slice(part.start - window.start, part.stop - window.start)
            fills[:, part] = (centred + process.normal.mean)[:, own]
            variances[:, part] = spread[:, own]
        model: Model = Filled.of(table, fills, variances, units, time)
        if len(spans) == 1 and len(table) >= width:
            model = as_factors(centred, spread, process.normal, units, time)
        words = "curves" + " of learned shape" * self.free
        words += f", each {SIDES[self.axis][:-1]} scaled" * self.scaled
        return model.noting(
            description=f"{words}, neighbouring {SIDES[time]} alike", history=np.array(history)
        )
