"""Rows or columns that hold many of the gaps, and are unlike those on which the blend was tested.

Hiding entries of other lines assumes that lines are exchangeable, as the units of a panel may be.
That is checked here on the known entries of the lines themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.learners.base import Task
from jaxsvt._fit.learners.plain import Means
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.selection.blend import Blend
from jaxsvt._fit.selection.calibration import Calibrated, calibrate
from jaxsvt._fit.selection.choice import Choice, Finish, choose
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.selection.validation import Candidate, first_round, other_rounds
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.budget import BUDGET
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import by_line, rms

_MANY = 0.05  # The share of the gaps from which one line matters.
_UNDERTESTED = 3  # Its share of the held-out entries is at least this many times smaller.
_FEWEST = 3  # Known entries. With fewer, none can be spared.
_REFUTING = 8  # Tested entries. On fewer, a good blend too may seem to explain nothing.
_FOLDS = 4  # Each hides a quarter of a line, which leaves enough to place it.
_AFFORDABLE = BUDGET / 8  # For the folds after the first, and for each candidate.
# A line is unlike the others if its errors, each over its `std`, are this many times as large as
# theirs, plus so much over the root of their count.
_LARGER, _CHANCE = 1.5, 2.0
_BETTER = 0.9  # The error of a line's mean, or of its own blend, over that of the table's blend.
_EXPLAINED = 0.8  # The error of the blend over that of the mean, below which it explains a line.
_CONSTANT = 1e-9  # A smaller spread, in the line's unit, is rounding.


class Unlike(NamedTuple):
    """Some lines along `axis`, and the blend for them, as tested on their own entries."""

    axis: int
    lines: np.ndarray  # A mask.
    choice: Choice
    is_own: bool  # Whether that blend is another than the table's.

    def spliced(self, model: Model) -> Model:
        if not self.is_own:
            return model
        own = self.choice.fitted()
        where = f"{('row', 'column')[self.axis]}{'s' * int(self.lines.sum() > 1)}"
        words = f"{model.diagnostics.description}; for {self.lines.sum()} {where} unlike the rest, "
        diagnostics = model.diagnostics.replace(
            description=words + own.diagnostics.description,
            converged=model.diagnostics.converged and own.diagnostics.converged,
        )
        weights = np.eye(2)[self.lines.astype(int)][None]
        return Blend((model, own), weights, axis=self.axis, diagnostics=diagnostics)

    def recalibrated(
        self, model: Model, raw: Model, layout: Layout, finishes: Sequence[Finish]
    ) -> Model:
        """`model` is `raw` as calibrated on other lines. These few entries can only widen that."""
        data, (_, _, holdout, held) = layout.data, self.choice
        errors, std = self.choice.tested(data, finishes)
        own, _ = calibrate(raw, errors, std, holdout, held)
        assert holdout.gaps is not None
        line, size = holdout.gaps[self.axis], len(self.lines)
        unit = rms(before := model.std(*holdout.gaps)) or 1
        after, before = (
            np.bincount(line, a / unit, size) for a in (own.std(*holdout.gaps), before)
        )
        factors = np.divide(after, before, out=np.ones(size), where=(after > before) & (before > 0))

        gaps = data.shape[1 - self.axis] - data.counts(self.axis)
        share, stated = gaps[self.lines].sum() / gaps.sum(), model.diagnostics
        error = np.hypot(share**0.5 * own.diagnostics.error, (1 - share) ** 0.5 * stated.error)
        if error > stated.error:
            stated = stated.replace(error=float(error), uncertainty=own.diagnostics.uncertainty)
        by_line = (None, factors) if self.axis else (factors, None)
        return Calibrated(model, by_line=by_line, diagnostics=stated)


def _undertested(layout: Layout, choice: Choice) -> tuple[int, np.ndarray]:
    """An axis, and the lines along it that have many of the gaps and few held-out entries."""
    data, held, found = layout.data, choice.held.entries, []
    for axis in 0, 1:
        counts = data.counts(axis)
        share = (data.shape[1 - axis] - counts) / max(data.cells - len(data.values), 1)
        few = _UNDERTESTED * held.counts(axis) / len(held.values) < share
        found.append(share * ((share >= _MANY) & few & (counts >= _FEWEST)))
    # Of the two, the one that has those gaps in fewer lines.
    axis = int(found[1] @ found[1] >= found[0] @ found[0])
    return axis, found[axis] > 0


def _own_entries(layout: Layout, holdout: Holdout, axis: int, lines: np.ndarray) -> Holdout:
    """The known entries of these lines, in folds: stretches if gaps run along them."""
    data, rng = layout.data, np.random.default_rng(0)
    in_runs = bool(holdout.depths and holdout.depths.axis != axis and layout.orders[1 - axis])
    parts = []
    for line in np.flatnonzero(lines):
        index = np.flatnonzero(data.lines(axis) == line)
        index = index[np.argsort(data.lines(1 - axis)[index])]
        parts.append(np.array_split((index if in_runs else rng.permutation(index))[::-1], _FOLDS))
    folds = [fold for fold in map(np.concatenate, zip(*parts, strict=True)) if len(fold)]
    rows, cols = np.nonzero(np.isnan(data.dense()) & np.expand_dims(lines, 1 - axis))
    depths = holdout.depths if in_runs else None
    return holdout._replace(folds=folds, gaps=(rows, cols), depths=depths, scattered=not in_runs)


def _scores(errors: np.ndarray, std: np.ndarray) -> np.ndarray:
    return np.abs(errors) / np.maximum(std, 1e-50 * np.abs(errors) + 1e-300)


def _margin(check: Choice) -> float:
    """The factor on every threshold, if the gaps lie deeper than these entries can.

    A blend that was chosen for deep gaps may do badly on shallow ones, in any line.
    """
    depths, gaps = check.holdout.depths, check.holdout.gaps
    ratio = depths.at(*gaps).mean() / check.held.depths.mean() if depths and gaps else 1
    return max(float(ratio), 1) ** 0.5


def _failing(
    data: Observed, choice: Choice, check: Choice, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lines on which the `check` errs by more than it expects, or than their mean does.

    Also those among them of which it explains next to nothing, though it explains much of others.
    """
    line, margin = check.held.entries.lines(axis), _margin(check)
    counts = np.maximum(np.bincount(line, minlength=data.shape[axis]), 1)

    def sizes(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(line, np.square(values.clip(-1e50, 1e50)), len(counts)) / counts)

    errors, std = check.tested(data)
    elsewhere = choice.tested(data)
    usual = np.quantile(_scores(*elsewhere), 0.9) / 1.645
    limit = margin * usual * (_LARGER + _CHANCE / np.sqrt(counts))
    # An entry is further from the mean of the others than from that of all.
    units, known = by_line(data, axis), np.maximum(data.counts(axis), 2)
    deviations = (check.held.entries.values - units.centre[line]) * (known / (known - 1))[line]
    spread, misfit = (sizes(a / units.scale[line]) for a in (deviations, errors))
    # Whether equal entries make a constant line is for the rules to say.
    varies = spread > _CONSTANT
    promised = rms(elsewhere[0] / units.scale[choice.held.entries.lines(axis)])
    unexplained = misfit > margin * max(_EXPLAINED, _LARGER * promised) * spread
    unexplained &= varies & (counts >= _REFUTING)
    failing = varies & ((sizes(_scores(errors, std)) > limit) | (spread < _BETTER * misfit))
    return failing | unexplained, unexplained


