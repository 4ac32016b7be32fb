"""Data that do not vary: a whole table, or some of its lines."""

import numpy as np

from jaxsvt._fit.models.base import Diagnostics, Model, Wrapper
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.units import Units, magnitude

# A line is constant if it has this many equal entries, and chance would give one this seldom.
_FEWEST, _CHANCE = 5, 0.01
# Equal entries in less of a table than this may be all the ones of a table of zeros and ones.
_FULL = 0.9


def fit_constant(data: Observed) -> Model | None:
    """The constant, or None if two entries differ."""
    first = data.values[0]
    if (data.values[:64] != first).any() or data.values.min() != data.values.max():
        return None
    zero = np.zeros(1)
    rows, cols = (
        Loadings(np.zeros((n, 1)), np.zeros((n, 1)), np.ones(n), zero, zero) for n in data.shape
    )
    units = Units.shared(first, magnitude(data.values))
    return Bilinear(
        rows, cols, 0.0, units, diagnostics=Diagnostics("a constant", checked=data.density > _FULL)
    )


class Pinned(Wrapper):
    """A model with some lines along `axis` held at their one value."""

    axis: int
    values: np.ndarray  # For each line; NaN if it varies.
    std_shares: np.ndarray  # For each line, the share of the model's `std` that is left.

    @property
    def faint(self) -> float:
        return 0.0  # What this adds to the model is no faint offset.

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        values = self.values[(rows, cols)[self.axis]]
        return np.where(np.isnan(values), self.model.mean(rows, cols), values)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.model.std(rows, cols) * self.std_shares[(rows, cols)[self.axis]]

    def dense(self) -> np.ndarray:
        values = np.expand_dims(self.values, 1 - self.axis)
        return np.where(np.isnan(values), self.model.dense(), values)

    def fold_in(self, new: Observed) -> np.ndarray:
        found = self.model.fold_in(new)
        return np.where(np.isnan(self.values), found, self.values) if self.axis else found

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        pair, free = self.model.factors(), np.isnan(self.values)
        own, other = pair[self.axis], pair[1 - self.axis]
        # The new component goes to whichever side holds the data's units.
        size = magnitude(other)
        own = np.column_stack([own * free[:, None], np.nan_to_num(self.values) / size])
        other = np.column_stack([other, np.full(len(other), size)])
        return (other, own) if self.axis else (own, other)


def pin_constant_lines(model: Model, data: Observed) -> Model:
    """A model shares strength among lines, and so would fill a constant one with others' values."""
    for axis, index in enumerate((data.rows, data.cols)):
        size = data.shape[axis]
        values, counts = np.zeros(size), np.bincount(index, minlength=size)
        values[index] = data.values
        varies = np.bincount(index[data.values != values[index]], minlength=size) > 0
        lines = np.flatnonzero(~varies & (counts >= _FEWEST))
        if not len(lines):
            continue
        # Among ratings or zeros and ones, a few equal values are no surprise.
        ranked, own = np.sort(data.values), counts[lines]
        first, last = (np.searchsorted(ranked, values[lines], side) for side in ("left", "right"))
        usual = (last - first - own) / np.maximum(len(ranked) - own, 1)
        sure = np.isin(np.arange(size), lines[size * usual ** (own - 1) < _CHANCE])
        if sure.any():
            std_shares = np.where(sure, (counts + 2.0) ** -0.5, 1)
            model = Pinned(
                model,
                axis,
                np.where(sure, values, np.nan),
                std_shares,
                diagnostics=model.diagnostics,
            )
    return model
