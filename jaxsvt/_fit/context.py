"""The candidates that draw on what is known of a table besides its entries."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsvt._fit.learners import catalogue
from jaxsvt._fit.learners.base import Learner, Task
from jaxsvt._fit.learners.context.base import Placed
from jaxsvt._fit.learners.context.covariates import Covariates, Informed
from jaxsvt._fit.learners.context.grids import Grid, View, grid_of_cube, grid_of_times
from jaxsvt._fit.learners.context.kriging import Interpolator, Kriging
from jaxsvt._fit.learners.context.tensor import Tensor
from jaxsvt._fit.learners.context.trees import Trees
from jaxsvt._fit.learners.context.views import Viewed
from jaxsvt._fit.learners.gaussian.covariance import Covariance
from jaxsvt._fit.learners.logarithms import Logarithms, on_log_scale
from jaxsvt._fit.learners.nearest import Nearest
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.selection.choice import Choice, choose
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout, hold_out
from jaxsvt._fit.selection.profile import Depths, Known
from jaxsvt._fit.selection.validation import Candidate, first_round, ranked, with_variants
from jaxsvt._fit.tables.compact import Axis
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tables.timeline import Timeline
from jaxsvt._fit.tools.conditional import samples
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import by_line

_KEPT = 3  # The best candidates of a view, which go on to meet the others.
# The most columns that each get a forest. With more, linear models leave little over.
_FORESTS = 100


def _lines(axis: Axis) -> np.ndarray:
    """The user's line at each of the model's."""
    return np.arange(axis.size) if axis.places is None else np.argsort(axis.places)


def _inner(learner: Learner) -> Learner:
    return learner.inner if isinstance(learner, Logarithms) else learner


class _Unfolded(Depths):
    """The depths in a `view`, asked by the table's positions. `known` and `axis` are its own."""

    inner: Depths
    view: View

    def at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.inner.at(*self.view.at(rows, cols))

    def without(self, rows: np.ndarray, cols: np.ndarray) -> Depths:
        inner = self.inner.without(*self.view.at(rows, cols))
        return self.replace(known=super().without(rows, cols).known, inner=inner)


