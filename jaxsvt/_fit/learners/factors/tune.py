"""Choose the factor model's units, width and number of sweeps on held-out entries."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import Task
from jaxsvt._fit.learners.factors.variational import (
    Linked,
    Posterior,
    alive,
    sweeps,
    variance_floor,
    widen,
)
from jaxsvt._fit.tools.budget import BUDGET
from jaxsvt._fit.tools.packed import factors
from jaxsvt._fit.tools.padding import grain
from jaxsvt._fit.tools.score import compare
from jaxsvt._fit.tools.units import Units, rms, units_along

MOST_SWEEPS, _PILOT_SWEEPS = 400, 25
# Components take this long to settle or switch off, whatever the error does meanwhile.
_FEWEST_SWEEPS = 8
# An error has to fall by this share to count as progress, and by more if few entries show it.
_GAIN = 0.003
# More components are tried if this share is in use, and if the last ones added gained this much.
_CROWDED = 0.8
_WORTH = 0.02


class Trial(NamedTuple):
    """A fit without the held-out entries, at its best sweep."""

    units: Units
    posterior: Posterior
    plan: list[tuple[int, int]]  # Each width on the way, and the sweeps taken at it.
    errors: np.ndarray  # At the held-out entries, in the data's units.
    history: list[float]
    converged: bool


def widths(shape: tuple[int, int], count: int) -> list[int]:
    """The numbers of components to try, rising. Spare ones switch off, and only cost time."""
    lines = sum(shape)
    # A sweep keeps a covariance for each line, inverts it, and adds one up for each entry.
    work = 16 * BUDGET  # Products of matrices do about this many operations at a time.
    affordable = min((2**28 / lines) ** (1 / 2), (work / lines) ** (1 / 3), (work / count) ** 0.5)
    most = int(max(4, min(affordable, max(10, 2 * count / lines), 160)))
    # Beyond half of the shorter side, the full covariance does the same for less.
    most = min(most, max(16, min(shape) // 2 + 8))
    # Nor does it leave a residual to learn the noise from, unless it stays two short of that side.
    most = min(
        max(min(shape) - 2, 1), most - most % grain(most, 8)
    )  # Each width is a program to compile.
    return [width for width in (16, 48, 96) if 1.4 * width <= most] + [most]


def _trial(
    task: Task,
    fold: np.ndarray,
    units: Units,
    linked: Linked,
    width: int,
    before: Trial | None = None,
) -> Trial:
    """Sweep until the held-out error, or the noise if nothing is held out, no longer falls."""
    layout, data = task.layout, task.layout.data
    held = fold if len(fold) else None
    problem, counts = layout.for_sweeps(units.standardize(data), held), layout.counts(held)
    test = data.subset(slice(0) if held is None else held)
    truth, scale = units.standardize(test), units.at(test.rows, test.cols)[1]
    weight = 1 if held is None else test.importance()
    first = widen(problem, data, before.posterior if before else None, width)
    plan, history = (before.plan, before.history[:]) if before else ([], [])
    gain = max(_GAIN, 0.1 / len(fold) ** 0.5) if len(fold) else _GAIN
    best, lowest, mark, marked, settled = None, np.inf, np.inf, 0, False
    for step, posterior in enumerate(
        itertools.islice(
            sweeps(problem, counts, first, linked), _PILOT_SWEEPS if task.pilot else MOST_SWEEPS
        ),
        1,
    ):
        rows, cols = (np.asarray(side.mean) for side in posterior.sides)
        left, right = factors(rows[test.rows], cols[test.cols])
        errors = (truth - np.sum(left * right, axis=1, dtype=float)) * weight
        # One far entry, which no sweep moves, would hide the progress at all the others.
        size = (rms(errors) * np.abs(errors).mean()) ** 0.5 if len(errors) else 0.0
        score = posterior.variance**0.5 if held is None else size
        history.append(score * rms(units.scale) if held is None else rms(errors * scale))
        task.report(history[-1])
        # Later sweeps have a cleaner rank, so an earlier one has to be better beyond chance.
        chance = 1 + 0.3 / np.sqrt(len(errors)) if len(errors) else np.inf
        if step <= _FEWEST_SWEEPS:
            lowest = mark = np.inf
        if score <= lowest * chance:
            best = Trial(
                units, posterior, [*plan, (width, step)], errors * scale, history[:], False
            )
        lowest = min(lowest, score)
        if score < mark * (1 - gain):
            mark, marked = score, step
        if settled := step - marked >= max(3, marked // 4) or score**2 < variance_floor(
            problem.dtype
        ):
            break
    if best is None:
        raise ValueError("The fit overflowed at once: the weights of `data` span too wide a range.")
    return best._replace(converged=settled)


def search(task: Task, held: np.ndarray, rank: int | None, linked: Linked) -> Trial:
    """The narrow fit in the best units, and then wider ones while they help."""
    layout, data = task.layout, task.layout.data
    known = data.without(held)
    plausible = layout.units[-1:] if task.pilot else layout.units
    choices = [units_along(known, units.axis) for units in plausible]
    width, *wider = widths(data.shape, len(data.values)) if rank is None else [rank]
    best = _trial(task, held, choices[0], linked, width)
    if not len(held):
        return best
    scale = layout.units[-1].at(data.rows[held], data.cols[held])[1]
    for units in choices[1:]:
        other = _trial(task, held, units, linked, width)
        best = other if compare(other.errors, best.errors, scale) < 1 else best
    for width in () if task.pilot else wider:
        if alive(best.posterior) < _CROWDED * best.plan[-1][0]:
            break
        other = _trial(task, held, best.units, linked, width, best)
        gain = 1 - compare(other.errors, best.errors, scale)
        best = other if gain > 0 else best
        if gain < _WORTH:
            break
    return best
