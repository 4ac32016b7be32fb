"""The candidates that are kept, as one model for the whole table and one for each fold."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import NOTHING, Task
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.selection.blend import blend
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.selection.validation import Candidate
from jaxsvt._fit.selection.weights import Weights, weigh
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout

_OPEN = 0.1  # The share of held-out entries that it takes to show the error of open ones.
_ASKED = 1000  # Missing entries at which the models of the folds are compared with the last one.
_COMPARED = 3  # Folds for that.
_SURER = 1.25  # Beyond this ratio the entries of a fold were needed, and the gain is real.

Finish = Callable[[Model, Observed], Model]


def _as_it_is(model: Model, _: Observed) -> Model:
    return model


class Choice(NamedTuple):
    members: list[Candidate]
    weights: Weights
    holdout: Holdout
    held: HeldOut

    def fitted(self) -> Model:
        """The blend, with its members fitted to all entries."""
        models = [member.learner.fit(NOTHING) for member in self.members]
        return blend(models, *self.weights[:2], self.holdout.depths, self.held.axis)

    def by_fold(self, data: Observed) -> Iterator[tuple[Model, np.ndarray]]:
        """The same blend of the models that did not see a fold, and that fold."""
        for k, fold in enumerate(self.holdout.folds):
            depths = self.holdout.depths and self.holdout.depths.without(
                data.rows[fold], data.cols[fold]
            )
            models = [member.models[k] for member in self.members]
            yield blend(models, *self.weights[:2], depths, self.held.axis), fold

    def _errors(self, data: Observed, finish: Finish) -> np.ndarray:
        found = []
        for model, fold in self.by_fold(data):
            model, held = finish(model, data.without(fold)), data.subset(fold)
            errors = (held.values - model.mean(held.rows, held.cols)) * held.importance()
            found.append([self.weights.optimism * errors, model.std(held.rows, held.cols)])
        return np.hstack(found)

    def tested(self, data: Observed, finishes: Sequence[Finish] = (_as_it_is,)) -> np.ndarray:
        """The held-out errors and `std`, once each fold's blend is finished as the last one is.

        Rules may fix nearly every held-out entry, and yet not the gaps. Then the next way is taken.
        """
        for finish in finishes:
            found = self._errors(data, finish)
            if self.held.unfixed(*found).mean() >= _OPEN:
                break
        return found

    def std_ratio(self, model: Model, data: Observed) -> float:
        """The `std` of the folds' models at the missing entries, over that of the last `model`.

        Only theirs was tested. With more entries and sweeps, a model grows surer faster than it
        grows better, so its intervals are kept as wide as theirs.
        """
        if self.holdout.gaps is None:
            return 1.0
        rows, cols = (index[:: 1 + len(index) // _ASKED] for index in self.holdout.gaps)
        last = model.std(rows, cols)
        if not (uncertain := last > 0).any():
            return 1.0
        folds = itertools.islice(self.by_fold(data), _COMPARED)
        ratios = [each.std(rows, cols)[uncertain] / last[uncertain] for each, _ in folds]
        # The median passes over the entries whose own neighbours a fold has hidden.
        return float(np.clip(np.median(ratios), 1, _SURER))

    def on(self, layout: Layout, holdout: Holdout) -> "Choice":
        """The same blend, tested on other folds."""
        members = [Candidate(member.learner, [], []) for member in self.members]
        for fold in holdout.folds:
            members = [member.test(fold) for member in members]
        return Choice(members, self.weights, holdout, HeldOut.of(layout, holdout))


def choose(task: Task, holdout: Holdout, candidates: list[Candidate], mix: bool) -> Choice:
    """The best blend of these candidates, or unless `mix` the first, which is the best."""
    holdout = holdout._replace(folds=holdout.folds[: len(candidates[0].models)])
    candidates, held = candidates if mix else candidates[:1], HeldOut.of(task.layout, holdout)
    weights = weigh(held.comparable([candidate.errors for candidate in candidates]), held)
    shares = weights.values.sum(axis=(0, 1))
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    weights = weights._replace(values=weights.values[..., order])
    return Choice([candidates[k] for k in order], weights, holdout, held)
