"""The factor model as a candidate: tuned on the first fold, and repeated on the others."""

import dataclasses
import itertools
from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxsvt._fit.learners.base import SIDES, Learner, Task
from jaxsvt._fit.learners.factors.tune import MOST_SWEEPS, Trial, search, widths
from jaxsvt._fit.learners.factors.variational import Linked, Posterior, alive, finish, sweeps, widen
from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.bilinear import Bilinear
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import Units, magnitude, units_along

_LAST_SWEEPS = 4  # Enough to take in the entries that were held out.
_NEAR = 30  # Standard units. A held-out entry further out shows that the units were wrong.
_DOMINANT = 0.25  # The share of the squared error from which one entry is a gross failure.
_SPARE = 2  # Components beyond those that a trial used.
_USUAL_SWEEPS = 20  # For the cost.


def _last(posteriors: Iterator[Posterior], count: int, start: Posterior) -> Posterior:
    """The posterior after `count` more sweeps, or as many as the arithmetic allows."""
    return deque(itertools.chain([start], itertools.islice(posteriors, count)), maxlen=1)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Factors(Learner):
    """The budget limits the number of components. It needs no more memory than the entries do."""

    rank: int | None = None
    link: bool = True  # Whether neighbours along an ordered side may be tied.
    tuned: list[tuple[Trial, np.ndarray]] = dataclasses.field(default_factory=list, init=False)

    aspect = 10.0
    dense = False

    def cost(self, samples: int, variables: int) -> float:
        entries = int(samples * variables * self.data.density) + 1
        size = 1 + (self.rank or widths((samples, variables), entries)[0])
        each = (samples + variables) * (size**3 / 2 + 10 * size**2) + entries * size**2 / 8
        return _USUAL_SWEEPS * len(self.task.layout.units) * (each + 1e6)

    def block(self) -> tuple[int, int]:
        """A block keeps all variables, or its samples would have too few entries to learn from."""
        count, variables = self.size
        return min(max(super().block()[0], int(self.aspect * variables)), count), variables

    def variants(self) -> list[Learner]:
        # A link between neighbours that helps across one gap can mislead across a run of them.
        # With no rank given, the full covariance is the candidate that has none.
        runs = self.rank and any(self._linked) and not self.task.shallow
        return [dataclasses.replace(self, link=False)] if runs else []

    @cached_property
    def _task(self) -> Task:
        if self.data.weights is None:
            return self.task
        # The noise is learned for an entry of weight one, and has to start near its true size.
        return self.task._replace(
            layout=Layout(self.data.replace(weights=self.data.importance() ** 2))
        )

    @property
    def _linked(self) -> Linked:
        down, across = (self.link and order is not None for order in self.task.layout.orders)
        return down, across

    def _replay(self, trial: Trial, held: np.ndarray) -> tuple[Posterior, Units]:
        """The trial's sweeps, from the start and in units that owe nothing to entries left out."""
        layout, data = self._task.layout, self.data
        units = units_along(data.without(held), trial.units.axis)
        problem = layout.for_sweeps(units.standardize(data), held if len(held) else None)
        counts, posterior = layout.counts(held), None
        # Components that switched off in the trial would only cost time again.
        most = self.rank or alive(trial.posterior) + _SPARE
        (first, steps), *later = trial.plan
        for width, count in [(min(first, most), steps), *later]:
            posterior = widen(problem, data, posterior, width)
            posterior = _last(sweeps(problem, counts, posterior, self._linked), count, posterior)
        assert posterior is not None
        return posterior, units

    def _with_all(self, trial: Trial, fold: np.ndarray) -> tuple[Posterior, Units]:
        # A few more sweeps take in scattered entries, but not whole parts of lines.
        near = np.abs(trial.units.standardize(self.data.subset(fold))).max(initial=0) < _NEAR
        # Nor do they mend a fit that went badly wrong for want of one entry.
        squares = np.square(trial.errors / magnitude(trial.errors))
        warm = self.task.shallow and near and squares.max(initial=0) <= _DOMINANT * squares.sum()
        posterior, units = (trial.posterior, trial.units) if warm else self._replay(trial, fold[:0])
        layout = self._task.layout
        problem = layout.for_sweeps(units.standardize(self.data))
        posteriors = sweeps(problem, layout.counts(), posterior, self._linked)
        posterior = _last(posteriors, _LAST_SWEEPS, posterior)
        # Data with next to no noise can take a leap from the entries that were held out.
        for _ in range(MOST_SWEEPS // _LAST_SWEEPS):
            if posterior.variance > 1e-3:
                break
            before, posterior = posterior, _last(posteriors, _LAST_SWEEPS, posterior)
            if posterior.variance > 0.8 * before.variance:
                break
        # Over-relaxed sweeps swing about the answer, so the last one is a plain one.
        plain = sweeps(problem, layout.counts(), posterior._replace(summaries=()), self._linked)
        return _last(plain, 1, posterior), units

    def fit(self, held: np.ndarray) -> Model:
        if not self.tuned:
            self.tuned.append((search(self._task, held, self.rank, self._linked), held))
        trial, fold = self.tuned[0]
        if not len(held):
            posterior, units = self._with_all(trial, fold)
        elif held is fold:
            posterior, units = trial.posterior, trial.units
        else:
            posterior, units = self._replay(trial, held)
        rank = alive(posterior) if self.rank is None else self.rank
        sides = finish(posterior, self._task.layout.counts(held), rank)
        words = _describe(posterior, rank, units)
        diagnostics = Diagnostics(words, trial.converged, np.array(trial.history))
        return Bilinear(*sides, posterior.variance, units, diagnostics=diagnostics)


def _describe(posterior: Posterior, rank: int, units: Units) -> str:
    words = ["learned shrinkage and offsets"]
    if units.axis is not None:
        words.append(f"each {SIDES[units.axis][:-1]} scaled")
    pairs = zip(SIDES, posterior.priors, strict=True)
    if linked := [side for side, prior in pairs if prior.link[: rank + 1].any()]:
        words.append(f"neighbouring {' and '.join(linked)} alike")
    return ", ".join(words)
