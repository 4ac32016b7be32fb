"""Which entries to hold out: those that are placed most like the gaps to be filled."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.choice.imitations import IMITATIONS, imitate
from jaxsvt._fit.choice.pattern import SHALLOW, Depths, Known, Profile, companions
from jaxsvt._fit.choice.scatter import FEWEST, LONG, scattered_folds, with_twins
from jaxsvt._fit.models.layout import Layout

# Distances between profiles: one that is no difference, and one that is another kind of gap.
_SAME, _OTHER = 0.3, 1.5
# The distance that it is worth to have every fold, not just one.
_FEWER = 0.5
_HINT = 0.25
_SOME = 20_000
# The number of folds, for tables of up to this many entries.
_FOLDS = (6000, 8), (20_000, 5), (2**18, 3), (np.inf, 1)


class Holdout(NamedTuple):
    """The entries to hold out.

    Attributes:
        folds: Sets of indices into the entries, to be held out one at a time.
        kind: The gaps, in words.
        gaps: The rows and columns of some real gaps, unless they are scattered.
        depths: Their depths, if they form runs.
        quick: Whether the gaps are scattered, or a large table's are for the most part.
        alike: Whether the folds are like the gaps.
    """

    folds: list[np.ndarray]
    kind: str = "scattered gaps"
    gaps: tuple[np.ndarray, np.ndarray] | None = None
    depths: Depths | None = None
    quick: bool = True
    alike: bool = True

    @property
    def scattered(self) -> bool:
        return self.gaps is None


class _Gaps(NamedTuple):
    """The gaps to imitate, in a table that is no taller than wide."""

    known: np.ndarray
    gaps: np.ndarray
    partners: list[np.ndarray]  # The companions of the rows and of the columns.
    profile: Profile

    def misfit(self, folds: list[np.ndarray]) -> np.ndarray:
        """How these gaps differ from those that hiding each set of flat positions would make."""
        profiles = []
        for fold in folds:
            left = self.known.copy()
            left.ravel()[fold] = False
            profiles.append(Profile.of(left, fold, self.partners))
        return self.profile.excess(Profile.pooled(profiles))

    def closest(
        self, scattered: list[np.ndarray], count: int, ordered: np.ndarray
    ) -> tuple[list[np.ndarray], bool]:
        """The folds that are most like the gaps, and whether they are like enough."""
        cells, shape = np.flatnonzero(self.gaps), self.known.shape
        ways = itertools.product(IMITATIONS, (1, 0))
        made = [list(imitate(way, axis, self.known, self.gaps, count)) for way, axis in ways]
        # Too few entries would pass any comparison.
        fewest = min(FEWEST, sum(map(len, scattered)) // 5)
        options = [scattered, *(f for f in made if f and sum(map(len, f)) >= fewest)]
        # Along an axis with no order, the depth of a gap is no more than a hint.
        counts = np.ones((2, 4))
        counts[~ordered, :2] = _HINT
        misfits = [self.misfit(folds) * counts for folds in options]
        costs = [
            np.linalg.norm(misfit)
            + _FEWER * (1 if folds is scattered else 1 - len(folds) / count)
            + _elsewhere(np.concatenate(folds), cells, shape)
            for folds, misfit in zip(options, misfits, strict=True)
        ]
        # In a block of gaps, which lines are companions is luck.
        unlike = [np.linalg.norm(misfit[:, :-1]) >= _OTHER for misfit in misfits]
        best = np.lexsort((costs, unlike))[0]
        return options[best], not unlike[best]


def hold_out(layout: Layout) -> Holdout:
    """Scattered entries if the gaps are like those, or else the closest imitation of the gaps."""
    data, plain = layout.data, Holdout(scattered_folds(layout))
    if not layout.drawable:
        return plain._replace(kind="gaps taken as scattered")
    # The longer side is put along the rows, so that a table and its transpose are treated alike.
    turned = data.shape[0] > data.shape[1]
    table = np.ascontiguousarray(data.dense().T) if turned else data.dense()
    known = ~np.isnan(table)
    gaps, usual = ~known, known.copy()
    for axis in (0, 1):
        # Nothing can be learned about an empty line, unless it has neighbours that are like it.
        counts = known.sum(axis=1 - axis, keepdims=True)
        empty = np.sum(counts == 0) * known.shape[1 - axis]
        if empty and (empty < gaps.sum() / 100 or not layout.orders[axis ^ turned]):
            gaps &= counts > 0
            usual &= counts > 1
    if not (plain.folds and gaps.any() and usual.any()):
        return plain._replace(kind="")

    partners, cells = [companions(table.T), companions(table)], np.flatnonzero(gaps)
    real = _Gaps(known, gaps, partners, Profile.of(known, cells, partners))
    excess = real.profile.excess(Profile.of(known, np.flatnonzero(usual), partners))
    if np.linalg.norm(excess) < _SAME:
        return plain

    ordered = np.array([order is not None for order in layout.orders])
    kind, along = _describe(excess[::-1] if turned else excess, ordered)
    depths = None if along is None else Depths(Known(known.T if turned else known), along)
    cells = np.random.default_rng(0).choice(cells, min(len(cells), _SOME), replace=False)
    rows, cols = np.divmod(cells, known.shape[1])
    some = (cols, rows) if turned else (rows, cols)
    quick = bool(depths and not layout.small and np.median(depths.at(*some)) <= SHALLOW)
    count = 1 if quick else next(count for most, count in _FOLDS if len(data.values) <= most)

    at = (data.cols, data.rows) if turned else (data.rows, data.cols)
    flat, index = np.ravel_multi_index(at, known.shape), np.zeros(known.size, np.int32)
    index[flat] = np.arange(len(flat))
    ordered = ordered[::-1] if turned else ordered
    folds, alike = real.closest([flat[fold] for fold in plain.folds], count, ordered)
    return Holdout(with_twins(layout, [index[f] for f in folds]), kind, some, depths, quick, alike)


def _elsewhere(held: np.ndarray, gaps: np.ndarray, shape: tuple[int, int]) -> float:
    """The share of held-out cells that would have to change rows to be spread as the gaps are.

    That counts only in a table of a few long rows, each of which is a variable of its own.
    """
    m, n = shape
    a, b = (np.bincount(cells // n, minlength=m) / len(cells) for cells in (held, gaps))
    return float(np.abs(a - b).sum() / 2) if n >= LONG * m else 0.0


def _describe(excess: np.ndarray, ordered: np.ndarray) -> tuple[str, int | None]:
    """The kind of gaps that differ so from scattered ones, and the axis of their runs."""
    depth, open_ended, share, lost = excess.T
    axis = int(np.argmax(depth * np.where(ordered, 1, _HINT)))
    # Related columns often stand side by side, which makes no run of their gaps.
    if depth[axis] > _SAME / 2 and (depth[axis] > lost[axis] or ordered[axis]):
        lines = ("columns", "rows")[axis]
        return f"gaps {'at the ends of' if open_ended[axis] > 1 else 'in runs along'} {lines}", axis
    if lost.max() > -share.min():
        return f"{('rows', 'columns')[lost.argmax()]} that go missing together", None
    return f"gaps mostly in some {('columns', 'rows')[share.argmin()]}", None
