"""Exact linear relations, such as parts and their total. All is written for those among columns."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from jaxsvt._fit.tables.record import Record

_ROWS = 2000  # The fullest rows, in which relations are looked for. They are checked in all.
_MOST_COLUMNS = 256  # For a search among all subsets, whose cost is their cube.
_EXACT = 1e-6  # A residual in standard units that is only rounding, as in float32.
_ROUNDED = 0.01  # A sum may miss by this share of its smallest part's spread, as printed ones do.
_CHANCE = 1e-4  # How seldom unrelated columns may pass for a relation.
_SPARE = 4  # Rows beyond those that any numbers would fit.


class Sums(Record):
    """`coefficients @ (row - centre) / scale = totals`, to within `slack`, for each row."""

    coefficients: np.ndarray  # (relations, n)
    totals: np.ndarray
    slack: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    def project(self, table: np.ndarray, std: np.ndarray) -> None:
        """Move each row onto the relations, each cell by its variance, in place.

        The `std` of a cell that the relations fix falls to what they leave open.
        """
        a, rows = self.coefficients, np.flatnonzero(std.any(axis=1))
        for part in np.array_split(rows, 1 + len(rows) * a.size // 2**20):
            own = np.square(std[part] / self.scale)
            weighted = a * own[:, None]
            system = weighted @ a.T
            # Rounding must not be taken for a relation that the gaps could satisfy.
            floor = np.square(self.slack) + 1e-13 * np.einsum("rii->r", system)[:, None]
            gains = np.linalg.solve(system + floor[..., None] * np.eye(len(a)), weighted)
            residuals = self.totals - (table[part] - self.centre) / self.scale @ a.T
            table[part] += np.einsum("rk,rkn->rn", residuals, gains) * self.scale
            left = 1 - np.einsum("kn,rkn->rn", a, gains)
            std[part] *= np.where(left < _ROUNDED**2, np.sqrt(np.maximum(left, 1e-16)), 1)


def sparsest(relations: np.ndarray) -> np.ndarray:
    """The same span in reduced row echelon form, which separates sums that share no column."""
    from scipy.linalg import qr  # JAX requires SciPy, but it is slow to import.

    pivots = qr(relations, mode="r", pivoting=True)[1][: len(relations)]
    found = np.linalg.solve(relations[:, pivots], relations)
    return found * (np.abs(found) > 10 * _EXACT)


def _sizes(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """How far these rows lie from the middle of a table. That is how much each can show.

    A few huge rows may make the columns' spread, beside which all others obey any relation.
    """
    return np.linalg.norm(rows - np.nanmedian(table, axis=0), axis=1)


def _null_space(table: np.ndarray) -> Iterator[np.ndarray]:
    """Relations with any coefficients, from the rows that are complete in the fullest columns."""
    known = ~np.isnan(table)
    order = np.argsort(-known.sum(axis=0), kind="stable")
    complete = np.logical_and.accumulate(known[:, order], axis=1)
    count = int(np.sum(complete.sum(axis=0) > np.arange(1, len(order) + 1) + _SPARE))
    if count < 2:
        return
    some = np.unique(table[complete[:, count - 1]][:, order[:count]], axis=0)
    # A column that is nearly constant here would be related to another such by luck.
    varied = np.sum(some != np.median(some, axis=0), axis=0) > _SPARE
    columns, some = order[:count][varied], some[:, varied]
    if len(columns) < 2 or len(some) <= len(columns) + _SPARE:
        return
    _, sizes, axes = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)
    for axis in axes[sizes < _EXACT * len(some) ** 0.5]:
        found = np.zeros(table.shape[1])
        found[columns] = axis * (np.abs(axis) > 10 * _EXACT)
        yield found


def _dummies(table: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of columns of zeros and ones, no two of which have a one in the same row."""
    ones = table == 1
    left = (ones | (table == 0) | np.isnan(table)).all(axis=0)
    if left.sum() < 2:
        return
    index = np.flatnonzero(left)
    index = index[np.argsort(-ones[:, index].sum(axis=0), kind="stable")][:_MOST_COLUMNS]
    marks = ones[:, index].astype(np.float32)
    exclusive = marks.T @ marks == 0
    seen = np.zeros(len(index), bool)
    for first in range(len(index)):
        if seen[first]:
            continue
        # A rare level of another category may be exclusive by chance, so common ones go first.
        group = [first]
        while (fitting := exclusive[group].all(axis=0)).any():
            group.append(int(fitting.argmax()))
        seen[group] = True
        yield np.isin(np.arange(table.shape[1]), index[group])