class Context(NamedTuple):
    """All at the models' positions, but for the table's own `shape`."""

    shape: tuple[int, int]
    categories: list[np.ndarray]
    timelines: list[Timeline | None]
    cube: Grid | None = None

    @classmethod
    def of(cls, table: Table, axes: tuple[Axis, Axis]) -> "Context":
        if any(axis.used is not None for axis in axes):
            return cls(table.observed.shape, [], [None, None])
        codes = table.mixed.codes.values() if table.mixed else ()
        timelines = [
            timeline.take(_lines(axis)) if timeline and not timeline.even else None
            for timeline, axis in zip(table.timelines, axes, strict=True)
        ]
        cube = grid_of_cube(table.cube, *map(_lines, axes)) if table.cube else None
        return cls(table.observed.shape, [own[_lines(axes[0])] for own in codes], timelines, cube)

    def hold_out(self, layout: Layout) -> Holdout:
        """For a cube or a panel, it is planned on the unfolding whose rows hold runs of gaps."""
        grid = next((grid for grid in self._grids(layout) if len(grid.shape) > 2), None)
        if not (grid and layout.drawable and (view := grid.along_gaps(layout.data))):
            return hold_out(layout)
        found = hold_out(Layout(view.of(layout.data)))
        kind = f"gaps in runs along {grid.names[view.order[-1]]}"
        side = int(view.order[-1] >= len(grid.rows))
        missing = np.isnan(layout.data.dense())
        depths = found.depths and _Unfolded(Known(~missing), side, found.depths, view)
        rows, cols = np.nonzero(missing)
        step = 1 + len(rows) // len(found.gaps[0]) if found.gaps else 0
        gaps = (rows[::step], cols[::step]) if step else None
        return found._replace(
            kind=found.kind if found.scattered else kind, gaps=gaps, depths=depths
        )

    def enter(self, task: Task, holdout: Holdout, candidates: list[Candidate]) -> list[Candidate]:
        """These candidates of the first fold and its own, the best first."""
        layout, held = task.layout, HeldOut.of(task.layout, holdout, 1)
        learners, grids = list(self._learners(task)), list(self._grids(layout))
        if learners and (scaled := on_log_scale(layout)):
            inner = self._learners(task._replace(layout=scaled[1]), trees=False)
            learners += [Logarithms(task, each.axis, each, scaled[0]) for each in inner]
        learners += [Tensor(task, 0, grid) for grid in grids if grid.is_tensor]
        found = first_round(task, holdout, learners) if learners else []
        for view in (view for grid in grids for view in grid.views(layout.data)):
            found += _in_view(task, holdout, view)
        if not found:
            return candidates
        found = ranked([*candidates, *found], held)
        leaders = [c.learner for c in found[:_KEPT] if isinstance(c.learner, Placed)]
        variants = [variant for leader in leaders for variant in leader.variants()]
        return ranked(found + first_round(task, holdout, variants), held) if variants else found

    def informs(self, choice: Choice) -> bool:
        """Whether the fill knows something of a line with no entry."""
        return not choice.members[0].learner.portable

    def for_new_rows(
        self, task: Task, holdout: Holdout, candidates: list[Candidate]
    ) -> Model | None:
        """Where neighbours compete with categories: the best blend that needs only the second."""

        def suits(learner: Learner) -> bool:
            own = _inner(learner)
            return isinstance(own, Informed) and own.covariates.of_categories

        own = [candidate for candidate in candidates if suits(candidate.learner)]
        if not (own and (task.layout.orders[0] or self.timelines[0])):
            return None
        return choose(task, holdout, own, mix=True).fitted()

    def columns(self, data: Observed) -> np.ndarray:
        """What the categories and units of these entries' rows tell, as further columns."""
        if not self.categories and not self.timelines[0]:
            return np.zeros((data.shape[0], 0))
        return self._covariates(data).columns(samples(data, by_line(data, 1), 1))[0]

    def _timeline(self, layout: Layout, axis: int) -> Timeline | None:
        """It is of use in a panel, and wherever lines that follow one another are alike."""
        timeline = self.timelines[axis]
        useful = timeline and (timeline.units is not None or layout.orders[axis])
        return timeline if useful and layout.drawable else None

    def _covariates(self, data: Observed, interpolator: Interpolator | None = None) -> Covariates:
        groupings, timeline = list(self.categories), self.timelines[0]
        if timeline and timeline.units is not None:
            if not any(np.array_equal(timeline.units, codes) for codes in groupings):
                groupings.append(timeline.units)
            groupings.append(np.unique(timeline.times, return_inverse=True)[1])
        return Covariates.of(data, groupings, len(self.categories), interpolator)

    def _learners(self, task: Task, trees: bool = True) -> Iterator[Learner]:
        layout, interpolators = task.layout, list[Interpolator | None]([None])
        n = layout.data.shape[1]
        for axis in 0, 1:
            if timeline := self._timeline(layout, axis):
                yield Kriging(task, axis, interpolator := Interpolator(timeline, layout.data.cells))
                interpolators += [] if axis else [interpolator]
        for each in interpolators if self.categories or interpolators[1:] else ():
            covariates = self._covariates(layout.data, each)
            kinds: list[Any] = [Covariance, Nearest] if covariates.width else []
            if trees and each is interpolators[-1] and 1 < n + covariates.width and n <= _FORESTS:
                kinds.append(partial(Trees, targets=n))
            yield from (Informed(task, 0, kind, covariates) for kind in kinds)

    def _grids(self, layout: Layout) -> Iterator[Grid]:
        if self.cube:
            yield from [self.cube] * layout.holdable
            return
        for axis in 0, 1:
            timeline = self._timeline(layout, axis)
            if timeline and (grid := grid_of_times(timeline, axis, layout.data.shape)):
                yield grid


def _in_view(task: Task, holdout: Holdout, view: View) -> Iterator[Candidate]:
    """The usual first round, on another arrangement of the same entries."""
    turned = task._replace(layout=Layout(view.of(task.layout.data)))
    folds = holdout._replace(gaps=None, depths=None)
    found = first_round(turned, folds, catalogue.learners(turned, None, None))
    for candidate in with_variants(turned, folds, found, logs=True)[:_KEPT]:
        learner = Viewed(task, 0, candidate.learner, view)
        models = [learner.back(candidate.models[0], holdout.folds[0])]
        yield candidate._replace(learner=learner, models=models)
