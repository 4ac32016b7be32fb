"""Each line is a curve along a short, ordered side, as in a panel of states by years.

The curves are samples of one Gaussian process. Its covariance is a sum of kernels whose weights
maximise the likelihood, and may then move towards the covariance that the curves themselves show.
Few weights need few curves, and a kernel knows that a run of gaps starts where the curve left off.
"""

from functools import partial

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Candidate, Contest, Report
from jaxsvt._fit.models.gaussian.conditional import (
    Normal,
    as_factors,
    blocks,
    condition,
    from_filled,
    posterior,
    samples,
)
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.units import by_line, rms, units_along
from jaxsvt._fit.tables.observed import Observed

# The longest side, and that where most gaps are single entries and there is less to gain.
_LONGEST, _BRIEF = 256, 64
_MOST_COST = 2**27
_MANY = 20
# Lines get units of their own if the logarithms of those have this deviation.
_UNEVEN = 0.7
_STEPS = 24
_FREE_STEPS = 8
_JITTER = 1e-7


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


def _learn(
    table: np.ndarray, kernels: np.ndarray, free: bool, report: Report
) -> tuple[Normal, np.ndarray, list[float]]:
    """The curves' distribution, the variance of its mean, and the unexplained deviations."""
    (count, length), parts = table.shape, list(blocks(np.isnan(table)))
    jitter = _JITTER * np.eye(length)
    # The mean curve is a process too, so that it goes on where no line is known.
    own = common = np.full(len(kernels), 1 / len(kernels))
    normal, history = Normal(np.zeros(length), np.tensordot(own, kernels, 1)), []
    steps = _STEPS + free * _FREE_STEPS
    for step in range(steps):
        centred, _, total = condition(table, parts, normal)
        precision, prior = np.linalg.inv(normal.cov), np.tensordot(common, kernels, 1)
        # The precision of each curve's known entries, summed.
        known = count * precision - precision @ total @ precision
        pulls = centred @ precision
        inverse = np.linalg.inv(np.eye(length) + known @ prior)
        pull = inverse @ (pulls.sum(axis=0) + known @ normal.mean)
        mean = prior @ pull
        if step < _STEPS:
            # The first mean is no estimate, so the curves' distance from it says nothing yet.
            if step:
                own = _reweigh(own, kernels, pulls.T @ pulls, known * (1 - 1 / count))
            common = _reweigh(common, kernels, np.outer(pull, pull), inverse @ known)
            cov = np.tensordot(own, kernels, 1) + jitter
        else:
            # The kernels count for as many curves as the side is long.
            scatter = centred.T @ centred + (total + total.T) / 2
            cov = (scatter + length * (np.tensordot(own, kernels, 1) + jitter)) / (count + length)
        normal = Normal(mean, cov)
        history.append(float(np.mean(1 / np.diag(precision)) ** 0.5))
        report(step + 1, steps, history[-1])
    return normal, np.maximum(np.diag(prior @ inverse), 0), history


def _scalings(layout: Layout, axis: int) -> list[bool]:
    """Whether to scale each line. A part of a trending line misjudges its scale, so it is rare."""
    if layout.units[0].axis == axis:
        return [True]
    return [False, True] if np.log(by_line(layout.data, axis).scale).std() > _UNEVEN else [False]


def _fit(data: Observed, axis: int, period: int, scaled: bool, free: bool, report: Report) -> Model:
    units = units_along(data, 1 - axis if scaled else None)
    table = samples(data, units, axis)
    used = table[~np.isnan(table).all(axis=1)]
    normal, doubt, history = _learn(used, _kernels(table.shape[1], period), free, report)
    centred, variances = posterior(table, normal)
    side, line = ("rows", "columns")[axis], ("column", "row")[axis]
    words = "curves" + " of learned shape" * free + f", each {line} scaled" * scaled
    variances += doubt
    if len(table) >= table.shape[1]:
        model = as_factors(centred, variances, normal, units, axis)
    else:
        doubts = np.sum(variances * np.isnan(table), axis=1)
        model = from_filled((centred + normal.mean).T, variances.T, doubts, units, 1 - axis)
    return model.noting(
        description=f"{words}, neighbouring {side} alike",
        history=np.array(history) * rms(units.scale),
    )


def learn_curves(contest: Contest) -> list[Candidate]:
    """Candidates along each ordered side that is short enough."""
    layout, data, found = contest.layout, contest.layout.data, []
    for axis, order in enumerate(contest.orders):
        length, count = data.shape[axis], data.shape[1 - axis]
        if order is None or length > (_BRIEF if contest.quick else _LONGEST) or count < 3:
            continue
        # So many curves show their whole covariance, and need no kernel.
        if layout.counts()[axis].min() > _MANY * length:
            continue
        gaps = length - np.bincount((data.cols, data.rows)[axis], minlength=count)
        if np.sum((gaps + length / 10) ** 3 / 4 + length**2) > _MOST_COST:
            continue
        for scaled in _scalings(layout, 1 - axis):
            fit = partial(
                _fit, axis=axis, period=order.period, scaled=scaled, report=contest.report
            )
            found += [contest.enter(partial(fit, free=free)) for free in (False, True)]
    return found
