"""The last check of a fill: it may not leave a plain answer further behind than the truth did."""

import numpy as np

from jaxsvt._fit.learners.base import NOTHING
from jaxsvt._fit.learners.plain import Means, StraightLines
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.corrected import corrected
from jaxsvt._fit.selection.choice import Choice
from jaxsvt._fit.selection.validation import Candidate
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout

_LEAST = 6.0  # Deviations of the plain answer that a fill is always allowed.


def _best_plain(candidates: list[Candidate], variables: int) -> Candidate | None:
    """Straight lines, or the means of the variables. That of a short sample is no safe ground."""
    for candidate in candidates:
        learner = candidate.learner
        if (
            isinstance(learner, StraightLines)
            or isinstance(learner, Means)
            and learner.axis != variables
        ):
            return candidate
    return None


def guarded(model: Model, candidates: list[Candidate], choice: Choice, layout: Layout) -> Model:
    """Clip fills to the best plain answer, give or take twice its worst error on the first fold.

    That margin is multiplied by how much better the model was, so a good one is left alone.
    Validation tests a sample of entries, and this catches a fit that goes wrong at others.
    """
    plain = _best_plain(candidates, layout.variables)
    if (
        plain is None
        or not layout.drawable
        or [m.learner for m in choice.members] == [plain.learner]
    ):
        return model
    data = layout.data
    tried, fold = next(choice.by_fold(data))
    held = data.subset(fold)
    std, units = plain.models[0].std(held.rows, held.cols), layout.variable_units
    # Where the plain answer is too sure of itself, its usual deviation counts.
    usual = np.median(std / units.at(held.rows, held.cols)[1])
    scale = np.maximum(std, usual * units.at(held.rows, held.cols)[1])
    theirs = np.abs(plain.residuals[0]) / scale
    ours = np.abs(held.values - tried.mean(held.rows, held.cols)) / scale
    if not ours.any():
        return model
    margin = max(2 * theirs.max(), _LEAST) * max(theirs.mean() / ours.mean(), 1)
    rows, cols = np.nonzero(np.isnan(data.dense()))
    answer = plain.learner.fit(NOTHING)
    centre = answer.mean(rows, cols)
    reach = margin * np.maximum(answer.std(rows, cols), usual * units.at(rows, cols)[1])
    fills = model.mean(rows, cols)
    clipped = np.where(np.isnan(fills), centre, fills.clip(centre - reach, centre + reach))
    return corrected(model, Observed(rows, cols, clipped, data.shape).subset(clipped != fills))
