"""The factor model as a candidate: tuned on the first fold, and repeated on the others."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.bilinear import Bilinear
from jaxsvt._fit.models.contest import Candidate, Contest, Misses
from jaxsvt._fit.models.factors.tune import MOST_SWEEPS, Trial, search
from jaxsvt._fit.models.factors.variational import Belief, alive, finish, sweeps, widen
from jaxsvt._fit.models.factors.worth import outdone
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.units import Units, units_along

_LAST_SWEEPS = 4
_NEAR = 30  # Standard units.
# With this many rows to a column, a model with no limit on its rank loses next to nothing.
_LONG = 10
# Dropping the link does not make up for an error this many times a rival's.
_HOPELESS = 1.3


def learn_factors(contest: Contest, rank: int | None) -> list[Candidate]:
    """Widen the model while that helps, unless that is costly and a rival is already better."""
    data = contest.layout.data
    shape = data.shape
    if outdone(contest):
        return []
    if data.weights is not None:
        # The noise is learned for an entry of weight one, and has to start near its true size.
        contest = contest._replace(layout=Layout(data.replace(weights=data.importance() ** 2)))
    # A large table with runs of gaps repeats every sweep on each fold.
    costly = max(shape) >= _LONG * min(shape) or not (contest.quick or contest.layout.small)
    rivals = contest.rivals if costly else []

    def best(linked: bool) -> Trial:
        for trial in search(contest, rank, linked):
            if any(contest.ratio(rival.misses[0].error, trial.errors) < 1 for rival in rivals):
                break
        return trial

    trials = [best(True)]
    # A link that helps across one gap can mislead across a run of them.
    if not contest.quick and any(prior.link.any() for prior in trials[0].belief.priors):
        if all(contest.ratio(trials[0].errors, r.misses[0].error) < _HOPELESS for r in rivals):
            trials.append(best(False))
    return [_candidate(contest, trial, rank) for trial in trials]


def _last(beliefs: Iterator[Belief], count: int, belief: Belief) -> Belief:
    """The belief after `count` more sweeps, or as many as the arithmetic allows."""
    return deque(itertools.chain([belief], itertools.islice(beliefs, count)), maxlen=1)[0]


def _candidate(contest: Contest, trial: Trial, rank: int | None) -> Candidate:
    layout, folds, data = contest.layout, contest.folds, contest.layout.data

    def model(belief: Belief, units: Units, without: np.ndarray | None) -> Model:
        kept = alive(belief) if rank is None else rank
        return Bilinear(*finish(belief, layout.counts(without), kept), belief.variance, units)

    def replay(without: np.ndarray | None) -> tuple[Belief, Units]:
        """The trial's sweeps, from the start and in units that owe nothing to entries left out."""
        units = units_along(data if without is None else data.without(without), trial.units.axis)
        problem = layout.for_sweeps(units.standardize(data), without)
        counts, belief = layout.counts(without), None
        for width, count in trial.plan:
            belief = widen(problem, data, belief, width)
            belief = _last(sweeps(problem, counts, belief, trial.linked), count, belief)
        assert belief is not None
        return belief, units

    def test(fold: np.ndarray) -> Misses:
        return Misses.of(model(*replay(fold), fold), data.subset(fold))

    def with_all() -> Model:
        # A few more sweeps take in scattered entries, but not whole parts of lines.
        # Nor one that the units of its line, set without it, make enormous.
        near = all(np.abs(trial.units.standardize(data.subset(f))).max() < _NEAR for f in folds[:1])
        belief, units = (trial.belief, trial.units) if contest.quick and near else replay(None)
        problem = layout.for_sweeps(units.standardize(data))
        beliefs = sweeps(problem, layout.counts(), belief, trial.linked)
        belief = _last(beliefs, _LAST_SWEEPS, belief)
        # Data with next to no noise can take a leap from the entries that were held out.
        for _ in range(MOST_SWEEPS // _LAST_SWEEPS):
            if belief.variance > 1e-3:
                break
            before, belief = belief, _last(beliefs, _LAST_SWEEPS, belief)
            if belief.variance > 0.8 * before.variance:
                break
        found = model(belief, units, None)
        return found.noting(
            description=_describe(belief, found.rank, units),
            converged=trial.converged,
            history=np.array(trial.history),
        )

    first = [
        Misses.of(model(trial.belief, trial.units, fold), data.subset(fold)) for fold in folds[:1]
    ]
    return Candidate(first, with_all, test)


def _describe(belief: Belief, rank: int, units: Units) -> str:
    words, nouns = ["learned shrinkage and offsets"], ("row", "column")
    if units.axis is not None:
        words.append(f"each {nouns[units.axis]} scaled")
    pairs = zip(nouns, belief.priors, strict=True)
    if linked := [f"{noun}s" for noun, prior in pairs if prior.link[: rank + 1].any()]:
        words.append(f"neighbouring {' and '.join(linked)} alike")
    return ", ".join(words)