def _guesses(filled: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> Iterator[np.ndarray]:
    """Sums and differences, for where few rows are complete: by size, and by rounded regression."""
    count, n = filled.shape
    yield scale
    yield scale * np.where(np.arange(n) == np.abs(centre).argmax(), -1, 1)
    if n <= min(count - _SPARE, _MOST_COLUMNS):
        precision = np.linalg.inv(np.cov(filled.T) + _EXACT * np.eye(n))
        for j in np.argsort(-np.diag(precision), kind="stable")[: 2 * _SPARE]:
            signs = np.rint(precision[j] / precision[j, j] * scale[j] / scale)
            if np.abs(signs).max() == 1:
                yield signs * scale


def _checked(
    table: np.ndarray, a: np.ndarray, zero: float, step: float, fitted: bool
) -> tuple[float, float] | None:
    """The total of a relation and its slack, if every row that shows it obeys it.

    `zero` is the total if the relation has no constant, and `step` the least that it can miss by.
    Each coefficient that was `fitted` makes one row obey, which is then no evidence.
    """
    used = a != 0
    rows = table[:, used]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if used.sum() < 2 or not len(rows):
        return None
    sums, spread = rows @ a[used], float(np.linalg.norm(a))
    allowed = max(_ROUNDED * np.abs(a[used]).min(), 10 * _EXACT * spread)
    free = bool(abs(np.median(sums) - zero) > allowed)
    total = float(np.median(sums)) if free else zero
    slack = float(np.sqrt(np.mean(np.square(sums - total))))
    if slack > allowed or np.abs(sums - total).max() > 5 * allowed:
        return None
    miss = max(slack, _EXACT * spread)
    sizes = _sizes(np.unique(rows[:_ROWS], axis=0) * a[used], table[:, used] * a[used])
    chances = np.sort(np.minimum(max(miss, step) / sizes[sizes > 2 * miss], 0.5))
    if fitted:
        # Rows of any low-rank table nearly obey some relation, so only very near ones count.
        chances = chances[chances < _EXACT**0.5][used.sum() - 1 :]
    chance = chances[int(free) :].prod()
    if step:
        # Whole numbers have few distinct rows, as dummies do. Each row is then evidence, as far as
        # independent columns would break the relation.
        shuffled = np.random.default_rng(0).permuted(rows[:_ROWS], axis=0) @ a[used]
        obeying = np.mean(np.abs(shuffled - total) < step / 2)
        chance = min(chance, max(obeying, 0.5) ** len(shuffled))
    return (total, max(10 * slack, 1e-10 * spread)) if chance < _CHANCE else None


def find_sums(
    table: np.ndarray, fill: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Sums | None:
    """The relations among the columns of a table with NaN in its gaps, which `fill` can guess."""
    known = ~np.isnan(table)
    counts = known.sum(axis=1)
    # With many columns there is only the sum of all to try, which takes a complete row to show.
    if table.shape[1] > _MOST_COLUMNS and counts.max() < table.shape[1]:
        return None
    rows = np.argsort(-counts, kind="stable")[:_ROWS]
    filled, gaps = table[rows], np.nonzero(~known[rows])
    live = np.flatnonzero(np.fmax.reduce(filled) > np.fmin.reduce(filled))
    if len(live) < 2:
        return None
    filled[gaps] = fill(rows[gaps[0]], gaps[1])
    unit = np.abs(filled).max(axis=0) + 1e-300
    centre, scale = (filled / unit).mean(axis=0) * unit, (filled / unit).std(axis=0) * unit
    middle, size = centre[live], scale[live] / scale.max()
    whole, some = ((a[:, live] - middle) / scale[live] for a in (table, filled))
    integers = ~np.any(np.mod(table[rows][:, live], 1) > 0, axis=0)
    exact = _null_space(whole[rows]) if len(live) <= _MOST_COLUMNS else iter(())
    found: list[tuple[np.ndarray, float, float]] = []
    dummies = (size * group for group in _dummies(table[rows][:, live]))
    for guessed, tries in enumerate([exact, chain(dummies, _guesses(some, middle, size))]):
        for a in tries:
            others = np.array([a, *(b for b, _, _ in found)])
            if np.linalg.matrix_rank(others / np.linalg.norm(others, axis=1)[:, None], 1e-4) == len(
                others
            ):
                step = guessed * integers[a != 0].all() / scale.max()
                zero = float(-a @ (middle / scale[live]))
                if held := _checked(whole, a, zero, step, fitted=not guessed):
                    length = np.linalg.norm(a)
                    found.append((a / length, held[0] / length, held[1] / length))
    if not found:
        return None
    coefficients, (vectors, totals, slack) = (
        np.zeros((len(found), len(unit))),
        zip(*found, strict=True),
    )
    coefficients[:, live] = vectors
    return Sums(
        coefficients, np.array(totals), np.array(slack), centre, np.where(scale > 0, scale, 1)
    )
