"""Choose the units, the width and the number of sweeps on held-out entries."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.model import Model
from jaxsvt._fit.posterior import factors
from jaxsvt._fit.trials import Layout, Misses, calibrate, describe, folds, importance, subset
from jaxsvt._fit.units import Units, candidates, rms
from jaxsvt._fit.variational import State, alive, finish, noise_floor, start, sweeps

Progress = Callable[[int, int, float], None]

_MOST_SWEEPS = 400
_FEWEST_SWEEPS = 8
_LAST_SWEEPS = 3
# An error has to fall by this share to count as progress.
_GAIN = 0.003


class Trial(NamedTuple):
    """One fit without the held-out entries, at its best sweep."""

    units: Units
    width: int
    state: State
    errors: np.ndarray  # At the held-out entries, in the data's units.
    history: list[float]
    converged: bool


def widths(shape: tuple[int, int], count: int) -> list[int]:
    """The numbers of components to try, rising. Spare ones switch off, and only cost time."""
    lines = sum(shape)
    # A sweep keeps a covariance for each line, inverts it, and adds one up for each entry.
    affordable = min((2**28 / lines) ** (1 / 2), (2**35 / lines) ** (1 / 3), (2**35 / count) ** 0.5)
    most = int(min(*shape, max(4, min(affordable, max(10, 2 * count / lines), 160))))
    return [width for width in (16, 64) if 2 * width <= most] + [most]


def _trial(
    layout: Layout, units: Units, width: int, held: np.ndarray | None, report: Progress
) -> Trial:
    """Sweep until the held-out error, or the noise if nothing is held out, no longer falls."""
    data = layout.data
    problem, counts = layout.problem(units.standardize(data), held), layout.counts(held)
    test = subset(data, slice(0) if held is None else held)
    truth, scale = units.standardize(test), units.at(test.rows, test.cols)[1]
    weight = 1 if held is None else importance(test)
    states = sweeps(problem, counts, start(problem, len(data.values), width))
    history: list[float] = []
    best, lowest, mark, marked = None, np.inf, np.inf, 0
    for step, state in enumerate(itertools.islice(states, _MOST_SWEEPS), 1):
        rows, cols = (np.asarray(side.mean) for side in state.sides)
        left, right = factors(rows[test.rows], cols[test.cols], np)
        errors = (truth - np.sum(left * right, axis=1, dtype=float)) * weight
        score = state.noise**0.5 if held is None else rms(errors)
        history.append(score * rms(units.scale) if held is None else rms(errors * scale))
        report(step, _MOST_SWEEPS, history[-1])
        # Later sweeps have a cleaner rank, so an earlier one has to be better beyond chance.
        chance = 1 + 0.3 / np.sqrt(len(errors)) if len(errors) else np.inf
        if step <= _FEWEST_SWEEPS:
            lowest = mark = np.inf
        if score <= lowest * chance:
            best = Trial(units, width, state, errors * scale, history[:], True)
        lowest = min(lowest, score)
        if score < mark * (1 - _GAIN):
            mark, marked = score, step
        if step - marked >= max(4, marked // 4) or score**2 < noise_floor(layout.dtype):
            break
    else:
        if best is None:
            raise FloatingPointError("The first sweep overflowed. Are the weights extreme?")
        return best._replace(converged=False)
    assert best is not None
    return best


def _better(a: Trial, b: Trial) -> Trial:
    """Compare errors entry by entry, in logarithms, so that no line's unit decides alone."""
    sizes = np.abs(a.errors), np.abs(b.errors)
    soft = 0.5 * (sizes[0] + sizes[1]) + np.finfo(float).tiny
    return b if not len(soft) or np.mean(np.log((sizes[1] + soft) / (sizes[0] + soft))) < 0 else a


def fit_bayes(layout: Layout, rank: int | None, progress: Progress | None) -> Model:
    """The variational model that does best on held-out entries, refitted with them."""
    data = layout.data
    held, *others = folds(data) or [None]
    done = itertools.count(1)

    def report(step: int, most: int, error: float) -> None:
        if progress:
            total = next(done)
            progress(total, total - step + most, error)

    def model(state: State, units: Units, without: np.ndarray | None) -> Model:
        kept = alive(state) if rank is None else rank
        return Model(*finish(state, layout.counts(without), kept), state.noise, units)

    width, *wider = widths(data.shape, len(data.values)) if rank is None else [rank]
    first, *rest = (_trial(layout, units, width, held, report) for units in candidates(data))
    best = _better(first, rest[0]) if rest else first
    for width in wider:
        if alive(best.state) < best.width:
            break
        best = _better(best, _trial(layout, best.units, width, held, report))
        if best.width < width:
            break

    units, state = best.units, best.state
    values, misses = units.standardize(data), []
    if held is not None:
        misses.append(Misses.of(model(state, units, held), subset(data, held)))
        for fold in others:
            problem = layout.problem(values, fold)
            again = sweeps(problem, layout.counts(fold), start(problem, len(values), best.width))
            other = state
            for other in itertools.islice(again, len(best.history)):  # noqa: B007
                pass
            misses.append(Misses.of(model(other, units, fold), subset(data, fold)))
        last = sweeps(layout.problem(values), layout.counts(), state)
        for state in itertools.islice(last, _LAST_SWEEPS):  # noqa: B007
            pass
    return dataclasses.replace(
        calibrate(model(state, units, None), data, misses),
        method=f"learned shrinkage and offsets{describe(units)}",
        converged=best.converged,
        history=np.array(best.history),
    )
