"""How large a residual is to be expected at each entry, by estimates that outliers do not move."""

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.robust import excess, pooled, scales

_BANDS = 10  # Of the fitted value, on each side of the middle one.
_FINEST = 1e-3  # A residual below this share of the spread is no error, whatever the noise is.


def least_noise(data: Observed, axis: int) -> np.ndarray:
    """For each line of standardised entries. Where many share one value, others may differ."""
    ties = np.bincount(data.lines(axis), data.values == 0, data.shape[axis]) - 1
    return np.maximum(0.7 * ties / np.maximum(data.counts(axis), 1), _FINEST)


def noise_scales(
    data: Observed, axis: int, mean: np.ndarray, sizes: np.ndarray, floor: np.ndarray, rank: int
) -> np.ndarray:
    """The product of three scales, each fitted to what the ones before leave of the `sizes`.

    The first is that of the variable, which lies along `axis`, and is at least `floor`. The second
    rises with the fitted value, `mean`, as the noise of counts does. The third is the sample's.
    """
    variable, sample = data.lines(axis), data.lines(1 - axis)
    own = pooled(*scales(variable, sizes, data.shape[axis]))
    noise = np.maximum(own, floor)[variable]
    band = np.rint(2 * np.arcsinh(mean.clip(-70, 70)) + _BANDS).astype(int)
    noise *= excess(band, sizes / noise, 2 * _BANDS + 1, 4)[band]
    return noise * excess(sample, sizes / noise, data.shape[1 - axis], rank)[sample]
