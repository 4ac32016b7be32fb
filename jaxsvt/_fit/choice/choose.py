"""Let the models compete on held-out entries, and blend the best."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.choice.blend import blend, weigh
from jaxsvt._fit.choice.holdout import Holdout, hold_out
from jaxsvt._fit.choice.intervals import calibrate, unchecked, wobble
from jaxsvt._fit.choice.pattern import SHALLOW
from jaxsvt._fit.choice.scatter import scattered_folds
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Candidate, Contest, Learner, Misses, Report
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.logged import Logs, logged
from jaxsvt._fit.models.units import rms
from jaxsvt._fit.tables.observed import Observed

# If a few outliers leave the error this uncertain, at least this many entries are tested.
_WOBBLY = 0.2
_MORE = 4000
# A candidate drops out when its error is this many times the best, after this many entries.
_BEHIND, _EVIDENCE = 1.4, 300


class Tests(NamedTuple):
    """The entries that a model was tested on."""

    entries: np.ndarray
    misses: Misses
    depths: np.ndarray
    groups: np.ndarray  # Errors with one label are not independent.


class Choice(NamedTuple):
    model: Model
    holdout: Holdout
    typical: float  # The least error that a candidate makes on an entry of median difficulty.
    tests: Tests | None = None

    @property
    def tail(self) -> float:
        """The deviations that one held-out entry in two hundred exceeds."""
        if self.tests is None:
            return 0.0
        error, std = self.tests.misses
        return (
            float(np.quantile(np.abs(error[std > 0]) / std[std > 0], 0.995)) if std.any() else 0.0
        )

    def in_amounts(self, data: Observed, logs: Logs) -> Model:
        """A model of the `logs` of these data, with its error and intervals measured afresh."""
        if self.tests is None:
            return unchecked(logged(self.model, logs, data.shape), data)
        index, misses, depths, groups = self.tests
        held = data.subset(index)
        logs = logs.tuned(*misses, held.cols)
        model = logged(self.model, logs, data.shape)
        found = logs.forward(held).values - misses.error, misses.std, held.cols
        mean, std = logs.amount(*found), logs.width(*found)
        return calibrate(model, Misses(held.values - mean, std), self.holdout, depths, groups)[0]


def choose(layout: Layout, learners: list[Learner], report: Report, mix: bool) -> Choice:
    """The model, or with `mix` the blend, that does best on held-out entries, fitted to all."""
    data, holdout = layout.data, hold_out(layout)
    held = data.subset(np.concatenate(holdout.folds or [np.zeros(0, int)]))
    scale = np.broadcast_to(layout.units[-1].at(held.rows, held.cols)[1], held.values.shape)

    def ratio(a: np.ndarray, b: np.ndarray) -> float:
        # In each line's own unit, and as they are. There the outliers of the line with the
        # largest unit would decide a mean square alone.
        if not b.any():
            return np.inf if a.any() else 1.0
        own = scale[: len(a)]
        return (np.abs(a).sum() / np.abs(b).sum() * (rms(a / own) / rms(b / own))) ** 0.5

    contest = Contest(layout, holdout.folds, holdout.quick, ratio, report, [])
    for learn in learners:
        contest.rivals.extend(learn(contest))
    if not holdout.folds:
        model = unchecked(contest.rivals[-1].finish(), data)
        return Choice(model, holdout, model.account.error)

    depths, groups = _depths(data, holdout), _groups(data, holdout)
    deep = depths > SHALLOW
    apart = mix and min(deep.sum(), (~deep).sum()) >= _EVIDENCE
    bands = np.array([deep, ~deep] if apart else [depths > 0])
    rivals = _race(contest, bands)
    errors = np.array([rival.errors for rival in rivals])
    levelled = _levelled(errors, scale, depths)
    weights = np.zeros((len(bands), len(rivals)))
    for row, band in zip(weights, bands, strict=True):
        best = int(_ratios(contest, errors * band).argmin())
        row[:] = weigh(levelled[:, band], groups[band], best) if mix else np.eye(len(row))[best]
    order = np.argsort(-weights.sum(axis=0), kind="stable")[: weights.any(axis=0).sum()]
    members, weights = [rivals[i] for i in order], weights[:, order]

    error = np.sum(weights @ errors[order] * bands, axis=0)
    folds = holdout.folds
    if holdout.scattered and wobble(error, groups) > _WOBBLY:
        folds = [*folds, *scattered_folds(layout, _MORE)[len(folds) :]]
        for member in members:
            member.misses.extend(map(member.test, folds[len(member.misses) :]))
        error = weights[0] @ np.array([member.errors for member in members])
        groups = np.arange(len(error))
    std = weights[0] @ np.array([np.hstack(member.misses)[1] for member in members])
    model = blend([member.finish() for member in members], weights, holdout.depths)
    model, misses = calibrate(model, Misses(error, std), holdout, depths, groups)
    typical = 1.5 * float(np.median(np.abs(errors), axis=1).min())
    return Choice(model, holdout, typical, Tests(np.concatenate(folds), misses, depths, groups))


def _ratios(contest: Contest, errors: np.ndarray) -> np.ndarray:
    """Each row of errors against the best."""
    ratios = np.array([contest.ratio(error, min(errors, key=rms)) for error in errors])
    return ratios / ratios.min()


def _race(contest: Contest, bands: np.ndarray) -> list[Candidate]:
    """Test the candidates fold by fold, and drop those that are far behind in every band."""
    rivals, tested = contest.rivals[::-1], 0
    for count, fold in enumerate(contest.folds, 1):
        for rival in rivals:
            if len(rival.misses) < count:
                rival.misses.append(rival.test(fold))
        tested += len(fold)
        if tested >= _EVIDENCE:
            errors = np.array([rival.errors[:tested] for rival in rivals])
            ratios = np.min([_ratios(contest, errors * band[:tested]) for band in bands], axis=0)
            rivals = [rivals[i] for i in np.flatnonzero(ratios <= _BEHIND)]
    return rivals


def _depths(data: Observed, holdout: Holdout) -> np.ndarray:
    """How deep in a gap each held-out entry lies."""
    if holdout.depths is None:
        return np.ones(sum(map(len, holdout.folds)), int)
    return np.hstack([holdout.depths.without(data.rows[f], data.cols[f]) for f in holdout.folds])


def _groups(data: Observed, holdout: Holdout) -> np.ndarray:
    """A label for each held-out entry. Those in one line's runs, in one fold, err together."""
    sizes = [*map(len, holdout.folds)]
    if holdout.depths is None:
        return np.arange(sum(sizes))
    lines = (data.cols, data.rows)[holdout.depths.axis][np.concatenate(holdout.folds)]
    return lines.astype(np.int64) * len(sizes) + np.repeat(np.arange(len(sizes)), sizes)


def _levelled(errors: np.ndarray, scale: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Errors over their size at each depth, so that a few long gaps do not decide for all."""
    # Lines of like scale are taken to share a unit, and those far apart to have their own.
    logs = np.log(scale / scale.max())
    errors = errors / scale.max() / np.exp(logs * min(logs.std() / 2, 1))
    octaves = np.unique(np.ceil(np.log2(depths)), return_inverse=True)[1]
    sizes = np.median(np.abs(errors), axis=0)
    typical = (np.bincount(octaves, sizes) + 10 * sizes.mean()) / (np.bincount(octaves) + 10)
    return errors / np.where(typical > 0, typical, 1)[octaves]
