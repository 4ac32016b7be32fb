"""Skewed amounts on a log scale: one more candidate, which is judged in amounts like the rest.

Its fill is the mean of the amount, not the median. It is not tried with a given rank, on a
symmetric table, on one too large to hold whole, or on only some of many ordered columns.
"""

import dataclasses

import numpy as np

from jaxsvt._fit.learners.base import Learner, Task
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.logged import Logs, logged
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.robust import pooled, quantiles, scales, units_axis

_FEWEST = 20  # Entries, to tell a line's shape.
_SKEWED = 1.5  # The upper reach of a line, over its lower one.
_SENTINELS = 0.2  # The largest share of a column that may be negative sentinels.
_SAMPLE = 2**17  # Entries, which show the shape of the columns as well as all do.


def _skewed(index: np.ndarray, values: np.ndarray, lines: int) -> np.ndarray:
    low, middle, high, top = quantiles(index, values, lines, 0.1, 0.5, 0.9, 0.99)
    enough = np.bincount(index, minlength=lines) >= _FEWEST
    # Where most are zero, the rest must have a tail of their own, which zeros and ones have not.
    tailed = (middle > 0) | (top / _SKEWED > high) & (high > 0)
    return enough & tailed & ((high - middle) / _SKEWED > middle - low)


def propose(layout: Layout) -> Logs | None:
    """Logarithms of the skewed columns; and if most lines are skewed, of all positive ones."""
    data = layout.data
    if layout.twins is not None or not layout.holdable:
        return None
    n, axis = data.shape[1], units_axis(data)
    some = data
    if len(data.values) > _SAMPLE:
        some = data.subset(np.random.default_rng(0).integers(len(data.values), size=_SAMPLE))
    # The positive half of a signed line is skewed too.
    signed = np.bincount(
        some.lines(axis), some.values < 0, data.shape[axis]
    ) > _SENTINELS * some.counts(axis)
    some = some.subset(some.values >= 0)
    if not len(some.values):
        return None
    skewed = _skewed((some.rows, some.cols)[axis], some.values, data.shape[axis]) & ~signed
    if not (skewed.mean() >= 0.5 or axis and skewed.any()):
        return None

    cols, values = data.cols, data.values.astype(float)
    counts, middle = np.bincount(cols, minlength=n), quantiles(some.cols, some.values, n, 0.5)[0]
    negative, lowest = values < 0, np.zeros(n)
    np.minimum.at(lowest, cols, values)
    # One negative value that recurs, or any that is far out, is an error and no amount.
    repeats = np.bincount(cols, negative & (values == lowest[cols]), n)
    code = negative & ((values < -middle[cols]) | (values == lowest[cols]) & (repeats[cols] >= 3))
    amounts = np.bincount(cols, negative & ~code, n) == 0
    amounts &= np.bincount(cols, code, n) <= _SENTINELS * counts
    zeros = np.bincount(cols, values == 0, n) > 0
    chosen = amounts & (skewed if axis else False)
    if skewed.mean() >= 0.5:
        chosen |= amounts & ~zeros & (counts > 0)
    # Columns that are samples, or that follow one another as times do, must all be on one scale.
    alike = not axis or layout.orders[1] and n > _FEWEST
    if not (chosen[counts > 0].all() if alike else chosen.any()):
        return None

    positive = values > 0
    shift = np.where(chosen & zeros, quantiles(cols[positive], values[positive], n, 0.1)[0], 0)
    kept = chosen[cols] & ~code
    cols, logs = cols[kept], np.log(values[kept] + shift[cols[kept]])
    low, middle, high, top = chosen * quantiles(cols, logs, n, 0, 0.5, 0.99, 1)
    spread = pooled(*scales(cols, np.abs(logs - middle[cols]), n))
    if not axis:
        # A few entries show neither a column's range nor its spread.
        (low[:], high[:], top[:]), spread[:] = np.quantile(logs, [0, 0.99, 1]), logs.std()
    # The largest row may be missing in one column, and show how large it is in the others.
    varied = spread[cols] > 0
    furthest = np.max((logs - middle[cols])[varied] / spread[cols][varied], initial=0)
    top = np.maximum(top, chosen * (middle + furthest * spread)) if axis else top
    return Logs(chosen, shift, np.array([low, top]), high, spread)


def on_log_scale(layout: Layout) -> tuple[Logs, Layout] | None:
    """The proposed logarithms, of columns that have no negative entry, and the table in them."""
    data = layout.data
    if (logs := propose(layout)) is None:
        return None
    negative = np.bincount(data.cols, data.values < 0, data.shape[1]) > 0
    logs = logs.replace(chosen=logs.chosen & ~negative)
    return (logs, Layout(logs.forward(data), None, layout.orders)) if logs.chosen.any() else None


@dataclasses.dataclass(frozen=True, eq=False)
class Logarithms(Learner):
    """The `inner` learner has the table in these `logs`."""

    inner: Learner
    logs: Logs
    tuned: list[Logs] = dataclasses.field(default_factory=list, init=False)

    def cost(self, samples: int, variables: int) -> float:
        return self.inner.cost(samples, variables)

    @property
    def portable(self) -> bool:
        return self.inner.portable

    def variants(self) -> list[Learner]:
        return [dataclasses.replace(self, inner=inner) for inner in self.inner.variants()]

    @property
    def family(self) -> tuple[type, int]:
        return self.inner.family

    def on(self, task: Task) -> Learner:
        if (scaled := on_log_scale(task.layout)) is None:
            return self.inner.on(task)
        return Logarithms(
            task, self.axis, self.inner.on(task._replace(layout=scaled[1])), scaled[0]
        )

    def fit(self, held: np.ndarray) -> Model:
        model = self.inner.fit(held)
        if not self.tuned:
            test = self.inner.data.subset(held)
            mean, std = model.mean(test.rows, test.cols), model.std(test.rows, test.cols)
            self.tuned.append(self.logs.tuned(test.values - mean, std, test.cols))
        return logged(model, self.tuned[0], self.data.shape)
