"""Samples of one Gaussian, kept as factors."""

import numpy as np

from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.tools.conditional import Normal
from jaxsvt._fit.tools.units import Units


def as_factors(
    centred: np.ndarray,
    variances: np.ndarray,
    normal: Normal,
    units: Units,
    axis: int,
    denoise: bool = True,
) -> Bilinear:
    """The distribution and its filled samples as factors, one for each eigenvector.

    With `denoise` the least eigenvalue counts as noise, which leaves conditional means as they
    are. Without it every entry of `centred` is kept.
    """
    m, n = centred.shape
    sizes, basis = (a[..., ::-1] for a in np.linalg.eigh(normal.cov))
    least, k = (sizes[-1], n - 1) if denoise else (sizes[-1] / 2, n)
    signal = np.sqrt(sizes - least)[:k]
    scores = centred @ basis[:, :k] * (signal / sizes[:k] if denoise else 1 / signal)

    def side(offset: np.ndarray, factors: np.ndarray, prior: np.ndarray) -> Loadings:
        mean = np.column_stack([offset, factors])
        return Loadings(mean, np.zeros(mean.shape), np.ones(len(mean)), np.zeros(k + 1), prior)

    long = side(np.zeros(m), scores, np.append(0.0, np.ones(k)))
    short = side(normal.mean, basis[:, :k] * signal, np.append(1.0, signal**2 / n))
    variances = variances.astype(np.float32)
    if axis:
        return Bilinear(long, short, least, units, variances, spare_offsets=False)
    # Here a new row is one more variable, with an unexplained part like those of the others.
    unexplained = np.mean(1 / np.sum(basis**2 / sizes, axis=1))
    return Bilinear(short, long, unexplained, units, variances.T, spare_offsets=False)
