"""A matrix that a solver found, as a model."""

from typing import Any

import numpy as np

from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.tools.units import Units


def from_matrix(
    x: LowRank, unit: float, counts: tuple[np.ndarray, ...], variance: float, ridge: float | None
) -> Bilinear:
    """The model `unit * x`, with a rough posterior from how many entries each line has.

    Args:
        x: The matrix, in standard units.
        unit: The scale of the data.
        counts: The number of entries in each row and in each column.
        variance: That of an entry about `x`.
        ridge: The penalty on the factors of a new row. None takes it from the factors' sizes.
    """
    s = np.asarray(x.s, float)
    s = s[s > 0]
    variance = max(variance, 1e-13)

    def side(vectors: Any, count: np.ndarray, partners: int) -> Loadings:
        mean = np.zeros((len(count), len(s) + 1))
        np.multiply(np.asarray(vectors)[:, : len(s)], np.sqrt(s), out=mean[:, 1:])
        var = np.append(0.0, s / len(count))
        # A line with fewer entries than factors keeps a share of its prior variance.
        unknown = np.maximum(1 - count / max(len(s), 1), 0)
        seen = np.append(0.0, variance * partners / s)
        cov = np.minimum(np.outer(unknown, var) + np.outer(1 / np.maximum(count, 1), seen), var)
        if ridge is not None:
            var = np.append(0.0, np.full(len(s), variance / max(ridge, 1e-13 * s.max(initial=1))))
        return Loadings(mean, cov.astype(x.s.dtype), np.ones(len(count)), np.zeros_like(var), var)

    m, n = map(len, counts)
    rows, cols = side(x.u, counts[0], n), side(x.v, counts[1], m)
    return Bilinear(rows, cols, variance, Units.shared(0, unit))


def residual_of(x: LowRank, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
    u, s, v = (np.asarray(f) for f in (x.u, x.s, x.v))
    return values - np.sum(u[rows] * s * v[cols], axis=1, dtype=float)
