"""Completions of format 1. Their parts open as bare tuples and fields, and are built anew here."""

from typing import Any

import numpy as np

from jaxsvt._base.stored import Fields
from jaxsvt._fit.completion import Completion
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.base import Diagnostics
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.selection.calibration import Calibrated
from jaxsvt._fit.tables import containers
from jaxsvt._fit.tables.compact import Axis
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tools.units import Units
from jaxsvt._migrations import fits2
from jaxsvt._migrations.tools import Gone, Moved, upgrade


class _Items(tuple):
    """Stands for a named tuple, whose items are pickled as the arguments of `__new__`."""

    def __new__(cls, *items: Any) -> "_Items":
        return super().__new__(cls, items)


MOVED: Moved = fits2.MOVED | {
    "jaxsvt._fit.compact": {"Axis": _Items},
    "jaxsvt._fit.containers": {"_to_jax": containers.to_jax, "_to_masked": containers.to_masked},
    "jaxsvt._fit.frames": {
        "_to_frame": "jaxsvt._fit.tables.frames:to_frame",
        "_to_series": "jaxsvt._fit.tables.frames:to_series",
    },
    "jaxsvt._fit.model": {"Model": Gone, "Side": _Items},
    "jaxsvt._fit.observed": {"Observed": _Items},
    "jaxsvt._fit.run": {"complete": "jaxsvt._fit:complete"},
    "jaxsvt._fit.table": {"Table": _Items},
    "jaxsvt._fit.units": {"Units": _Items},
}


@upgrade(1, Completion)
def _completion(fields: Fields) -> Fields:
    old, (observed, *rest), (down, across) = fields["_model"], fields["_table"], fields["_axes"]
    sides = Loadings(*old.rows), Loadings(*old.cols)
    bilinear = Bilinear(*sides, old.noise, Units(*old.units), old.variances)
    diagnostics = Diagnostics(old.method, old.converged, old.history, old.error, old.wobble)
    model = Calibrated(bilinear, old.stretch, diagnostics=diagnostics)
    table, axes = Table(Observed(*observed), *rest), (Axis(*down), Axis(*across))
    return {"_fitted": Fitted(table, model, axes, fields["_bounds"], np.dtype(old.dtype))}
