"""Mixed tables with a known truth."""

import warnings

import numpy as np
import pandas as pd

from jaxsvt import complete

KINDS = np.array(["ash", "birch", "cedar"])
CENTRES = np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 3.0]])


def trees(rows=150, seed=0):
    """Two measurements with unit noise about the centre of each kind, the second times 100."""
    rng = np.random.default_rng(seed)
    kind = rng.integers(3, size=rows)
    height, girth = (CENTRES[kind] + rng.normal(size=(rows, 2))).T
    return pd.DataFrame(dict(height=height, girth=100 * girth, kind=KINDS[kind]))


def gappy(frame, share=0.15, seed=1):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def completed(data, **options):
    """The fit, and its warning."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = complete(data, **options)
    assert len(said) <= 1
    return fit, "".join(str(warning.message) for warning in said)


def error(found, full, table):
    """The root mean square over the gaps of `table`."""
    found, full, table = (np.asarray(a, float) for a in (found, full, table))
    return np.sqrt(np.mean(np.square(found - full)[np.isnan(table)]))
