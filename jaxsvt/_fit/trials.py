"""Entries in standard units as problems, with some held out, and what those say about a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvt._fit.backend import HostProblem
from jaxsvt._fit.model import Model
from jaxsvt._fit.observed import Observed
from jaxsvt._fit.units import rms
from jaxsvt._problems import entries, masked

# Told the step, the most steps and the error.
Report = Callable[[int, int, float], None]

# From this observed share upwards, dense products beat the sparse kernels.
_DENSE = 0.04
# Up to this many entries and cells, NumPy finishes a fit before JAX has compiled it.
_SMALL = 20_000, 2**16
# With fewer entries than this, none can be spared and a few would tell nothing.
_FEWEST = 30
# Held-out entries that give an error estimate good to a few percent.
_ENOUGH = 1500


class Layout:
    """Lays out one pattern, packed at most once, with any units and any entries left out."""

    def __init__(self, data: Observed) -> None:
        self.data = data
        self.dtype = jax.dtypes.canonicalize_dtype(data.values.dtype)
        self.small = len(data.values) <= _SMALL[0] and data.shape[0] * data.shape[1] <= _SMALL[1]
        self._packed: Any = None

    def problem(self, values: np.ndarray, without: np.ndarray | None = None) -> Any:
        """The problem with these values. Entries left out get no weight, so no shape changes."""
        rows, cols, _, shape, weights = self.data
        values = values.astype(self.dtype, copy=False)
        if without is not None:
            weights = np.ones(len(rows), bool) if weights is None else weights.copy()
            weights[without] = 0
        if len(rows) >= _DENSE * shape[0] * shape[1]:
            index = rows.astype(np.intp) * shape[1] + cols
            table = np.zeros(shape, self.dtype)
            mask = np.zeros(shape, bool if weights is None else weights.dtype)
            table.ravel()[index] = values
            mask.ravel()[index] = True if weights is None else weights
            return masked(table, mask)
        if self._packed is None:
            self._packed = entries(rows, cols, values, shape, weights)
            return self._packed
        return self._packed.with_values(
            values, np.ones(len(rows), bool) if weights is None else weights
        )

    def for_sweeps(self, values: np.ndarray, without: np.ndarray | None = None) -> Any:
        """Like `problem`, but in NumPy and float64 if it is small."""
        if not self.small:
            return self.problem(values, without)
        rows, cols, _, shape, weights = self.data
        b, root = np.zeros((2, *shape))
        root[rows, cols] = 1 if weights is None else np.sqrt(weights)
        if without is not None:
            root[rows[without], cols[without]] = 0
        b[rows, cols] = values
        return HostProblem(root * b, root)

    def counts(self, without: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The number of entries in each row and in each column."""
        pairs = zip(self.data[:2], self.data.shape, strict=True)
        gone = slice(0) if without is None else without
        return tuple(
            np.bincount(index, minlength=size) - np.bincount(index[gone], minlength=size)
            for index, size in pairs
        )


def folds(data: Observed, wanted: int = _ENOUGH) -> list[np.ndarray]:
    """Up to five disjoint sets of entries to hold out, as many as it takes to have `wanted`.

    A hash of the position decides, so that the order of the entries does not matter. Asking for
    more leaves the first sets as they are.
    """
    count = len(data.values)
    if count < _FEWEST:
        return []
    size = min(max(count // 12, min(count // 10, 200)), 20_000)
    number = min(5, -(-wanted // size))
    key = data.rows.astype(np.uint32) * np.uint32(0x9E3779B1)
    key += data.cols.astype(np.uint32) * np.uint32(0x7FEB352D) + np.uint32(1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        key ^= key >> 15
        key *= np.uint32(multiplier)
    chosen = np.flatnonzero(key <= np.partition(key, size * number)[size * number])
    chosen = chosen[np.argsort(key[chosen], kind="stable")[: size * number]]
    return np.split(chosen, number)


def subset(data: Observed, index: Any) -> Observed:
    weights = None if data.weights is None else data.weights[index]
    return Observed(data.rows[index], data.cols[index], data.values[index], data.shape, weights)


def importance(data: Observed) -> np.ndarray:
    """The root of each weight, scaled to a mean square of one."""
    if data.weights is None:
        return np.ones(len(data.values))
    return np.sqrt(data.weights / data.weights.mean(dtype=float))


class Misses(NamedTuple):
    """A model's errors on entries that it did not see, and the `std` that it gave for them."""

    error: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, model: Model, held: Observed) -> "Misses":
        error = (held.values - model.predict(held.rows, held.cols)) * importance(held)
        return cls(error, model.std(held.rows, held.cols))


class Candidate(NamedTuple):
    """A kind of model: its misses on each fold, and calls that fit it again or to all entries."""

    misses: list[Misses]
    test: Callable[[np.ndarray], Misses]
    finish: Callable[[], Model]

    @property
    def errors(self) -> np.ndarray:
        return np.concatenate([misses.error for misses in self.misses])


def wobble(errors: np.ndarray) -> float:
    """The standard error of `rms(errors)`, as a share of it."""
    if not errors.any():
        return 0.0
    return float(np.std(np.square(errors / rms(errors))) / (2 * len(errors) ** 0.5))


def calibrate(model: Model, data: Observed, misses: list[Misses]) -> Model:
    """Set the model's `error`, and stretch its `std` until 90% intervals hold 90% of the misses."""
    if not misses:
        # All that is known is the model's own opinion, which is best asked about the gaps.
        m, n = model.shape
        rows, cols = np.divmod(np.linspace(0, m * n - 1, min(m * n, _ENOUGH)).astype(int), n)
        gaps = ~np.isin(rows * n + cols, data.rows.astype(int) * n + data.cols)
        gaps |= not gaps.any()
        return model.replace(error=rms(model.std(rows[gaps], cols[gaps])))
    error, std = map(np.concatenate, zip(*misses, strict=True))
    scores = np.divide(np.abs(error), std, out=np.zeros_like(std), where=std > 0)
    # One entry's worth of caution, as in conformal prediction.
    level = min(1.0, 0.9 * (1 + 1 / len(scores)))
    stretch = max(float(np.quantile(scores, level)) / 1.645, 1e-3)
    return model.replace(stretch=stretch, error=rms(error), wobble=wobble(error))
