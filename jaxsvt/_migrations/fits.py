"""Completions of format 1. Their parts open as bare tuples and fields, and are built anew here."""

import numpy as np

from jaxsvt._base.stored import Fields
from jaxsvt._fit.completion import Completion
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.base import Diagnostics
from jaxsvt._fit.models.bilinear import Bilinear, Loadings
from jaxsvt._fit.selection.calibration import Calibrated
from jaxsvt._fit.tables.compact import Axis
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tools.units import Units
from jaxsvt._migrations.tools import Gone, Items, alias, upgrade

alias("jaxsvt._fit.compact", Axis=Items)
alias("jaxsvt._fit.containers", _to_jax="to_jax", _to_masked="to_masked")
alias("jaxsvt._fit.frames", _to_frame="to_frame", _to_series="to_series")
alias("jaxsvt._fit.model", Model=Gone, Side=Items)
alias("jaxsvt._fit.observed", Observed=Items)
alias("jaxsvt._fit.table", Table=Items)
alias("jaxsvt._fit.units", Units=Items)


@upgrade(1, Completion)
def _completion(fields: Fields) -> Fields:
    old, (observed, *rest), (down, across) = fields["_model"], fields["_table"], fields["_axes"]
    sides = Loadings(*old.rows), Loadings(*old.cols)
    bilinear = Bilinear(*sides, old.noise, Units(*old.units), old.variances)
    diagnostics = Diagnostics(old.method, old.converged, old.history, old.error, old.wobble)
    model = Calibrated(bilinear, old.stretch, diagnostics=diagnostics)
    table, axes = Table(Observed(*observed), *rest), (Axis(*down), Axis(*across))
    return {"_fitted": Fitted(table, model, axes, fields["_bounds"], np.dtype(old.dtype))}
