"""Fill rows that the fit has not seen, each from its own cells."""

from typing import Any

import numpy as np

from jaxsvt._base.memory import check_fits
from jaxsvt._fit.categories.evidence import Evidence
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.beside import Described
from jaxsvt._fit.outliers.detector import outlier_concerns
from jaxsvt._fit.tables.bounds import clip
from jaxsvt._fit.tables.compact import Axis, squeeze
from jaxsvt._fit.tables.containers import is_linear, read
from jaxsvt._fit.tables.labels import match
from jaxsvt._fit.tables.mixed import Wishes
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tools.sample import Part


def _gross_errors(fitted: Fitted, new: Observed) -> np.ndarray:
    """The indices of those among these entries, the worst first."""
    across, usable = fitted.axes[1], np.arange(len(new.cols))
    given = squeeze(new, Axis(new.shape[0]), across)
    if not (fitted.detector and len(given.values)):
        return usable[:0]
    gross = fitted.detector.flag(given)
    usable = usable if across.used is None else usable[np.isin(new.cols, across.used)]
    return usable[gross][np.argsort(-np.abs(given.values[gross]), kind="stable")]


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


def fill_new_rows(fitted: Fitted, new_rows: Any, strict: bool) -> tuple[Any, list[str]]:
    """Their container, filled, and what the user should be told."""
    like = fitted.table
    table = read(new_rows, "new_rows", like, Wishes(strict=strict))
    observed, n = table.observed, like.observed.shape[1]
    if not len(observed.values) and is_linear(new_rows):
        raise ValueError("`new_rows` must hold entries, but it is a `linear` problem.")
    count, width = observed.shape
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
    codes = {j: np.full(count, -1) for j in (like.mixed.codes if like.mixed else ())}
    codes |= {int(places[j]): own for j, own in (table.mixed.codes.items() if table.mixed else ())}

    usable = np.flatnonzero(order[observed.cols] < n)
    given = observed.replace(cols=order[observed.cols], shape=(count, n)).subset(usable)
    gross, filled = _gross_errors(fitted, given), np.zeros((count, 0))
    given = given.without(gross)
    if width:
        # A complete row comes back as it was given.
        columns = np.array(list(codes.values()), int).reshape(len(codes), count).T
        filled = _numbers(fitted, given, columns, observed.counts(0) < width)
        filled = clip(filled[:, order], fitted.bounds, order)
    levels = {}
    if codes:
        evidence = Evidence(given.dense(), codes, table.timelines[0], apart=True)
        levels = _levels(fitted, table, places, evidence)
    concerns = outlier_concerns(observed.subset(usable[gross]), table.shown, "")
    return table.fill(filled, levels), [*table.remarks, *concerns]
