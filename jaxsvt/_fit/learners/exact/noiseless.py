"""The exact fit as a model, if it also holds in the data's own units."""

import numpy as np

from jaxsvt._fit.learners.exact.alternating import NARROW
from jaxsvt._fit.learners.exact.long import fit_long, is_long
from jaxsvt._fit.learners.exact.search import fit_exact
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.matrix import from_matrix, residual_of
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import magnitude, rms

# Entries at which an exact fit is checked.
_SAMPLE = 2000
# Errors as shares of the spread: one that hints at noiseless data, and one that does so if the
# entries are scarce.
_CLEAN, _STALLED = 1e-3, 0.05


def fit_noiseless(layout: Layout, rank: int | None) -> Model | None:
    """The exactly low-rank matrix through the entries, or None if there is none."""
    data = layout.data
    some = data.subset(slice(None, None, 1 + len(data.values) // _SAMPLE))
    unit = magnitude(data.values)
    sample = some.values / unit
    # Beside a far larger level, the noise and the spread itself would pass for rounding.
    if abs(sample.mean()) > 100 * sample.std():
        return None
    values = data.values / data.values.dtype.type(unit)
    if is_long(layout):
        x = fit_long(data.replace(values=values), rank)
    else:
        x = fit_exact(layout.for_sweeps(values), rank, data.shape)
    if x is None:
        return None
    # So would a line in far smaller units than the rest.
    residual = residual_of(x, some.rows, some.cols, sample)
    sizes = (
        np.linalg.norm(np.asarray(f)[index] * np.asarray(x.s), axis=1) / partners**0.5
        for f, index, partners in ((x.u, some.rows, len(x.v)), (x.v, some.cols, len(x.u)))
    )
    if np.mean((np.abs(residual) > 0.01 * np.minimum(*sizes)) & (sample != 0)) > 0.003:
        return None
    model = from_matrix(x, unit, layout.counts(), rms(residual) ** 2, None)
    error = rms(model.std(some.rows[:200], some.cols[-200:]))
    return model.noting(description="exact", error=error, history=np.array([error]))


def _waits(layout: Layout) -> bool:
    """Whether the search costs more than the other models together, and so comes after them.

    On a narrow table, noise looks like more components.
    """
    return layout.small or min(layout.data.shape) <= NARROW


def first_look(layout: Layout, rank: int | None) -> Model | None:
    """An exact fit, after which nothing need be held out."""
    return None if _waits(layout) else fit_noiseless(layout, rank)


def second_look(layout: Layout, rank: int | None, chosen: Model, typical: float) -> Model | None:
    """The exact fit that waited, if the chosen model's `typical` error hints that there is one."""
    data = layout.data
    scarce = len(data.values) < 3 * (chosen.rank + 1) * sum(data.shape)
    if not _waits(layout) or typical / chosen.unit >= (_STALLED if scarce else _CLEAN):
        return None
    if (found := fit_noiseless(layout, rank)) is None:
        return None
    return found.noting(history=np.append(chosen.diagnostics.history, found.diagnostics.history))
