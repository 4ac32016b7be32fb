"""The model of a table that has no column of numbers."""

import numpy as np

from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tools.units import Units


def no_numbers(rows: int) -> Model:
    nothing, words = np.zeros((rows, 0)), Diagnostics("no numbers", error=np.nan)
    return Filled(nothing, nothing, nothing > 0, Units.shared(0, 1), diagnostics=words)
