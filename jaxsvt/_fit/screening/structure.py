"""Far entries that are placed too regularly to be errors."""

import numpy as np

from jaxsvt._fit.models.units import by_line
from jaxsvt._fit.tables.observed import Observed

_MOSTLY = 0.6
_RUN = 4  # Neighbours. Errors at random places seldom make so long a run.
_GROUP = 6  # Wild entries of a column. Fewer rows could stand out in another by chance.
_ZEROS, _ABOVE = 0.25, 4.0


def ceilings(data: Observed, sound: np.ndarray) -> np.ndarray:
    """For each column, the value up to which a positive entry is no error; mostly there is none.

    A column of many zeros, such as counts or rain, has rare large values that nothing foretells.
    """
    n = data.shape[1]
    if data.values.all():
        return np.full(n, -np.inf)
    cols, values = data.cols[sound], data.values[sound]
    counts, zeros, negatives = (np.bincount(cols, w, n) for w in (None, values == 0, values < 0))
    heavy, largest = (zeros > _ZEROS * counts) & (negatives == 0), np.zeros(n)
    np.maximum.at(largest, cols[heavy[cols]], values[heavy[cols]])
    usual = np.median(largest[largest > 0]) if largest.any() else 0.0
    return np.where(heavy, _ABOVE * np.maximum(largest, usual), -np.inf)


def below(data: Observed, limits: np.ndarray) -> np.ndarray:
    return (data.values >= 0) & (data.values <= limits[data.cols])


def distinct(line: np.ndarray, values: np.ndarray, lines: int) -> np.ndarray:
    """How many different values each line has."""
    return np.bincount(
        np.unique(line + 1j * values.astype(float)).real.astype(int), minlength=lines
    )


def _whole_lines(line: np.ndarray, values: np.ndarray, wild: np.ndarray) -> np.ndarray:
    """Lines that are mostly wild with several values, like a total. A code has one."""
    counts = np.bincount(line)
    kinds = distinct(line[wild], values[wild], len(counts))
    return ((kinds >= 3) & (kinds > _MOSTLY * counts))[line]


def _runs(
    line: np.ndarray, place: np.ndarray, values: np.ndarray, misses: np.ndarray
) -> np.ndarray:
    """Neighbours along a line that miss alike, as after a step. A sound entry's miss is zero."""
    found = np.zeros(len(line), bool)
    order = np.flatnonzero((np.bincount(line, misses != 0) >= _RUN)[line])
    if not len(order):
        return found
    order = order[np.argsort(line[order] * (np.int64(place.max()) + 1) + place[order])]
    line, values, misses = line[order], values[order], misses[order]
    near = np.abs(np.diff(misses)) < np.minimum(np.abs(misses[1:]), np.abs(misses[:-1])) / 2
    run = np.cumsum(np.append(True, ~near | (np.diff(line) != 0)))
    changes = np.bincount(run[1:], (np.diff(run) == 0) & (values[1:] != values[:-1]), run[-1] + 1)
    found[order] = (changes >= _RUN - 1)[run]
    return found


def foretold(data: Observed, wild: np.ndarray) -> np.ndarray:
    """Wild entries of a column whose rows stand out in another, as those of a small group do."""
    from scipy import sparse  # JAX requires it, but it is slow to import.

    many = wild & (np.bincount(data.cols, wild) >= _GROUP)[data.cols]
    if not many.any():
        return many
    marks = sparse.csr_array(
        (np.ones(many.sum()), (data.cols[many], data.rows[many])), data.shape[::-1]
    )
    sound = data.subset(~wild)
    values, at = by_line(sound, 1).standardize(sound).clip(-4, 4), (sound.rows, sound.cols)
    # As the imaginary part, the number of entries keeps its place beside their sum.
    sums = (marks @ sparse.csr_array((values + 1j, at), data.shape)).tocoo()
    total, count = np.abs(sums.data.real), sums.data.imag
    return many & np.isin(data.cols, sums.row[(total > 1.5 * count) & (total > 6 * count**0.5)])


def regular(data: Observed, wild: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Entries of whole lines, of runs and of a diagonal, and those that their column allows."""
    found, misses = (
        below(data, ceilings(data, ~wild)),
        np.where(wild, data.values / 4 - mean / 4, 0),
    )
    for line, place in (data.rows, data.cols), (data.cols, data.rows):
        found |= _whole_lines(line, data.values, wild) | _runs(line, place, data.values, misses)
    diagonal = (data.rows == data.cols) & (data.shape[0] == data.shape[1])
    return found | diagonal & (wild[diagonal].sum() >= max(_RUN, diagonal.sum() / 4))
