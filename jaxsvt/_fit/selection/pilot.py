"""A costly candidate first shows on a block of the table that it has something to add."""

import numpy as np

from jaxsvt._fit.learners.base import Learner, Task
from jaxsvt._fit.learners.plain import Means
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout, hold_out
from jaxsvt._fit.selection.scatter import scattered_folds
from jaxsvt._fit.tools.budget import BUDGET, PILOT
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.sample import Part

# A pilot is run if it is this many times cheaper, and smaller, than a fit to the whole.
_SAVING = 3
_RUNS = 3  # A block holds few runs of gaps and so judges badly. It has to save that much more.
_GAIN = 0.025  # The share of the leader's error that a blend of the two has to save.


def _lines(counts: np.ndarray, length: int, count: int, ordered: bool) -> np.ndarray:
    """Which lines join the block: neighbours if they have an order, and ones with gaps to fill."""
    if not ordered:
        # Full lines show most, and the one with the most gaps keeps the task what it was.
        keys = counts**2.0 / np.random.default_rng(0).exponential(size=len(counts))
        keys[np.where(counts > 0, counts, length).argmin()] = np.inf
        return np.isin(np.arange(len(counts)), np.argsort(-keys, kind="stable")[:count])
    known = np.cumsum(np.append(0, counts))
    shares = (known[count:] - known[:-count]) / (count * length)
    # Of windows with about the usual share of gaps, the middle one: an edge is often untypical.
    misfit = np.abs(shares / (known[-1] / (len(counts) * length)) - 1).round(1)
    start = np.lexsort((np.abs(np.linspace(-1, 1, len(shares))), misfit))[0]
    return (np.arange(len(counts)) >= start) & (np.arange(len(counts)) < start + count)


def _block(learner: Learner, size: tuple[int, int]) -> Layout:
    data, orders = learner.data, learner.task.layout.orders
    for axis, count in zip((learner.axis, 1 - learner.axis), size, strict=True):
        if count < data.shape[axis]:
            chosen = _lines(data.counts(axis), data.shape[1 - axis], count, bool(orders[axis]))
            data = Part.of(data, axis, chosen).data
    return Layout(data, None, orders)


def _improves(ours: np.ndarray, theirs: np.ndarray, groups: np.ndarray, cost: float) -> bool:
    """Whether a blend of two candidates errs less than the second, by enough for this `cost`."""
    step = ours - theirs
    # The leader gains from the rest of the table. One that cannot afford that has to win outright.
    weight = np.clip(-(step @ theirs) / (step @ step + 1e-300), max(1 - BUDGET / cost, 0), 1)
    saved = np.bincount(groups, np.square(theirs) - np.square(theirs + weight * step))
    # One that takes the whole budget has to show that by a standard error, and a cheap one by none.
    chance = np.clip(1 + np.log(cost / BUDGET), 0, 1) * saved.std() * len(saved) ** 0.5
    return bool(saved.sum() - chance > 2 * _GAIN * (theirs @ theirs))


def passes_pilot(learner: Learner, leader: Learner, whole: Holdout) -> bool:
    """Whether it is cheap, or improves on the `leader` when both have one block."""
    if not learner.portable:
        return True
    cost, size = learner.cost(*learner.size), learner.block()
    cheap = _SAVING * PILOT * (_RUNS if whole.depths and not whole.shallow else 1)
    if cost <= cheap or learner.data.cells <= _SAVING * size[0] * size[1]:
        return True
    if not len((layout := _block(learner, size)).data.values):
        return False
    holdout = Holdout(scattered_folds(layout)) if whole.scattered else hold_out(layout)
    if not holdout.folds:
        return False
    if holdout.depths is None or holdout.shallow:
        # One fit can be tested on more entries than a fold has, if they are single ones.
        holdout = holdout._replace(folds=[np.unique(np.concatenate(holdout.folds[:2]))])
    task = Task(layout, learner.task.report, holdout.shallow, pilot=True)
    held = HeldOut.of(layout, holdout, 1)
    rows, cols, values = held.entries.rows, held.entries.cols, held.entries.values

    def errors(each: Learner) -> np.ndarray:
        return values - each.on(task).fit(holdout.folds[0]).mean(rows, cols)

    # The means cost nothing, and often spare the leader's fit.
    ours = errors(learner)
    rivals = [each for each in (Means(task, 0), Means(task, 1), leader) if each.portable]
    pairs = (held.comparable([ours, errors(rival)]) for rival in rivals)
    return all(_improves(pair[0], pair[1], held.groups, cost) for pair in pairs)
