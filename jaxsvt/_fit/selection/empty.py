"""Samples with no known entry. Nothing like them can be held out, and nothing need be."""

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.selection.calibration import Calibrated
from jaxsvt._fit.tables.compact import THIN
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import rms


def with_empty_samples(model: Model, layout: Layout, shape: tuple[int, int]) -> Model:
    """Their gaps err by the spread of each variable. Let `std` and the error say so.

    Along an ordered side they follow their neighbours, and are tested like other gaps. `shape` is
    the table's before empty lines were squeezed out.
    """
    data, axis = layout.data, 1 - layout.variables
    empty, used = data.counts(axis) == 0, np.flatnonzero(data.counts(1 - axis))
    if layout.orders[axis] or not layout.drawable or layout.twins is not None or not empty.any():
        return model
    spread, sample = layout.variable_units.scale[used], np.full(len(used), empty.argmax())
    std = model.std(*((used, sample) if axis else (sample, used)))
    factors = np.where(empty, np.median(spread / np.maximum(std, 1e-6 * spread)), 1)
    count = shape[axis] if len(data.values) >= THIN * shape[0] * shape[1] else len(empty)
    share = (count - np.sum(~empty)) / (count - len(data.values) / len(used))
    error = float(
        np.hypot(share**0.5 * rms(spread), max(1 - share, 0) ** 0.5 * model.diagnostics.error)
    )
    by_line = (None, factors) if axis else (factors, None)
    return Calibrated(model, by_line=by_line, diagnostics=model.diagnostics.replace(error=error))
