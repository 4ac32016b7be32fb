"""The model of data whose entries are all the same."""

import numpy as np

from jaxsvt._fit.models.base import Account, Model
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.models.units import Units, magnitude
from jaxsvt._fit.tables.observed import Observed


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
    return Bilinear(rows, cols, 0.0, units, account=Account("a constant"))
