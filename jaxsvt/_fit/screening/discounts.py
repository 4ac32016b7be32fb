"""What a fit remembers of its screening: the gross errors, and how to find them in new rows."""

from typing import Any

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.gaussian.rows import law_of
from jaxsvt._fit.models.logged import Logs
from jaxsvt._fit.screening.structure import below, distinct
from jaxsvt._fit.screening.tails import FAR, excess
from jaxsvt._fit.tables.labels import describe_entry
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record

_LEAST = 8.0  # Deviations of a `RowLaw`, which is rougher than the fit.
_VERY_FAR = 4  # Times the marginal limit.
_ROUNDS = 24
_NAMED = 3


class Inspector(Record):
    """Judges new rows, each from its own entries alone.

    Attributes:
        model: The fit, on the scale of `logs` if there are any.
        shape: Its shape.
        limits: The residual and marginal scores that its clean entries stayed below.
        codes: `(2, k)`: columns, and the value that stood for a gap in each.
        ceilings: For each column, the value up to which a positive entry is no error.
    """

    model: Model
    shape: tuple[int, int]
    logs: Logs | None
    limits: tuple[float, float]
    codes: np.ndarray
    ceilings: np.ndarray

    def wild(self, new: Observed) -> np.ndarray:
        """Whether each entry is a gross error.

        A row gives up its most surprising entry until the rest agree. If that takes more than a
        third of them, it is only unlike the rows of the fit.
        """
        found = np.isin(new.cols + 1j * new.values.astype(float), [1, 1j] @ self.codes)
        usual = below(new, self.ceilings)
        if self.logs:
            found |= self.logs.refuses(new)
            new = self.logs.forward(new)
        law, (m, n), sure = law_of(self.model, self.shape), new.shape, found.copy()
        limit, edge = (max(limit, _LEAST) for limit in self.limits)
        distances = np.abs(law.units.bounded(new)) * (judged := law.varies[new.cols] & ~usual)
        far = distances > edge
        sure |= _stand_out(new, distances > _VERY_FAR * edge, far)
        found |= sure
        limits = np.where(judged, np.where(far, FAR, limit), np.inf)
        rank, scores = min(self.model.rank, law.loadings.shape[1]), np.zeros(len(found))
        index = np.flatnonzero(~found & law.varies[new.cols])
        for _ in range(_ROUNDS):
            if not len(index):
                break
            used, rows = np.unique(new.rows[index], return_inverse=True)
            some = new.subset(index).replace(rows=rows, shape=(len(used), n))
            scores[index], worst = law.surprises(some), np.zeros(len(used))
            np.maximum.at(worst, rows, scores[index])
            # In a long row, those that come close to the worst are not its echoes.
            worst[np.bincount(rows) > 8 * (rank + 1)] /= 2
            taken = scores[index] >= np.maximum(worst[rows], limits[index])
            found[index[taken]] = True
            index = index[~taken & (np.bincount(rows, taken) > 0)[rows]]
        found &= far | (scores > limit * excess(new.rows, scores * ~found, m, rank)[new.rows])
        counts = np.bincount(new.rows, ~sure, m)
        unlike = np.bincount(new.rows, found & ~sure, m) > np.maximum(counts / 3, 1)
        return sure | found & ~unlike[new.rows]


def _stand_out(new: Observed, chosen: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The `chosen` entries, unless their row has `far` ones of several values for the most part."""
    kinds = distinct(new.rows[far], new.values[far], new.shape[0])
    counts = np.bincount(new.rows, minlength=new.shape[0])
    return chosen & (kinds <= np.maximum(counts / 2, 1))[new.rows]


def outlier_concerns(wild: Observed, labels: tuple[Any, Any], where: str) -> list[str]:
    """Sentences on gross errors, which come worst first."""
    count = len(wild.values)
    if not count:
        return []
    first = zip(wild.rows[:_NAMED], wild.cols[:_NAMED], wild.values[:_NAMED], strict=True)
    named = ", ".join(f"{value:g} at {describe_entry(labels, i, j)}" for i, j, value in first)
    subject = (
        "1 entry looks like a gross error"
        if count == 1
        else f"{count:,} entries look like gross errors"
    )
    found = [
        f"{subject} and had no say in the fill: {named}{' and more' * (count > _NAMED)}.{where}"
    ]
    values, times = np.unique(wild.values, return_counts=True)
    if times.max() >= max(3, count / 20):
        found.append(
            f"The value {values[times.argmax()]:g} is {times.max():,} of them, like a code for "
            '"missing". If it is one, replace it with NaN to have it filled.'
        )
    return found
