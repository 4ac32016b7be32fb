"""Long series side by side, as from sensors: related to each other, and each to its own past.

The dependence over time is a spectrum that is learned with the gaps, by stochastic EM. Every
season is a peak in it, so no period has to be named.
"""

from functools import partial

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Candidate, Contest, Report
from jaxsvt._fit.models.gaussian.conditional import Normal, from_filled, gap_variances, samples
from jaxsvt._fit.models.gaussian.stationary import Process
from jaxsvt._fit.models.units import by_line, rms
from jaxsvt._fit.tables.observed import Observed

_SHORTEST = 64
_MOST_SERIES = 256
_MOST_CELLS = 2**21
# On a larger table than this, only the sharper spectrum is tried.
_BOTH = 2**17
_STEPS = 10
_SOLVER_STEPS = 12
# Periodograms that are averaged into each value of the spectrum, over series and frequencies.
_AVERAGED = {"sharp": 8, "smooth": 32}


def _fill(
    table: np.ndarray, width: float, report: Report
) -> tuple[np.ndarray, Process, list[float]]:
    """The series `(count, length)` with their gaps filled, stacked on a draw of the error there."""
    from scipy.fft import next_fast_len

    count, length = table.shape
    # One more gap closes the circle, and keeps the end from being a neighbour of the start.
    circle = next_fast_len(length + max(length // 4, 50), real=True)
    padded = np.pad(table, ((0, 0), (0, circle - length)), constant_values=np.nan)
    gaps = np.isnan(padded)
    white = np.random.default_rng(0).standard_normal(padded.shape, np.float32)
    x, force = np.zeros((2, 2, count, circle), np.float32)
    x[0] = np.nan_to_num(padded)
    process, history = Process.white(count, circle), []
    for step in range(1, _STEPS + 1):
        # Filled values alone would be too smooth, and too like the other series.
        process = process.refit(np.stack([x[0] + x[1], x[0] - x[1]]), width)
        force[1] = process.forcing(white)
        before, x = x, process.settle(x, gaps, force, _SOLVER_STEPS * (3 if step == _STEPS else 1))
        history.append(rms((x - before)[0, :, :length]))
        report(step, _STEPS, history[-1])
    return x[..., :length], process, history


def _variances(process: Process, gaps: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """That of each entry, `(length, count)`, given the summed squares `drawn` for each series."""
    # What the other series tell about a gap is what they share beyond their own past.
    precision = process.unmix.T.astype(float) @ process.unmix
    news = Normal(np.zeros(len(drawn)), np.linalg.inv(precision))
    variances = gap_variances(gaps, news)
    alone = variances.sum(axis=0)
    # A series with few gaps borrows its ratio from the rest.
    share = 20 / max(gaps.sum(), 1)
    ratios = (drawn + share * drawn.sum() + 1e-12) / (alone + share * alone.sum() + 1e-12)
    return np.where(gaps, variances, 1 / np.diag(precision)) * ratios


def _fit(data: Observed, axis: int, kind: str, report: Report) -> Model:
    units = by_line(data, 1 - axis)
    table = samples(data, units, 1 - axis)
    filled, variances, drawn = np.nan_to_num(table), np.ones(table.shape), np.zeros(table.shape[1])
    history, side = [0.0], ("rows", "columns")[axis]
    # An empty or constant series has no spectrum, and keeps its centre.
    if (live := np.fmax.reduce(table) > np.fmin.reduce(table)).any():
        gaps, width = np.isnan(table[:, live]), max(_AVERAGED[kind] / live.sum(), 0.3)
        (found, errors), process, history = _fill(table[:, live].T, width, report)
        filled[:, live] = np.where(gaps, found.T, table[:, live])
        drawn[live] = np.sum(np.square(errors), axis=1)
        variances[:, live] = _variances(process, gaps, drawn[live])
    return from_filled(filled, variances, drawn, units, 1 - axis).noting(
        description=f"series with a {kind} spectrum, neighbouring {side} alike",
        history=np.array(history) * rms(units.scale),
    )


def learn_series(contest: Contest) -> list[Candidate]:
    """Candidates along each ordered side that is long enough."""
    shape = contest.layout.data.shape
    cells = shape[0] * shape[1]
    kinds = list(_AVERAGED)[: 2 if cells <= _BOTH else 1]
    return [
        contest.enter(partial(_fit, axis=axis, kind=kind, report=contest.report))
        for axis, order in enumerate(contest.orders)
        if order and shape[axis] >= max(_SHORTEST, shape[1 - axis])
        if shape[1 - axis] <= _MOST_SERIES and cells <= _MOST_CELLS
        for kind in kinds
    ]
