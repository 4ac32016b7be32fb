"""Whether factors can add anything to the full covariance of a long table.

They are a covariance with fewer unknowns, which is worth little once those are all well known.
What they alone can use is that neighbouring lines are alike, or that each has its own units.
"""

import numpy as np

from jaxsvt._fit.models.contest import Contest
from jaxsvt._fit.models.sample import shows_covariance
from jaxsvt._fit.models.units import by_line

# Errors that are less correlated than this with what each neighbour tells would fall by under 1%.
_FAINT = 0.1
# Entries in a line. Fewer show its own centre and scale too roughly for those to help.
_OWN_UNITS = 12


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """About zero, with no single pair counting for much."""
    a, b = (np.tanh(x / (3 * np.median(np.abs(x)) + 1e-300)) for x in (a, b))
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))


def _neighbours_tell(contest: Contest) -> bool:
    """Whether the first rival's held-out errors follow from the next line along the long side.

    They do if the truth lies towards the entry there, or if the rival misses that one alike. An
    order that only a complete column shows, such as a date, does neither.
    """
    data, fold, rival = contest.layout.data, contest.folds[0], contest.rivals[0]
    index = np.full(data.shape, -1)
    index.ravel()[data.positions()] = np.arange(len(data.values))
    beside = np.roll(index, -1, data.long_axis)[data.rows[fold], data.cols[fold]]
    if (known := beside >= 0).sum() < 4 / _FAINT**2:
        return True  # Too few to rule it out.
    held, beside = data.subset(fold[known]), beside[known]
    errors = rival.misses[0].error[known]
    scale = by_line(held, 1 - data.long_axis).at(held.rows, held.cols)[1]
    towards = data.values[beside] - (held.values - errors)
    if _correlation(errors / scale, towards / scale) > _FAINT:
        return True
    return _correlation(errors / scale, rival.test(beside).error / scale) > _FAINT


def outdone(contest: Contest) -> bool:
    layout, data = contest.layout, contest.layout.data
    if layout.small or not contest.rivals or not shows_covariance(data):
        return False
    long = data.long_axis
    if len(data.values) >= _OWN_UNITS * data.shape[long] and layout.units[-1].axis == long:
        return False
    return not (layout.order(long) and _neighbours_tell(contest))
