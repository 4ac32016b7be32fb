"""Completions of format 2. Every class of theirs lives on, some under other names."""

import numpy as np

from jaxsvt._base.stored import Fields
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.logged import Logged
from jaxsvt._fit.outliers.detector import Detector
from jaxsvt._fit.rules.constant import Pinned
from jaxsvt._fit.rules.symmetry import Mirrored
from jaxsvt._fit.selection.blend import Blend
from jaxsvt._fit.selection.calibration import Calibrated
from jaxsvt._fit.selection.profile import Depths, Known
from jaxsvt._fit.tools.units import Units
from jaxsvt._migrations.tools import Moved, upgrade

MOVED: Moved = {
    "jaxsvt._fit.choice": {"__path__": []},
    "jaxsvt._fit.choice.blend": {"Blend": Blend},
    "jaxsvt._fit.choice.intervals": {"Calibrated": Calibrated, "Widening": Calibrated},
    "jaxsvt._fit.choice.pattern": {"Depths": Depths, "Known": Known},
    "jaxsvt._fit.completion": {"Fitted": Fitted},
    "jaxsvt._fit.models.base": {"Account": Diagnostics},
    "jaxsvt._fit.models.constant": {"Pinned": Pinned},
    "jaxsvt._fit.models.mirrored": {"Mirrored": Mirrored},
    "jaxsvt._fit.models.units": {"Units": Units},
    "jaxsvt._fit.screening": {"__path__": []},
    "jaxsvt._fit.screening.discounts": {"Inspector": Detector},
}


def _rename(kind: type, **names: str) -> None:
    upgrade(2, kind)(lambda fields: {names.get(key, key): value for key, value in fields.items()})


_rename(Model, account="diagnostics")
_rename(Diagnostics, wobble="uncertainty")
_rename(Calibrated, stretch="factor", stretches="by_depth")
_rename(Pinned, doubts="std_shares")
_rename(Detector, codes="sentinels")
_rename(Fitted, inspector="detector")


@upgrade(2, Blend)
def _blend(fields: Fields) -> Fields:
    """All lines had the same weights."""
    return fields | {"weights": np.expand_dims(fields["weights"], 1)}


@upgrade(2, Logged)
def _logged(fields: Fields) -> Fields:
    return fields | {"noise_share": 0.25}
