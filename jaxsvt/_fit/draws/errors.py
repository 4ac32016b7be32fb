"""What held-out errors show besides their size: their shape, and their correlation in time."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.rules.projection import Rules
from jaxsvt._fit.selection.choice import Choice
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.robust import quantiles
from jaxsvt._fit.tools.units import rms

_SHOWN = 100  # Errors that show a shape.
_ALIKE = 20  # Errors' worth of belief that a variable's are as large, for their `std`, as all.
_KNOTS = np.linspace(-3, 3, 25)  # The normal scores at which a shape is kept.
_FURTHEST = 12  # Deviations. A larger score tells of a `std` that was too small, and of no tail.
_LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128
_PAIRS = 5  # Pairs' worth of belief that errors do not go together.
_ASKED = 2**21  # Cells that show the error of each column.


class Shapes(Record):
    """The errors over their `std`, for each line along `axis`, as a function of a normal score."""

    axis: int = 1
    curves: np.ndarray | None = None  # (shapes, knots). None is the normal's own.
    which: np.ndarray | None = None  # The shape of each line.
    sizes: np.ndarray | None = None  # The root mean square of each shape.

    @classmethod
    def of(
        cls, scores: np.ndarray, errors: np.ndarray, line: np.ndarray, axis: int, lines: int
    ) -> "Shapes":
        """90% of these `scores` lie within 1.645. A line with too few has the shape of all."""
        from scipy.special import ndtr  # JAX requires SciPy, but it is slow to import.

        if len(scores) < _SHOWN:
            return cls()
        own = np.flatnonzero(np.bincount(line, minlength=lines) >= _SHOWN)
        which = np.zeros(lines, np.int32)
        which[own] = 1 + np.arange(len(own))
        parts = [np.ones(len(line), bool), *(line == k for k in own)]
        tame = scores.clip(-_FURTHEST, _FURTHEST)
        curves = [np.quantile(tame[p] - tame[p].mean(), ndtr(_KNOTS)) for p in parts]
        # The entries with a large `std` make up most of the error, so they count most.
        std = np.abs(errors) / np.maximum(np.abs(scores), 1e-300) * (scores != 0)
        sizes = [rms(errors[p]) / (rms(std[p]) or 1) for p in parts]
        return cls(axis, np.array(curves), which, np.array(sizes))

    def __call__(self, normal: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        if self.curves is None or self.which is None:
            return normal
        place = np.interp(normal, _KNOTS, np.arange(len(_KNOTS)))
        low, shape = (
            place.astype(int).clip(max=len(_KNOTS) - 2),
            self.which[(rows, cols)[self.axis]],
        )
        a, b = self.curves[shape, low], self.curves[shape, low + 1]
        return a + (place - low) * (b - a)

    def size(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | float:
        if self.sizes is None or self.which is None:
            return 1.0
        return self.sizes[self.which[(rows, cols)[self.axis]]]


def _memory(
    held: Observed, scores: np.ndarray, folds: np.ndarray, data: Observed, axis: int
) -> tuple[float, float]:
    """`(share, decay)`: two errors in one run of gaps have the correlation `share decay^lag`."""
    length = data.shape[axis]
    # Two cells are in one run if as many known ones lie before each, once their fold is hidden.
    known = np.sort(data.lines(1 - axis).astype(np.int64) * length + data.lines(axis))
    cells = held.lines(1 - axis).astype(np.int64) * length + held.lines(axis)
    order = np.argsort(keys := folds * np.int64(data.cells) + cells, kind="stable")
    keys, scores, cells = keys[order], scores[order].clip(-4, 4), cells[order]
    runs = np.searchsorted(known, cells) - np.arange(len(cells))
    sums = np.zeros((3, len(_LAGS)))
    for k, lag in enumerate(_LAGS):
        later = np.searchsorted(keys, keys + lag).clip(max=len(keys) - 1)
        paired = (
            (keys[later] == keys + lag) & (runs[later] == runs) & (cells % length + lag < length)
        )
        a, b = scores[paired], scores[later[paired]]
        sums[:, k] = a @ b, (a @ a + b @ b) / 2, len(a)
    seen = sums[0] / (sums[1] + _PAIRS)
    weights = sums[2] * np.gradient(_LAGS)  # A lag stands for those around it.
    tried = itertools.product(np.linspace(0, 1, 21), 1 - np.geomspace(0.002, 0.9, 40))
    share, decay = min(
        tried, key=lambda p: weights @ np.square(seen - p[0] * p[1] ** np.array(_LAGS))
    )
    return float(share), float(decay)


class Tested(Wrapper):
    """A model with what its draws need.

    Attributes:
        rules: Those that its fill obeys.
        memory: For each axis, how errors go together along it, as `_memory` gives it.
        apart: The model for new rows, if this one leans on neighbours that those do not have.
    """

    rules: Rules
    shapes: Shapes
    memory: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))
    apart: Model | None = None

    def fold_in(self, new: Observed) -> np.ndarray:
        return (self.apart or self.model).fold_in(new)

    def dense(self) -> np.ndarray:
        return self.model.dense()


def tested(
    model: Model, rules: Rules, errors: np.ndarray, std: np.ndarray, choice: Choice, layout: Layout
) -> Tested:
    """From the held-out `errors` of the `choice`, and the `std` that it gave for them."""
    held, found = choice.held, Tested(model, rules, Shapes(), diagnostics=model.diagnostics)
    if not (open_ := held.unfixed(errors, std)).any():
        return found
    entries, axis = held.entries.subset(open_), held.axis
    errors, scores = errors[open_], (errors[open_] / std[open_]).clip(-1e50, 1e50)
    used, line = np.unique(entries.lines(axis), return_inverse=True)
    reach, counts = quantiles(line, np.abs(scores), len(used), 0.9)[0], np.bincount(line)
    reach = (counts * reach + _ALIKE * np.quantile(np.abs(scores), 0.9)) / (counts + _ALIKE)
    scores = 1.645 * scores / np.maximum(reach[line], 1e-3)
    folds = np.repeat(np.arange(len(choice.holdout.folds)), [*map(len, choice.holdout.folds)])
    memory = tuple(
        _memory(entries, scores, folds[open_], layout.data, along)
        if order and layout.drawable
        else (0.0, 0.0)
        for along, order in enumerate(layout.orders)
    )
    shapes = Shapes.of(scores, errors / held.scales[open_], used[line], axis, entries.shape[axis])
    if shapes.curves is not None and held.group_count < _SHOWN:
        # A few runs of errors lean to one side by chance.
        shapes = shapes.replace(curves=(shapes.curves - shapes.curves[:, ::-1]) / 2)
    return found.replace(shapes=shapes, memory=memory)


def layers(model: Model) -> Iterator[Model]:
    """The model, and each that it wraps."""
    yield model
    if isinstance(model, Wrapper):
        yield from layers(model.model)


def as_tested(model: Model) -> Tested:
    """An exact fit, or one from an older pickle, has normal errors and the rules that it shows."""
    rules = next((m.rules for m in layers(model) if hasattr(m, "rules")), Rules())
    return next((m for m in layers(model) if isinstance(m, Tested)), Tested(model, rules, Shapes()))


def column_errors(model: Model, data: Observed) -> np.ndarray:
    """The root-mean-square error in the gaps of each column, and zero if it has none."""
    (m, n), shapes = data.shape, as_tested(model).shapes
    chosen = np.sort(np.random.default_rng(0).choice(m, min(m, 1 + _ASKED // n), replace=False))
    places, gaps = np.full(m, -1), np.ones((len(chosen), n), bool)
    places[chosen] = np.arange(len(chosen))
    some = data.subset(places[data.rows] >= 0)
    gaps[places[some.rows], some.cols] = False
    # A column whose few gaps the sample has missed is asked at known entries.
    gaps[:_SHOWN, (data.counts(1) < m) & ~gaps.any(axis=0)] = True
    rows, cols = np.nonzero(gaps)
    std = (
        model.std(chosen[rows], cols) * shapes.size(chosen[rows], cols)
        if len(rows)
        else np.zeros(0)
    )
    unit = np.full(n, 1e-300)
    np.maximum.at(unit, cols, std)
    squares = np.bincount(cols, np.square(std / unit[cols]), n)
    return unit * np.sqrt(squares / np.maximum(gaps.sum(axis=0), 1))
