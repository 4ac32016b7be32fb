"""The factor model as a candidate: tuned on the first fold, and repeated on the others."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.models.base import Candidate, Contest, Misses, Model
from jaxsvt._fit.models.bilinear import Bilinear
from jaxsvt._fit.models.factors.tune import MOST_SWEEPS, Trial, search
from jaxsvt._fit.models.factors.variational import Belief, alive, finish, sweeps, widen
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.units import Units

_LAST_SWEEPS = 4
# With this many rows to a column, a model with no limit on its rank loses next to nothing.
_LONG = 10


def learn_factors(contest: Contest, rank: int | None) -> list[Candidate]:
    """Widen the model while that helps, unless a long table already has a better one."""
    data = contest.layout.data
    shape = data.shape
    if data.weights is not None:
        # The noise is learned for an entry of weight one, and has to start near its true size.
        contest = contest._replace(layout=Layout(data.replace(weights=data.importance() ** 2)))
    rivals = contest.rivals if max(shape) >= _LONG * min(shape) else []
    for trial in search(contest, rank):
        if any(contest.ratio(rival.misses[0].error, trial.errors) < 1 for rival in rivals):
            break
    return [_candidate(contest, trial, rank)]


def _last(beliefs: Iterator[Belief], count: int, belief: Belief) -> Belief:
    """The belief after `count` more sweeps, or as many as the arithmetic allows."""
    return deque(itertools.chain([belief], itertools.islice(beliefs, count)), maxlen=1)[0]


def _candidate(contest: Contest, trial: Trial, rank: int | None) -> Candidate:
    layout, folds = contest.layout, contest.folds
    data, units = layout.data, trial.units
    values = units.standardize(data)

    def model(belief: Belief, without: np.ndarray | None) -> Model:
        kept = alive(belief) if rank is None else rank
        return Bilinear(*finish(belief, layout.counts(without), kept), belief.variance, units)

    def test(fold: np.ndarray) -> Misses:
        problem, counts, belief = layout.for_sweeps(values, fold), layout.counts(fold), None
        for width, count in trial.plan:
            belief = widen(problem, len(values), belief, width)
            belief = _last(sweeps(problem, counts, belief), count, belief)
        assert belief is not None
        return Misses.of(model(belief, fold), data.subset(fold))

    def with_all() -> Model:
        beliefs = sweeps(layout.for_sweeps(values), layout.counts(), trial.belief)
        belief = _last(beliefs, _LAST_SWEEPS, trial.belief)
        # Data with next to no noise can take a leap from the entries that were held out.
        for _ in range(MOST_SWEEPS // _LAST_SWEEPS):
            if belief.variance > 1e-3:
                break
            before, belief = belief, _last(beliefs, _LAST_SWEEPS, belief)
            if belief.variance > 0.8 * before.variance:
                break
        found = model(belief, None)
        return found.noting(
            description=_describe(belief, found.rank, units),
            converged=trial.converged,
            history=np.array(trial.history),
        )

    first = [Misses.of(model(trial.belief, fold), data.subset(fold)) for fold in folds[:1]]
    return Candidate([*first, *map(test, folds[1:])], with_all, test)


def _describe(belief: Belief, rank: int, units: Units) -> str:
    words, nouns = ["learned shrinkage and offsets"], ("row", "column")
    if units.axis is not None:
        words.append(f"each {nouns[units.axis]} scaled")
    pairs = zip(nouns, belief.priors, strict=True)
    if linked := [f"{noun}s" for noun, prior in pairs if prior.link[: rank + 1].any()]:
        words.append(f"neighbouring {' and '.join(linked)} alike")
    return ", ".join(words)
