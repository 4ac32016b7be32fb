"""How two sets of errors at the same entries compare."""

import numpy as np

from jaxsvt._fit.tools.units import rms


def compare(a: np.ndarray, b: np.ndarray, scale: np.ndarray) -> float:
    """Below one, `a` is the better: both as they are, and in each line's own `scale`.

    As they are, the outliers of the line with the largest unit would decide a mean square alone.
    """
    if not b.any():
        return np.inf if a.any() else 1.0
    return float(np.abs(a).sum() / np.abs(b).sum() * (rms(a / scale) / rms(b / scale))) ** 0.5
