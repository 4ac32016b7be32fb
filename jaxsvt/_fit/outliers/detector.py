"""Gross errors in rows that a model has not seen, and the words that name them."""

from typing import Any

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.logged import Logs
from jaxsvt._fit.models.rows import law_of
from jaxsvt._fit.tables.labels import describe_entry
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tools.robust import FAR, excess

_LEAST = 8.0  # Deviations of a `RowLaw`, which is rougher than the fit.
_VERY_FAR = 4  # Times the marginal limit.
_ROUNDS = 24  # The most entries that one row gives up, one after another.
_NAMED = 3  # In a warning.
# A column with this share of zeros may hold amounts of this many times its largest sound one.
_ZEROS, _ABOVE = 0.25, 4.0
UNSCREENED = 20.0, 20.0  # The `limits` if there is no tail to learn them from.


def ceilings(data: Observed, sound: np.ndarray) -> np.ndarray:
    """For each column, the value up to which an amount is no error; mostly there is none.

    A column of many zeros, such as counts or rain, has rare large values that nothing foretells.
    In a table where zero recurs at all, zero is real.
    """
    n = data.shape[1]
    if data.values.all():
        return np.full(n, -np.inf)
    cols, values = data.cols[sound], data.values[sound]
    counts, zeros, negatives = (np.bincount(cols, w, n) for w in (None, values == 0, values < 0))
    heavy, largest = (zeros > _ZEROS * counts) & (negatives == 0), np.zeros(n)
    np.maximum.at(largest, cols[heavy[cols]], values[heavy[cols]])
    usual = np.median(largest[largest > 0]) if largest.any() else 0.0
    recurs = (data.values == 0).sum() >= 3
    return np.where(heavy, _ABOVE * np.maximum(largest, usual), 0 if recurs else -np.inf)


def below(data: Observed, limits: np.ndarray) -> np.ndarray:
    return (data.values >= 0) & (data.values <= limits[data.cols])


class Detector(Record):
    """Judges new rows, each from its own entries alone.

    Attributes:
        model: The fit, on the scale of `logs` if there are any.
        shape: Its shape.
        limits: The residual and marginal scores that its clean entries stayed below.
        sentinels: `(2, k)`: columns, and a value that recurred as an error in each.
        ceilings: For each column, the value up to which a positive entry is no error.
    """

    model: Model
    shape: tuple[int, int]
    logs: Logs | None
    limits: tuple[float, float]
    sentinels: np.ndarray
    ceilings: np.ndarray

    @classmethod
    def unlearned(cls, model: Model, shape: tuple[int, int]) -> "Detector":
        """That of an exact fit, whose entries showed no tail and no sentinel."""
        return cls(model, shape, None, UNSCREENED, np.zeros((2, 0)), np.full(shape[1], -np.inf))

    def flag(self, new: Observed) -> np.ndarray:
        """Whether each entry is a gross error.

        A row gives up its most surprising entry until the rest agree. If that takes more than a
        third of them, it is only unlike the rows of the fit.
        """
        found = np.isin(new.cols + 1j * new.values.astype(float), [1, 1j] @ self.sentinels)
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
    distinct = np.unique(new.rows[far] + 1j * new.values[far].astype(float))
    kinds = np.bincount(distinct.real.astype(int), minlength=new.shape[0])
    counts = np.bincount(new.rows, minlength=new.shape[0])
    return chosen & (kinds <= np.maximum(counts / 2, 1))[new.rows]


def _named(entries: Observed, labels: tuple[Any, Any]) -> str:
    first = entries.subset(slice(_NAMED))
    triplets = zip(first.rows, first.cols, first.values, strict=True)
    named = ", ".join(f"{value:g} at {describe_entry(labels, i, j)}" for i, j, value in triplets)
    return named + " and more" * (len(entries.values) > _NAMED)


def _commonest(entries: Observed) -> tuple[int, str]:
    """How often the commonest value occurs, and a sentence that says so."""
    values, times = np.unique(entries.values, return_counts=True)
    if not len(values):
        return 0, ""
    count = int(times.max())
    value = values[times.argmax()]
    return count, f'The value {value:g} is {count:,} of them, like a code for "missing".'


def outlier_concerns(table: Table, outliers: np.ndarray, advice: str = "") -> list[str]:
    """Sentences on the table's codes, and on these gross errors, which come worst first."""
    found = []
    if coded := table.coded:
        count = len(coded.values)
        subject = "1 entry is" if count == 1 else f"{count:,} entries are"
        named = _named(coded, table.shown)
        found.append(f"{subject} taken as missing and filled: {named}. {_commonest(coded)[1]}")
    gross = table.observed.subset(outliers)
    count = len(gross.values)
    if not count:
        return found
    subject = (
        "1 entry looks like a gross error"
        if count == 1
        else f"{count:,} entries look like gross errors"
    )
    found.append(f"{subject} and had no say in the fill: {_named(gross, table.shown)}.{advice}")
    times, words = _commonest(gross.subset(gross.values != 0))
    if times >= max(3, count / 20):
        found.append(f"{words} If it is one, name it in `missing_values` to have it filled.")
    return found
