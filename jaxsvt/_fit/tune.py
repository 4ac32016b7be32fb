"""Choose the factor model's units, width and number of sweeps on held-out entries."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.model import Model
from jaxsvt._fit.posterior import factors
from jaxsvt._fit.trials import Candidate, Layout, Misses, Report, importance, subset
from jaxsvt._fit.units import Units, rms
from jaxsvt._fit.variational import State, alive, finish, noise_floor, sweeps, widen

_MOST_SWEEPS = 400
# Components take this long to settle or switch off, whatever the error does meanwhile.
_FEWEST_SWEEPS = 8
_LAST_SWEEPS = 4
# An error has to fall by this share to count as progress.
_GAIN = 0.003
# More components are tried if this share is in use, and if the last ones added gained this much.
_CROWDED = 0.8
_WORTH = 0.02


class Trial(NamedTuple):
    """A fit without the held-out entries, at its best sweep."""

    units: Units
    state: State
    plan: list[tuple[int, int]]  # Each width on the way, and the sweeps taken at it.
    errors: np.ndarray  # At the held-out entries, in the data's units.
    history: list[float]
    converged: bool


def widths(shape: tuple[int, int], count: int) -> list[int]:
    """The numbers of components to try, rising. Spare ones switch off, and only cost time."""
    lines = sum(shape)
    # A sweep keeps a covariance for each line, inverts it, and adds one up for each entry.
    affordable = min((2**28 / lines) ** (1 / 2), (2**35 / lines) ** (1 / 3), (2**35 / count) ** 0.5)
    most = int(min(*shape, max(4, min(affordable, max(10, 2 * count / lines), 160))))
    return [width for width in (16, 48, 96) if 1.4 * width <= most] + [most]


def _trial(
    layout: Layout,
    units: Units,
    width: int,
    held: np.ndarray | None,
    report: Report,
    before: Trial | None = None,
) -> Trial:
    """Sweep until the held-out error, or the noise if nothing is held out, no longer falls."""
    data = layout.data
    problem, counts = layout.for_sweeps(units.standardize(data), held), layout.counts(held)
    test = subset(data, slice(0) if held is None else held)
    truth, scale = units.standardize(test), units.at(test.rows, test.cols)[1]
    weight = 1 if held is None else importance(test)
    first = widen(problem, len(data.values), before.state if before else None, width)
    plan, history = (before.plan, before.history[:]) if before else ([], [])
    best, lowest, mark, marked, settled = None, np.inf, np.inf, 0, False
    for step, state in enumerate(itertools.islice(sweeps(problem, counts, first), _MOST_SWEEPS), 1):
        rows, cols = (np.asarray(side.mean) for side in state.sides)
        left, right = factors(rows[test.rows], cols[test.cols])
        errors = (truth - np.sum(left * right, axis=1, dtype=float)) * weight
        score = state.noise**0.5 if held is None else rms(errors)
        history.append(score * rms(units.scale) if held is None else rms(errors * scale))
        report(step, _MOST_SWEEPS, history[-1])
        # Later sweeps have a cleaner rank, so an earlier one has to be better beyond chance.
        chance = 1 + 0.3 / np.sqrt(len(errors)) if len(errors) else np.inf
        if step <= _FEWEST_SWEEPS:
            lowest = mark = np.inf
        if score <= lowest * chance:
            best = Trial(units, state, [*plan, (width, step)], errors * scale, history[:], False)
        lowest = min(lowest, score)
        if score < mark * (1 - _GAIN):
            mark, marked = score, step
        if settled := step - marked >= max(3, marked // 4) or score**2 < noise_floor(problem.dtype):
            break
    if best is None:
        raise ValueError("The fit overflowed at once: the weights of `data` span too wide a range.")
    return best._replace(converged=settled)


def _last(states: Iterator[State], count: int, state: State) -> State:
    """The state after `count` more sweeps, or as many as the arithmetic allows."""
    return deque(itertools.chain([state], itertools.islice(states, count)), maxlen=1)[0]


def search(
    layout: Layout,
    choices: list[Units],
    rank: int | None,
    held: np.ndarray | None,
    ratio: Callable[[np.ndarray, np.ndarray], float],
    report: Report,
) -> Iterator[Trial]:
    """Ever better fits: the narrow one in the best units, then wider ones while they help.

    `ratio` compares two sets of errors at the held-out entries, and is below one if the first is
    better.
    """
    data = layout.data
    width, *wider = widths(data.shape, len(data.values)) if rank is None else [rank]
    best = _trial(layout, choices[0], width, held, report)
    if held is None:
        yield best
        return
    for units in choices[1:]:
        other = _trial(layout, units, width, held, report)
        best = other if ratio(other.errors, best.errors) < 1 else best
    yield best
    for width in wider:
        if alive(best.state) < _CROWDED * best.plan[-1][0]:
            return
        other = _trial(layout, best.units, width, held, report, best)
        gain = 1 - ratio(other.errors, best.errors)
        if gain > 0:
            yield (best := other)
        if gain < _WORTH:
            return


def try_factors(
    layout: Layout, trial: Trial, rank: int | None, folds: list[np.ndarray]
) -> Candidate:
    """Repeat a trial on the folds after its own."""
    data, units = layout.data, trial.units
    values = units.standardize(data)

    def model(state: State, without: np.ndarray | None) -> Model:
        kept = alive(state) if rank is None else rank
        return Model(*finish(state, layout.counts(without), kept), state.noise, units)

    def test(fold: np.ndarray) -> Misses:
        problem, counts, state = layout.for_sweeps(values, fold), layout.counts(fold), None
        for width, count in trial.plan:
            state = widen(problem, len(values), state, width)
            state = _last(sweeps(problem, counts, state), count, state)
        assert state is not None
        return Misses.of(model(state, fold), subset(data, fold))

    def with_all() -> Model:
        states = sweeps(layout.for_sweeps(values), layout.counts(), trial.state)
        state = _last(states, _LAST_SWEEPS, trial.state)
        # Data with next to no noise can take a leap from the entries that were held out.
        for _ in range(_MOST_SWEEPS // _LAST_SWEEPS):
            if state.noise > 1e-3:
                break
            before, state = state, _last(states, _LAST_SWEEPS, state)
            if state.noise > 0.8 * before.noise:
                break
        found = model(state, None)
        return found.replace(
            method=_describe(state, found.rank, units),
            converged=trial.converged,
            history=np.array(trial.history),
        )

    first = [Misses.of(model(trial.state, fold), subset(data, fold)) for fold in folds[:1]]
    return Candidate([*first, *map(test, folds[1:])], test, with_all)


def _describe(state: State, rank: int, units: Units) -> str:
    words, nouns = ["learned shrinkage and offsets"], ("row", "column")
    if units.axis is not None:
        words.append(f"each {nouns[units.axis]} scaled")
    pairs = zip(nouns, state.priors, strict=True)
    if linked := [f"{noun}s" for noun, prior in pairs if prior.link[: rank + 1].any()]:
        words.append(f"neighbouring {' and '.join(linked)} alike")
    return ", ".join(words)
