"""Completions of format 2. Every class of theirs lives on, some under other names."""

import numpy as np

from jaxsvt._base.stored import Fields
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.logged import Logged
from jaxsvt._fit.outliers.detector import Detector
from jaxsvt._fit.rules.constant import Pinned
from jaxsvt._fit.selection.blend import Blend
from jaxsvt._fit.selection.calibration import Calibrated
from jaxsvt._migrations.tools import alias, rename_fields, upgrade

alias("jaxsvt._fit.choice.intervals", Widening="Calibrated")
alias("jaxsvt._fit.models.base", Account="Diagnostics")
alias("jaxsvt._fit.screening.discounts", Inspector="Detector")

rename_fields(2, Model, account="diagnostics")
rename_fields(2, Diagnostics, wobble="uncertainty")
rename_fields(2, Calibrated, stretch="factor", stretches="by_depth")
rename_fields(2, Pinned, doubts="std_shares")
rename_fields(2, Detector, codes="sentinels")
rename_fields(2, Fitted, inspector="detector")


@upgrade(2, Blend)
def _blend(fields: Fields) -> Fields:
    """All lines had the same weights."""
    return fields | {"weights": np.expand_dims(fields["weights"], 1)}


@upgrade(2, Logged)
def _logged(fields: Fields) -> Fields:
    return fields | {"noise_share": 0.25}
