"""Let the models compete on held-out entries."""

import numpy as np

from jaxsvt._fit.choice.holdout import folds
from jaxsvt._fit.choice.intervals import calibrate, wobble
from jaxsvt._fit.models.base import Contest, Learner, Model, Report
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.units import rms

# If a few outliers leave the error this uncertain, at least this many entries are tested.
_WOBBLY = 0.2
_MORE = 4000


def choose(layout: Layout, learners: list[Learner], report: Report) -> Model:
    """The model that does best on held-out entries, fitted to all and with honest intervals."""
    data = layout.data
    held = folds(data)
    tested = np.concatenate(held or [np.zeros(0, int)])
    scale = layout.units[-1].at(data.rows[tested], data.cols[tested])[1]

    def ratio(a: np.ndarray, b: np.ndarray) -> float:
        # In each line's own unit, and as they are. There the outliers of the line with the
        # largest unit would decide a mean square alone.
        if not b.any():
            return 1.0
        own = scale[: len(a)]
        return (np.abs(a).sum() / np.abs(b).sum() * (rms(a / own) / rms(b / own))) ** 0.5

    contest = Contest(layout, held, ratio, report, [])
    for learn in learners:
        contest.rivals.extend(learn(contest))
    *others, best = contest.rivals
    for other in others:
        best = other if ratio(other.errors, best.errors) < 1 else best
    if held and best.test and wobble(best.errors) > _WOBBLY:
        best.misses.extend(map(best.test, folds(data, _MORE)[len(held) :]))
    return calibrate(best.finish(), data, best.misses)
