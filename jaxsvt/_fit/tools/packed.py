"""Gaussian posteriors over an offset and some factors for each line, with packed covariances."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxsvt._fit.tools.backend import namespace


class Lines(NamedTuple):
    """The posteriors of one side, for `k` factors."""

    mean: Any  # (lines, k + 1)
    cov: Any  # (lines, (k + 1)(k + 2) / 2): lower triangles, so that a prefix is a narrower model.


@functools.cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each packed number, and the packed place of each matrix entry."""
    i, j = np.tril_indices(size)
    place = np.empty((size, size), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def moments(lines: Lines) -> tuple[Any, Any, Any]:
    """`E[f]`, packed `E[f fᵀ]` and `E[f c]`: the other side regresses `x - c` on `f = (1, v)`."""
    xp, size = namespace(lines.mean), lines.mean.shape[1]
    i, j, place = triangle(size)
    factor = np.arange(size) > 0
    f = xp.where(factor, lines.mean, 1)
    if xp is np and len(f) > size**2:
        # Row by row of the triangle, which spares a long side three copies of it.
        second = np.empty((len(f), len(i)), f.dtype, order="F")
        for row, start in enumerate(place[0]):
            np.multiply(f[:, row, None], f[:, : row + 1], out=second[:, start : start + row + 1])
            second[:, start + 1 : start + row + 1] += lines.cov[:, start + 1 : start + row + 1]
    else:
        second = f[:, i] * f[:, j] + xp.where(j > 0, lines.cov, 0)
    return f, second, f * lines.mean[:, :1] + xp.where(factor, lines.cov[:, place[0]], 0)


def factors(rows: Any, cols: Any) -> tuple[Any, Any]:
    """The model as `left @ right.T`, from the means of both sides."""
    xp = namespace(rows)
    ones = [xp.ones_like(side[:, :1]) for side in (rows, cols)]
    return xp.hstack([ones[0], rows]), xp.hstack([cols[:, :1], ones[1], cols[:, 1:]])
