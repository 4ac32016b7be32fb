"""A model as singular values and vectors."""

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tools.units import magnitude

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


def trivial_factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for a model that is not of low rank."""
    m, n = matrix.shape
    return (matrix, np.eye(n)) if m >= n else (np.eye(m), matrix.T)


def svd_of(left: np.ndarray, right: np.ndarray) -> Triple:
    """`(u, s, v)` of `left @ right.T`, at any scale."""
    sizes = magnitude(left), magnitude(right)
    (p, a), (q, b) = np.linalg.qr(left / sizes[0]), np.linalg.qr(right / sizes[1])
    u, s, vt = np.linalg.svd(a @ b.T, full_matrices=False)
    return p @ u, s * sizes[0] * sizes[1], q @ vt.T


def spectrum(model: Model) -> Triple:
    """The components of the whole model, offsets included, that mean something."""
    u, s, v = svd_of(*model.factors())
    s[model.rank :] *= s[model.rank :] > max(model.faint, 1e-14 * s[0])
    k = max(1, np.count_nonzero(s))
    return u[:, :k], s[:k], v[:, :k]