def _only(check: Choice, layout: Layout, axis: int, lines: np.ndarray) -> Choice:
    """The same test, of these lines alone. A short line has no entry in the last folds."""
    assert check.holdout.gaps is not None
    folds = [fold[lines[layout.data.lines(axis)[fold]]] for fold in check.holdout.folds]
    rows, cols = (a[lines[check.holdout.gaps[axis]]] for a in check.holdout.gaps)
    holdout = check.holdout._replace(folds=[f for f in folds if len(f)], gaps=(rows, cols))
    return check._replace(holdout=holdout, held=HeldOut.of(layout, holdout))


def unlike_lines(task: Task, candidates: list[Candidate], choice: Choice) -> Unlike | None:
    """The lines for which the `choice` does not hold, if there are any.

    They get the best blend of the cheap `candidates` on their own entries, if that is far better.
    """
    layout, data = task.layout, task.layout.data
    if not layout.drawable or layout.twins is not None:
        return None
    axis, lines = _undertested(layout, choice)
    if not lines.any():
        return None
    own = _own_entries(layout, choice.holdout, axis, lines)
    cost = sum(member.learner.cost(*member.learner.size) for member in choice.members)
    check = choice.on(layout, own._replace(folds=own.folds[: 1 + int(_AFFORDABLE / (cost + 1))]))
    lines, unexplained = _failing(data, choice, check, axis)
    if not lines.any():
        return None

    check = _only(check, layout, axis, lines)
    cheap = [c.learner for c in candidates if c.learner.cost(*c.learner.size) <= _AFFORDABLE]
    # A model with more components than the line has entries can match its mean by luck. So one
    # that does no better than that is not tried again, and its rival has nothing to prove.
    if refuted := axis == layout.variables and unexplained[lines].all():
        families = {member.learner.family for member in choice.members}
        cheap = [each for each in cheap if each.family not in families or isinstance(each, Means)]
    if tried := first_round(task, check.holdout, cheap):
        better = choose(task, check.holdout, other_rounds(task, check.holdout, tried), mix=True)
        margin = _margin(check) * (1 + len(better.held.depths) ** -0.5)  # A few may agree by luck.
        if refuted or margin * rms(better.tested(data)[0]) < _BETTER * rms(check.tested(data)[0]):
            return Unlike(axis, lines, better, True)
    return Unlike(axis, lines, check, False)
