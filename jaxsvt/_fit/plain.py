"""Models that a solver found: the exact matrix, and nuclear-norm fits. They have no offsets."""

from typing import Any

import numpy as np

from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.exact import fit_exact
from jaxsvt._fit.model import Model, Side
from jaxsvt._fit.trials import Layout, Misses, Report, calibrate, folds, subset
from jaxsvt._fit.units import Units, magnitude, rms
from jaxsvt._solvers.methods.solve import solve

# Entries at which an exact fit is checked.
_SAMPLE = 2000


def from_matrix(
    x: LowRank, unit: float, counts: tuple[np.ndarray, ...], noise: float, ridge: float | None
) -> Model:
    """The model `unit * x`, with a rough posterior from how many entries each line has.

    Args:
        x: The matrix, in standard units.
        unit: The scale of the data.
        counts: The number of entries in each row and in each column.
        noise: The variance of an entry about `x`.
        ridge: The penalty on the factors of a new row. None takes it from the factors' sizes.
    """
    s = np.asarray(x.s, float)
    s = s[s > 0]
    noise = max(noise, 1e-13)

    def side(vectors: Any, count: np.ndarray, partners: int) -> Side:
        mean = np.zeros((len(count), len(s) + 1))
        np.multiply(np.asarray(vectors)[:, : len(s)], np.sqrt(s), out=mean[:, 1:])
        var = np.append(0.0, s / len(count))
        # A line with fewer entries than factors keeps a share of its prior variance.
        unknown = np.maximum(1 - count / max(len(s), 1), 0)
        seen = np.append(0.0, noise * partners / s)
        cov = np.minimum(np.outer(unknown, var) + np.outer(1 / np.maximum(count, 1), seen), var)
        if ridge is not None:
            var = np.append(0.0, np.full(len(s), noise / max(ridge, 1e-13 * s.max(initial=1))))
        return Side(mean, cov.astype(x.s.dtype), np.ones(len(count)), np.zeros_like(var), var)

    m, n = map(len, counts)
    rows, cols = side(x.u, counts[0], n), side(x.v, counts[1], m)
    return Model(rows, cols, noise, Units.shared(0, unit), dtype=x.s.dtype)


def fit_constant(layout: Layout) -> Model:
    """The model of data whose entries are all the same."""
    zero = np.zeros(1)
    rows, cols = (
        Side(np.zeros((n, 1)), np.zeros((n, 1)), np.ones(n), zero, zero) for n in layout.data.shape
    )
    units = Units.shared(layout.data.values[0], magnitude(layout.data.values))
    return Model(rows, cols, 0.0, units, "a constant", dtype=layout.dtype)


def _residual(x: LowRank, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
    u, s, v = (np.asarray(f) for f in (x.u, x.s, x.v))
    return values - np.sum(u[rows] * s * v[cols], axis=1, dtype=float)


def fit_noiseless(layout: Layout, rank: int | None) -> Model | None:
    """The exactly low-rank matrix through the entries, or None if there is none."""
    data = layout.data
    some = subset(data, slice(None, None, 1 + len(data.values) // _SAMPLE))
    unit = magnitude(data.values)
    sample = some.values / unit
    # Beside a far larger level, the noise and the spread itself would pass for rounding.
    if abs(sample.mean()) > 100 * sample.std():
        return None
    x = fit_exact(layout.problem(data.values / data.values.dtype.type(unit)), rank)
    if x is None:
        return None
    # So would a line in far smaller units than the rest.
    residual = _residual(x, some.rows, some.cols, sample)
    sizes = (
        np.linalg.norm(np.asarray(f)[index] * np.asarray(x.s), axis=1) / partners**0.5
        for f, index, partners in ((x.u, some.rows, len(x.v)), (x.v, some.cols, len(x.u)))
    )
    if np.mean((np.abs(residual) > 0.01 * np.minimum(*sizes)) & (sample != 0)) > 0.003:
        return None
    model = from_matrix(x, unit, layout.counts(), rms(residual) ** 2, None)
    error = rms(model.std(some.rows[:200], some.cols[-200:]))
    return model.replace(method="exact", error=error, history=np.array([error]))


def fit_penalized(layout: Layout, mu: float, rank: int | None, report: Report) -> Model:
    """`solve(problem, mu)`. Further solves without a few entries measure its error."""
    data = layout.data
    unit = magnitude(data.values)
    values = data.values / data.values.dtype.type(unit)
    held = folds(data)
    full = solve(layout.problem(values), mu / unit, max_rank=rank)
    found, errors = [], []
    for step, fold in enumerate(held, 1):
        x = solve(layout.problem(values, fold), mu / unit, max_rank=rank, init=full).x
        found.append(x)
        errors.append(_residual(x, data.rows[fold], data.cols[fold], values[fold]))
        report(step, len(held), unit * rms(errors[-1]))
    noise = rms(np.concatenate(errors or [_residual(full.x, data.rows, data.cols, values)])) ** 2
    misses = [
        Misses.of(from_matrix(x, unit, layout.counts(fold), noise, None), subset(data, fold))
        for x, fold in zip(found, held, strict=True)
    ]
    model = calibrate(from_matrix(full.x, unit, layout.counts(), noise, mu / unit), data, misses)
    return model.replace(
        method=f"nuclear norm with mu={mu:.3g}",
        converged=bool(full.converged),
        history=np.array([model.error]),
    )
