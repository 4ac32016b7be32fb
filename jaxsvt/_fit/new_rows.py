"""Fill rows that the fit has not seen, each from its own cells."""

from typing import Any, NamedTuple

import numpy as np

from jaxsvt._base.memory import check_fits
from jaxsvt._fit.categories.evidence import Evidence
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.beside import Described
from jaxsvt._fit.outliers.detector import outlier_concerns
from jaxsvt._fit.rules.angles import Circular
from jaxsvt._fit.tables.bounds import clip
from jaxsvt._fit.tables.compact import Axis, squeeze
from jaxsvt._fit.tables.containers import is_linear, read
from jaxsvt._fit.tables.labels import match
from jaxsvt._fit.tables.mixed import Wishes
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tools.sample import Part


class NewRows(NamedTuple):
    """Rows that were read as the fitted table was."""

    table: Table  # Without its codes for missing.
    places: np.ndarray  # Of all its columns, among the fit's.
    order: np.ndarray  # The same among the columns of numbers.
    given: Observed  # The entries that inform the fill, in the fit's columns.
    gross: np.ndarray  # The gross errors among the table's entries, the worst first.


def _gross_errors(fitted: Fitted, new: Observed) -> np.ndarray:
    """The indices of those among these entries, the worst first."""
    across, usable = fitted.axes[1], np.arange(len(new.cols))
    given = squeeze(new, Axis(new.shape[0]), across)
    usable = usable if across.used is None else usable[np.isin(new.cols, across.used)]
    if isinstance(fitted.model, Circular) and fitted.model.angles.axis:
        linear = ~fitted.model.angles.holds(given)
        given = given.subset(linear)
        usable = usable[linear]
    if not (fitted.detector and len(given.values)):
        return usable[:0]
    gross = fitted.detector.flag(given)
    return usable[gross][np.argsort(-np.abs(given.values[gross]), kind="stable")]


def _are_codes(like: Table, new: Observed, gross: np.ndarray) -> np.ndarray:
    """Whether each entry is a code of the fit: in a column that held it, or where it is `gross`."""
    found = np.zeros(len(new.values), bool)
    if like.coded is None:
        return found
    for code in np.unique(like.coded.values):
        suspect = np.isin(new.cols, like.coded.cols[like.coded.values == code])
        suspect[gross] = True
        # Either table may hold the code in float32.
        found |= suspect & np.isclose(new.values, code, rtol=np.finfo(np.float32).eps, atol=0)
    return found


def _numbers(fitted: Fitted, new: Observed, codes: np.ndarray, open_rows: np.ndarray) -> np.ndarray:
    """The fill of the fit's columns, and then that of an average column."""
    across, count = fitted.axes[1], new.shape[0]
    dense = np.zeros((count, across.length))
    if open_rows.any():
        part = Part.of(squeeze(new, Axis(count), across), 0, open_rows).data
        dense[open_rows] = fitted.model.fold_in(Described(**vars(part), codes=codes[open_rows]))
    return np.column_stack([across.outward(dense, 1), np.sum(dense / dense.shape[1], axis=1)])


def _levels(fitted: Fitted, table: Table, places: np.ndarray, evidence: Evidence) -> dict[int, Any]:
    """The likeliest in the gaps of each category of the new `table`."""
    found = {}
    for j, codes in table.mixed.codes.items() if table.mixed else ():
        if fitted.categories and len(gaps := np.flatnonzero(codes == -1)):
            found[j] = np.full(len(codes), -1)
            found[j][gaps] = fitted.categories.likeliest(evidence, int(places[j]), gaps)[0]
    return found


def read_new_rows(fitted: Fitted, new_rows: Any, strict: bool) -> NewRows:
    like = fitted.table
    table = read(new_rows, "new_rows", like, Wishes(strict=strict))
    observed, n = table.observed, like.observed.shape[1]
    if not len(observed.values) and is_linear(new_rows):
        raise ValueError("`new_rows` must hold entries, but it is a `linear` problem.")
    count = observed.shape[0]
    check_fits((count, n), 16, "Transform fewer rows at a time.")

    # Their columns among the fit's: all of them, and those of numbers.
    if like.cube:
        places = like.cube.match(table.cube, "new_rows", strict)
    elif table.cube:
        raise ValueError(f"`new_rows` must be 2-D, but the shape is {table.cube.shape}.")
    else:
        ours = like.all_labels, like.width
        places = match(table.all_labels, table.width, *ours, "new_rows", strict)
    order = places[table.mixed.numbers] if table.mixed else places
    order = np.searchsorted(like.mixed.numbers, order) if like.mixed else order

    entries = observed.replace(cols=order[observed.cols], shape=(count, n))
    usable = entries.cols < n
    gross = np.flatnonzero(usable)[_gross_errors(fitted, entries.subset(usable))]
    coded = _are_codes(like, entries, gross)
    usable &= ~coded
    usable[gross] = False
    gross = (np.cumsum(~coded) - 1)[gross[~coded[gross]]]
    table = table.without_codes(np.flatnonzero(coded))
    return NewRows(table, places, order, entries.subset(usable), gross)


def fill_new_rows(fitted: Fitted, new_rows: Any, strict: bool) -> tuple[Any, list[str]]:
    """Their container, filled, and what the user should be told."""
    table, places, order, given, gross = read_new_rows(fitted, new_rows, strict)
    like = fitted.table
    count, width = table.observed.shape
    codes = {j: np.full(count, -1) for j in (like.mixed.codes if like.mixed else ())}
    codes |= {int(places[j]): own for j, own in (table.mixed.codes.items() if table.mixed else ())}

    filled = np.zeros((count, 0))
    if width:
        # A complete row comes back as it was given.
        columns = np.array(list(codes.values()), int).reshape(len(codes), count).T
        filled = _numbers(fitted, given, columns, table.observed.counts(0) < width)
        filled = clip(filled[:, order], fitted.bounds, order)
    levels = {}
    if codes:
        evidence = Evidence(given.dense(), codes, table.timelines[0], apart=True)
        levels = _levels(fitted, table, places, evidence)
    return table.fill(filled, levels), [*table.remarks, *outlier_concerns(table, gross)]
