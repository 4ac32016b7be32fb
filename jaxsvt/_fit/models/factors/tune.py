"""Choose the factor model's units, width and number of sweeps on held-out entries."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.contest import Contest
from jaxsvt._fit.models.factors.posterior import factors
from jaxsvt._fit.models.factors.variational import Belief, alive, sweeps, variance_floor, widen
from jaxsvt._fit.models.padding import grain
from jaxsvt._fit.models.units import Units, rms, units_along

MOST_SWEEPS = 400
# Components take this long to settle or switch off, whatever the error does meanwhile.
_FEWEST_SWEEPS = 8
# An error has to fall by this share to count as progress.
_GAIN = 0.003
# More components are tried if this share is in use, and if the last ones added gained this much.
_CROWDED = 0.8
_WORTH = 0.02


class Trial(NamedTuple):
    """A fit without the held-out entries, at its best sweep."""

    units: Units
    linked: bool
    belief: Belief
    plan: list[tuple[int, int]]  # Each width on the way, and the sweeps taken at it.
    errors: np.ndarray  # At the held-out entries, in the data's units.
    history: list[float]
    converged: bool


def widths(shape: tuple[int, int], count: int) -> list[int]:
    """The numbers of components to try, rising. Spare ones switch off, and only cost time."""
    lines = sum(shape)
    # A sweep keeps a covariance for each line, inverts it, and adds one up for each entry.
    affordable = min((2**28 / lines) ** (1 / 2), (2**35 / lines) ** (1 / 3), (2**35 / count) ** 0.5)
    most = int(max(4, min(affordable, max(10, 2 * count / lines), 160)))
    most = min(*shape, most - most % grain(most, 8))  # Each width is a program to compile.
    return [width for width in (16, 48, 96) if 1.4 * width <= most] + [most]


def _trial(
    contest: Contest, units: Units, linked: bool, width: int, before: Trial | None = None
) -> Trial:
    """Sweep until the held-out error, or the noise if nothing is held out, no longer falls."""
    layout, data = contest.layout, contest.layout.data
    held = contest.folds[0] if contest.folds else None
    problem, counts = layout.for_sweeps(units.standardize(data), held), layout.counts(held)
    test = data.subset(slice(0) if held is None else held)
    truth, scale = units.standardize(test), units.at(test.rows, test.cols)[1]
    weight = 1 if held is None else test.importance()
    first = widen(problem, data, before.belief if before else None, width)
    plan, history = (before.plan, before.history[:]) if before else ([], [])
    best, lowest, mark, marked, settled = None, np.inf, np.inf, 0, False
    for step, belief in enumerate(
        itertools.islice(sweeps(problem, counts, first, linked), MOST_SWEEPS), 1
    ):
        rows, cols = (np.asarray(side.mean) for side in belief.sides)
        left, right = factors(rows[test.rows], cols[test.cols])
        errors = (truth - np.sum(left * right, axis=1, dtype=float)) * weight
        score = belief.variance**0.5 if held is None else rms(errors)
        history.append(score * rms(units.scale) if held is None else rms(errors * scale))
        contest.report(step, MOST_SWEEPS, history[-1])
        # Later sweeps have a cleaner rank, so an earlier one has to be better beyond chance.
        chance = 1 + 0.3 / np.sqrt(len(errors)) if len(errors) else np.inf
        if step <= _FEWEST_SWEEPS:
            lowest = mark = np.inf
        if score <= lowest * chance:
            best = Trial(
                units, linked, belief, [*plan, (width, step)], errors * scale, history[:], False
            )
        lowest = min(lowest, score)
        if score < mark * (1 - _GAIN):
            mark, marked = score, step
        if settled := step - marked >= max(3, marked // 4) or score**2 < variance_floor(
            problem.dtype
        ):
            break
    if best is None:
        raise ValueError("The fit overflowed at once: the weights of `data` span too wide a range.")
    return best._replace(converged=settled)


def search(contest: Contest, rank: int | None, linked: bool) -> Iterator[Trial]:
    """Ever better fits: the narrow one in the best units, then wider ones while they help."""
    data, ratio = contest.layout.data, contest.ratio
    known = data.without(contest.folds[0]) if contest.folds else data
    choices = [units_along(known, units.axis) for units in contest.layout.units]
    width, *wider = widths(data.shape, len(data.values)) if rank is None else [rank]
    best = _trial(contest, choices[0], linked, width)
    if not contest.folds:
        yield best
        return
    for units in choices[1:]:
        other = _trial(contest, units, linked, width)
        best = other if ratio(other.errors, best.errors) < 1 else best
    yield best
    for width in wider:
        if alive(best.belief) < _CROWDED * best.plan[-1][0]:
            return
        other = _trial(contest, best.units, linked, width, best)
        gain = 1 - ratio(other.errors, best.errors)
        if gain > 0:
            yield (best := other)
        if gain < _WORTH:
            return
