"""Cross-validation: fit the candidates without each fold, and drop those that add nothing."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners import catalogue
from jaxsvt._fit.learners.base import Learner, Task
from jaxsvt._fit.learners.logarithms import Logarithms, on_log_scale
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.selection.pilot import passes_pilot
from jaxsvt._fit.selection.weights import weigh
from jaxsvt._fit.tools.budget import BUDGET, PILOT
from jaxsvt._fit.tools.units import rms

_EVIDENCE = 100  # Independent errors that are tested at any cost, if there are folds for them.
_CHANCE = 2.0  # Standard errors by which a candidate may be behind through bad luck.
_FEW = 30  # Independent errors. Fewer give no standard error of a difference to rely on.
# So many of the best candidates enter again as variants, if their error is within this factor.
_LEADERS, _PROMISING = 3, 1.2


class Candidate(NamedTuple):
    """A learner, with its model and its errors for each fold so far."""

    learner: Learner
    models: list[Model]
    residuals: list[np.ndarray]

    @property
    def errors(self) -> np.ndarray:
        return np.concatenate(self.residuals)

    def test(self, fold: np.ndarray) -> "Candidate":
        model, held = self.learner.fit(fold), self.learner.data.subset(fold)
        errors = (held.values - model.mean(held.rows, held.cols)) * held.importance()
        return Candidate(self.learner, [*self.models, model], [*self.residuals, errors])


def ranked(candidates: list[Candidate], held: HeldOut) -> list[Candidate]:
    """The best first."""
    losses = [rms(errors) for errors in held.comparable([c.errors for c in candidates])]
    return [candidates[k] for k in np.argsort(losses, kind="stable")]


def _enter(
    found: list[Candidate], learners: list[Learner], holdout: Holdout, held: HeldOut
) -> list[Candidate]:
    earlier = found
    for learner in sorted(learners, key=lambda learner: learner.cost(*learner.size)):
        # A variant has to improve on the best of its family, and any other on the best of all.
        leaders = [c for c in earlier if c.learner.family == learner.family] or found
        if not found or passes_pilot(learner, leaders[0].learner, holdout):
            candidate = Candidate(learner, [], []).test(holdout.folds[0])
            if np.isfinite(candidate.errors).all():
                found = ranked([*found, candidate], held)
    return found


def first_round(task: Task, holdout: Holdout, learners: list[Learner]) -> list[Candidate]:
    """The candidates on the first fold, the best first. The costly ones have to pass a pilot."""
    return _enter([], learners, holdout, HeldOut.of(task.layout, holdout, 1))


def with_variants(
    task: Task, holdout: Holdout, candidates: list[Candidate], logs: bool
) -> list[Candidate]:
    """The families that do best enter again: with skewed amounts as `logs`, and as variants."""
    held = HeldOut.of(task.layout, holdout, 1)

    def leaders(some: list[Candidate]) -> list[Learner]:
        # One fold of a small table ranks by luck, and there another try costs little.
        learners = [candidate.learner for candidate in some]
        cheap = [each for each in learners[_LEADERS:] if each.cost(*each.size) <= PILOT]
        return learners[:_LEADERS] + cheap * (held.group_count < _EVIDENCE)

    if logs and (scaled := on_log_scale(task.layout)):
        # Amounts may suit no family, so here the best get their turn however far behind they are.
        families = {each.family for each in leaders(candidates)}
        inner = catalogue.learners(task._replace(layout=scaled[1]), None, None)
        inner = [each for each in inner if each.family in families]
        logged: list[Learner] = [Logarithms(task, each.axis, each, scaled[0]) for each in inner]
        candidates = _enter(candidates, logged, holdout, held)
    promising = leaders(_near(candidates, held, _PROMISING))
    return _enter(candidates, [v for each in promising for v in each.variants()], holdout, held)


def _near(candidates: list[Candidate], held: HeldOut, ratio: float) -> list[Candidate]:
    """Those whose error may be at most this many times the best, as far as the groups can tell."""
    errors = held.comparable([c.errors for c in candidates])
    losses = np.array([np.bincount(held.groups, np.square(row)) for row in errors])
    # As squares, a few huge errors would put any candidate within chance of the best.
    excess = np.sqrt(losses) - ratio * np.sqrt(losses[losses.sum(axis=1).argmin()])
    chance = _CHANCE * np.linalg.norm(excess, axis=1)
    # A few groups may all favour one candidate, and still not be like the rest.
    sizes = np.sqrt(losses.sum(axis=1))
    close = sizes <= sizes.min() * (ratio + _CHANCE / held.group_count**0.5)
    near = (excess.sum(axis=1) <= chance) | close & (held.group_count < _FEW)
    return [candidates[k] for k in np.flatnonzero(near)]


def _still_useful(candidates: list[Candidate], held: HeldOut) -> list[Candidate]:
    weights = weigh(held.comparable([c.errors for c in candidates]), held).values
    near = [candidate.learner for candidate in _near(candidates, held, 1)]
    pairs = zip(candidates, np.ravel(weights.any(axis=(0, 1))), strict=True)
    return [candidate for candidate, used in pairs if used or candidate.learner in near]


def other_rounds(task: Task, holdout: Holdout, candidates: list[Candidate]) -> list[Candidate]:
    """Those that last through the other folds, or as many of those as the budget allows."""
    held = HeldOut.of(task.layout, holdout, 1)
    for done, fold in enumerate(holdout.folds[1:], 1):
        candidates = _still_useful(candidates, held)
        spent = done * sum(c.learner.cost(*c.learner.size) for c in candidates)
        if spent > BUDGET / 2 and held.group_count >= _EVIDENCE:
            break
        tested = [candidate.test(fold) for candidate in candidates]
        candidates = [c for c in tested if np.isfinite(c.residuals[-1]).all()] or tested
        held = HeldOut.of(task.layout, holdout, done + 1)
    return ranked(candidates, held)


def on_symmetric_scale(candidates: list[Candidate]) -> Model | None:
    """The best model of logarithms, if any was tried. Gross errors are judged on that scale."""
    return next((c.models[0] for c in candidates if isinstance(c.learner, Logarithms)), None)
