"""Which models there are. A new family gets a line in `FAMILIES`."""

from collections.abc import Callable

import numpy as np

from jaxsvt._fit.learners.base import Learner, Task
from jaxsvt._fit.learners.factors.learner import Factors
from jaxsvt._fit.learners.gaussian.covariance import Covariance
from jaxsvt._fit.learners.gaussian.curves import Curves
from jaxsvt._fit.learners.gaussian.series import Series
from jaxsvt._fit.learners.nearest import Nearest
from jaxsvt._fit.learners.nuclear import NuclearNorm
from jaxsvt._fit.learners.plain import Means, StraightLines
from jaxsvt._fit.tools.units import by_line

_UNEVEN = 0.7  # The deviation of log scales from which curves are also tried in their own units.


def _times(task: Task) -> list[int]:
    return [axis for axis, order in enumerate(task.layout.orders) if order]


def _means(task: Task) -> list[Learner]:
    """Lines in far different units are not averaged."""
    return [Means(task, axis) for axis in (0, 1) if axis != task.layout.units[0].axis]


def _lines(task: Task) -> list[Learner]:
    return [StraightLines(task, axis) for axis in _times(task)]


def _nearest(task: Task) -> list[Learner]:
    return [Nearest(task, axis) for axis in (0, 1) if task.layout.data.shape[axis] > 1]


def _covariance(task: Task) -> list[Learner]:
    data = task.layout.data
    return [Covariance(task, data.long_axis)] if min(data.shape) > 1 else []


def _factors(task: Task, rank: int | None = None) -> list[Learner]:
    return [Factors(task, task.layout.data.long_axis, rank)]


def _curves(task: Task) -> list[Learner]:
    layout, found = task.layout, list[Learner]()
    for axis in (1 - time for time in _times(task)):
        # A part of a trending curve misjudges its scale, so curves share one if they can.
        uneven = np.log(by_line(layout.data, axis).scale).std() > _UNEVEN
        for scaled in [True] if layout.units[0].axis == axis else [False, True][: 1 + uneven]:
            found.append(Curves(task, axis, scaled))
    return found


def _series(task: Task) -> list[Learner]:
    """Like the covariance, it relates the lines of the shorter side."""
    shape = task.layout.data.shape
    return [Series(task, axis) for axis in _times(task) if shape[axis] >= shape[1 - axis]]


FAMILIES: dict[str, Callable[[Task], list[Learner]]] = {
    "means": _means,
    "straight lines": _lines,
    "nearest rows": _nearest,
    "covariance": _covariance,
    "factors": _factors,
    "curves": _curves,
    "series": _series,
}


def learners(task: Task, rank: int | None, mu: float | None) -> list[Learner]:
    """The candidates for a table. `rank` and `mu` each ask for one family."""
    if mu is not None:
        return [NuclearNorm(task, 0, mu, rank)]
    if rank is not None:
        return _factors(task, rank)
    found = [learner for family in FAMILIES.values() for learner in family(task)]
    return [learner for learner in found if task.layout.holdable or not learner.dense]


def untested(task: Task, rank: int | None, mu: float | None) -> Learner:
    """The one to trust where nothing can be held out: factors, which shrink to the means."""
    return (_factors(task, rank) if mu is None else learners(task, rank, mu))[0]
