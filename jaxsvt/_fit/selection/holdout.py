"""Which entries to hold out: those that are placed most like the gaps to be filled."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.selection.patterns import PATTERNS, folds_of
from jaxsvt._fit.selection.profile import SHALLOW, Depths, Known, Profile, companions
from jaxsvt._fit.selection.scatter import scattered_folds, with_twins
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout

# Distances between profiles: one that is no difference, and one that is another kind of gap.
_SAME, _OTHER = 0.3, 1.5
# The distance that it is worth to have every fold, not just one.
_FEWER = 0.5
_HINT = 0.25  # What the depth of a gap counts for along an axis with no order.
_OUTAGES = 0.02  # The fraction of the gaps at empty times from which folds must have such too.
_SOME = 10_000  # Gaps that stand for all.
_FEWEST = 30  # Entries in all the folds of a pattern. Fewer would pass any comparison.
# Patterns get this many folds up to this many entries, and fewer as the root of that grows.
_FOLDS, _ENTRIES = 8, 5000
_OTHER_UNIT = np.log(100)  # Variables whose scales differ so much cannot borrow each other's.
_LONG = 10  # If one side is this many times the other, its few lines each have their own error.


class Holdout(NamedTuple):
    """The entries to hold out.

    Attributes:
        folds: Sets of indices into the entries, to be held out one at a time.
        kind: The gaps, in words.
        gaps: The rows and columns of some real gaps, if they were looked at.
        depths: Their depths, if they form runs.
        scattered: Whether the gaps are placed like the known entries.
        shallow: Whether the gaps are scattered, or a large table's are for the most part.
        alike: Whether the folds are like the gaps.
    """

    folds: list[np.ndarray]
    kind: str = "scattered gaps"
    gaps: tuple[np.ndarray, np.ndarray] | None = None
    depths: Depths | None = None
    scattered: bool = True
    shallow: bool = True
    alike: bool = True

    def depths_of(self, data: Observed, fold: np.ndarray) -> np.ndarray:
        """How deep in a gap each entry of a fold lies, once it is held out."""
        if self.depths is None:
            return np.ones(len(fold), int)
        return self.depths.without(data.rows[fold], data.cols[fold]).at(
            data.rows[fold], data.cols[fold]
        )

    def groups_of(self, data: Observed, number: int) -> np.ndarray:
        """A label for each entry of this fold. Those of one run, or of one sample, err together."""
        fold, start = self.folds[number], np.int64(number) * data.cells
        if self.depths is None:
            return start + (
                np.arange(len(fold)) if self.scattered else data.lines(data.long_axis)[fold]
            )
        place, line = (data.lines(a)[fold] for a in (self.depths.axis, 1 - self.depths.axis))
        # Runs that lie far apart are independent again.
        order = np.lexsort((place, line))
        apart = np.diff(place[order]) > max(data.shape[self.depths.axis] // _LONG, _FEWEST)
        labels = np.empty(len(fold), np.int64)
        labels[order] = np.cumsum(np.append(False, apart | (np.diff(line[order]) != 0)))
        return start + labels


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

    def emptied(self, folds: list[np.ndarray]) -> float:
        """The fraction of these flat positions whose fold leaves nothing known in their column."""
        counts = self.known.sum(axis=0)
        hidden = [np.bincount(fold % len(counts), minlength=len(counts)) for fold in folds]
        return sum(own[own == counts].sum() for own in hidden) / sum(map(len, folds))

    def closest(
        self, scattered: list[np.ndarray], count: int, ordered: np.ndarray
    ) -> tuple[list[np.ndarray], bool]:
        """The folds that are most like the gaps, and whether they are like enough."""
        cells, shape = np.flatnonzero(self.gaps), self.known.shape
        ways = itertools.product(PATTERNS, (1, 0))
        made = [list(folds_of(way, axis, self.known, self.gaps, count)) for way, axis in ways]
        fewest = min(_FEWEST, sum(map(len, scattered)) // 5)
        options = [scattered, *(f for f in made if f and sum(map(len, f)) >= fewest)]
        # Along an axis with no order, the depth of a gap is no more than a hint.
        counts = np.ones((2, 4))
        counts[~ordered, :2] = _HINT
        misfits = [self.misfit(folds) * counts for folds in options]
        costs = [
            np.linalg.norm(misfit)
            + _FEWER * (1 if folds is scattered else 1 - len(folds) / count)
            + (_FEWEST / 2 / sum(map(len, folds))) ** 0.5
            + _elsewhere(np.concatenate(folds), cells, shape)
            for folds, misfit in zip(options, misfits, strict=True)
        ]
        # In a block of gaps, which lines are companions is luck.
        unlike = [np.linalg.norm(misfit[:, :-1]) >= _OTHER for misfit in misfits]
        # Where every series is missing at once, the error is many times that elsewhere.
        wanted = np.mean(self.known.sum(axis=0)[cells % shape[1]] == 0)
        easy = [wanted > _OUTAGES and self.emptied(folds) < wanted / 4 for folds in options]
        best = np.lexsort((costs, easy, unlike))[0]
        return options[best], not unlike[best]


def hold_out(layout: Layout) -> Holdout:
    """Entries like the gaps. Variables in units of their own each keep two, to show that unit."""
    found, data, axis = _like_the_gaps(layout), layout.data, layout.variables
    if layout.twins is not None or np.ptp(np.log(layout.variable_units.scale)) < _OTHER_UNIT:
        return found
    line, spare = data.lines(axis), data.counts(axis) - 2

    def trimmed(fold: np.ndarray) -> np.ndarray:
        order = np.argsort(line[fold], kind="stable")
        own = line[fold][order]
        earlier = np.arange(len(fold)) - np.searchsorted(own, own)
        return fold[np.sort(order[earlier < spare[own]])]

    return found._replace(folds=[fold for fold in map(trimmed, found.folds) if len(fold)])


def _like_the_gaps(layout: Layout) -> Holdout:
    """Scattered entries if the gaps are like those, or else the pattern that is most like them."""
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
    picked = np.random.default_rng(0).choice(cells, min(len(cells), _SOME), replace=False)
    rows, cols = np.divmod(picked, known.shape[1])
    some = (cols, rows) if turned else (rows, cols)
    real = _Gaps(known, gaps, partners, Profile.of(known, cells, partners))
    excess = real.profile.excess(Profile.of(known, np.flatnonzero(usual), partners))
    if np.linalg.norm(excess) < _SAME:
        return plain._replace(gaps=some)

    ordered = np.array([order is not None for order in layout.orders])
    kind, along = _describe(excess[::-1] if turned else excess, ordered)
    depths = None if along is None else Depths(Known(known.T if turned else known), along)
    shallow = bool(depths and not layout.small and np.median(depths.at(*some)) <= SHALLOW)
    count = int(np.clip(_FOLDS * (_ENTRIES / len(data.values)) ** 0.5, 1, _FOLDS))

    at = (data.cols, data.rows) if turned else (data.rows, data.cols)
    flat, index = np.ravel_multi_index(at, known.shape), np.zeros(known.size, np.int32)
    index[flat] = np.arange(len(flat))
    ordered = ordered[::-1] if turned else ordered
    folds, alike = real.closest([flat[fold] for fold in plain.folds], count, ordered)
    folds = with_twins(layout, [index[fold] for fold in folds])
    return Holdout(folds, kind, some, depths, False, shallow, alike)


def _elsewhere(held: np.ndarray, gaps: np.ndarray, shape: tuple[int, int]) -> float:
    """The share of held-out cells that would have to change rows to be spread as the gaps are.

    That counts only in a table of a few long rows, each of which is a variable of its own.
    """
    m, n = shape
    a, b = (np.bincount(cells // n, minlength=m) / len(cells) for cells in (held, gaps))
    return float(np.abs(a - b).sum() / 2) if n >= _LONG * m else 0.0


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
