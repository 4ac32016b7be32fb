"""Everything that a user should be told about a fit, for one warning."""

import numpy as np

from jaxsvt._fit.arrange import Arranged
from jaxsvt._fit.outliers.detector import outlier_concerns
from jaxsvt._fit.outliers.screen import Outcome
from jaxsvt._fit.rules.angles import Circular
from jaxsvt._fit.tables.labels import describe
from jaxsvt._fit.tables.mirror import triangle_concerns
from jaxsvt._fit.tables.survey import empty_lines, pattern_concerns
from jaxsvt._fit.tables.table import Table

_KEPT = (
    " `.outliers` lists them. `.filled` and `.draws` keep them as given, so make them gaps before "
    "any analysis."
)
_UNLIKE = (
    "The error could not be checked: no known entries are placed like the gaps, so the gaps "
    "could not be imitated, and `.error` and `.std` may be far too small."
)


def concerns(table: Table, arranged: Arranged, fit: Outcome, rank: int | None) -> list[str]:
    """A sentence for each."""
    known, labels, diagnostics = arranged.known, table.shown, fit.model.diagnostics
    found = outlier_concerns(table, fit.outliers, _KEPT)
    graph, placed = arranged.graph, (table.informs(0), table.informs(1))
    found += empty_lines(graph, labels, placed)
    # A cube has other unfoldings, and one series has no rank to determine.
    if not (table.cube and rank is None or known.shape[1] == 1):
        found += pattern_concerns(graph, labels, rank or fit.model.rank, rank is None)
    if not diagnostics.checked and diagnostics.gaps:
        found.append(_UNLIKE)
    elif not diagnostics.checked and diagnostics.description == "a constant":
        found.append(
            f"Every known entry is the same, {known.values[0]:g}, so every gap gets that value and "
            "nothing can be ranked. If a gap means no, or zero, enter it as such."
        )
    if isinstance(fit.model, Circular):
        angles = fit.model.angles
        lines = np.unique(known.lines(angles.axis)[angles.holds(arranged.layout.data)])
        names = ", ".join(describe(labels[angles.axis], k) for k in lines[:5])
        found.append(
            f"The values of {('row', 'column')[angles.axis]} {names} look like angles, and are "
            "filled on the circle. If they do not wrap around, give them in another unit."
        )
    return found if table.cube or table.mixed else [*found, *triangle_concerns(known, labels)]
