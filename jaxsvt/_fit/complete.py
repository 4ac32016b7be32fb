"""The one call that fills a table, and the one way that a table goes."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsvt._fit.arrange import arrange, ordered
from jaxsvt._fit.categories.columns import Categories
from jaxsvt._fit.completion import Completion
from jaxsvt._fit.concerns import concerns
from jaxsvt._fit.context import Context
from jaxsvt._fit.draws.errors import tested
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.learners import catalogue
from jaxsvt._fit.learners.base import NOTHING, Report, Task
from jaxsvt._fit.learners.measurements import fit_linear
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.none import no_numbers
from jaxsvt._fit.outliers.screen import Outcome
from jaxsvt._fit.outliers.sentinels import find_sentinels
from jaxsvt._fit.progress import Reporter, Stage, reporter
from jaxsvt._fit.rules.projection import NO_RULES, find_rules
from jaxsvt._fit.selection.calibration import calibrate, unchecked
from jaxsvt._fit.selection.choice import choose
from jaxsvt._fit.selection.empty import with_empty_samples
from jaxsvt._fit.selection.scatter import scatter
from jaxsvt._fit.selection.unlike import unlike_lines
from jaxsvt._fit.selection.validation import (
    first_round,
    on_symmetric_scale,
    other_rounds,
    with_variants,
)
from jaxsvt._fit.tables.bounds import Bounds, bounds_concerns, bounds_of
from jaxsvt._fit.tables.checks import check_mu, check_rank, check_switch
from jaxsvt._fit.tables.compact import Axis
from jaxsvt._fit.tables.containers import is_linear, read
from jaxsvt._fit.tables.mixed import Wishes
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.settings import own_settings
from jaxsvt._fit.whole import exact_fit, screened_fit


def complete(
    data: Any,
    *,
    rank: int | None = None,
    mu: float | None = None,
    bounds: tuple[Any, Any] | Mapping[Any, tuple[float | None, float | None]] | None = None,
    progress: bool | None = None,
    screen: bool = True,
    categorical: Any = None,
    skip: Any = None,
    missing_values: Any = None,
) -> Completion:
    """Fill the gaps of a table from a low-rank model that tunes itself.

    Its models are tested on known entries that are hidden in the shape of the real gaps, and the
    best are blended. Gross errors are left out, and the fill keeps to the signs, sums and other
    rules that every known entry obeys. The same input gives the same answer. It runs eagerly: under
    `jit`, `vmap` or `grad`, use `solve`.

    Args:
        data: A table, which is never changed. One of: a NumPy or JAX array, nested lists, a pandas
            or polars DataFrame or Series, an Arrow table or an xarray DataArray, with NaN or null
            in the gaps; a masked array; a Series with a two-level index; a SciPy sparse matrix,
            whose stored entries are the observed ones, zeros too; a problem from `masked`,
            `entries` or `linear`. A frame may have text, category and date columns.
        rank: The rank, if it is known.
        mu: Fit `min mu‖X‖_* + ½‖A(X) − b‖²`, the plain nuclear-norm model, instead.
        bounds: `(low, high)`: keep predictions in this range. Each is None, a number, or one
            for each column. Or a dict of such pairs, by column.
        progress: Whether to draw a progress bar. By default, after two seconds at a terminal.
        screen: Whether to discount gross errors and fill codes such as -999, here and in
            `.transform`.
        categorical: Columns to fill with their own levels, as text and category columns are.
        skip: Columns that come back untouched and inform nothing, as names and identifiers do.
        missing_values: A value, a list of values, or a dict of either by column, that stands for
            a missing value and is filled as NaN is. Codes such as -999 are recognised without it.

    Returns:
        A `Completion`.

    Raises:
        ValueError: If the input cannot be used. The message names the cause and the position.

    Warns:
        UserWarning: Once, if there are codes or gross errors, rows or columns are empty, the
            pattern is disconnected or one triangle, the entries are too few for the rank or all
            equal, a column is taken for angles, keeps its gaps or lies outside `bounds`, or the
            error cannot be checked.

    Examples:
        >>> import numpy as np, jaxsvt
        >>> table = np.outer(np.arange(1.0, 11.0), np.arange(1.0, 9.0))
        >>> table[3, 4] = np.nan
        >>> jaxsvt.complete(table).filled[3].round(1)
        array([ 4.,  8., 12., 16., 20., 24., 28., 32.])
    """
    mu, screen = None if mu is None else check_mu(mu), check_switch(screen, "screen")
    table = read(data, "data", wishes=Wishes(categorical, skip, missing_values=missing_values))
    if screen and mu is None and len(table.observed.values):
        table = table.without_codes(np.flatnonzero(find_sentinels(table.observed)))
    (m, n), limits = table.observed.shape, bounds_of(bounds, table)
    rank = None if rank is None else check_rank(rank, (m, n))

    # The numbers, given the categories and the times.
    with own_settings(keep_mesh=is_linear(data)), reporter(progress) as report:
        if len(table.observed.values):
            fitted, found = _fit_numbers(table, limits, rank, mu, screen, report)
        else:
            model = _without_entries(data, table, rank, mu, report)
            fitted, found = Fitted(table, model, (Axis(m), Axis(n)), limits, _dtype(table)), []

    # The categories, given all that is known.
    if table.mixed and table.mixed.codes:
        sound = table.observed.without(fitted.outliers) if len(fitted.outliers) else table.observed
        fitted = fitted.replace(categories=Categories.of(table.replace(observed=sound)))
    if found := [*found, *bounds_concerns(limits, table), *table.remarks]:
        warnings.warn(" ".join(found), UserWarning, stacklevel=2)
    return Completion(fitted)


def _dtype(table: Table) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(table.observed.values.dtype)


def _has_empty_lines(data: Observed) -> bool:
    return not (data.counts(0).all() and data.counts(1).all())


def _without_entries(
    data: Any, table: Table, rank: int | None, mu: float | None, report: Report
) -> Model:
    """The model of general measurements, or of a table whose only columns are categories."""
    if is_linear(data):
        b = np.asarray(data.b, float).ravel()
        held = scatter(Observed(np.arange(len(b)), np.zeros(len(b), int), b, (len(b), 1)))
        return fit_linear(data, held, rank, mu, report)
    m, n = table.observed.shape
    if table.mixed and table.mixed.codes and not n:
        return no_numbers(m)
    nothing = f"Nothing is observed: every number of `data`, {m} x {table.width}, is missing."
    if not n:
        nothing = "`data` has nothing to fill: no column is taken for numbers or for a category."
    raise ValueError(" ".join([nothing, *table.remarks]))


def _fit_numbers(
    table: Table, limits: Bounds, rank: int | None, mu: float | None, screen: bool, report: Reporter
) -> tuple[Fitted, list[str]]:
    """Also what the user should be told."""
    arranged, free = (
        arrange(table, may_mirror=mu is None and not (table.mixed or table.cube)),
        mu is None,
    )
    most = rank and min(rank, *arranged.layout.data.shape)
    provable = free and not (table.cube and _has_empty_lines(table.observed))
    if (fit := exact_fit(arranged, most, screen) if provable else None) is None:
        arranged = ordered(arranged, table.timelines)
        context = Context.of(table, arranged.axes)
        fit_to = partial(_fit_entries, context=context, rank=most, mu=mu, report=report)
        fit = (
            screened_fit(arranged, fit_to, most, screen, report)
            if free
            else fit_to(arranged.layout)
        )
    axes = arranged.axes
    fitted = Fitted(table, fit.model, axes, limits, _dtype(table), fit.outliers, fit.detector)
    return fitted, concerns(table, arranged, fit, rank)


def _fit_entries(
    layout: Layout, context: Context, rank: int | None, mu: float | None, report: Reporter
) -> Outcome:
    data, free = layout.data, rank is None and mu is None

    report.reach(Stage.SCREENED)

    # Plan the hold-out.
    holdout = context.hold_out(layout)
    task = Task(layout, report, holdout.shallow)
    if not holdout.folds:
        model = catalogue.untested(task, rank, mu).fit(NOTHING)
        rules = find_rules(layout, model, None) if mu is None else NO_RULES
        model = unchecked(rules.impose(model, data), data)
        return Outcome(model, model, typical=model.diagnostics.error)

    # Fit the candidates.
    candidates = first_round(task, holdout, catalogue.learners(task, rank, mu))
    report.reach(Stage.FIRST_FOLD)
    candidates = with_variants(task, holdout, candidates, logs=free)
    report.reach(Stage.VARIANTS)
    candidates = context.enter(task, holdout, candidates) if free else candidates
    report.reach(Stage.CONTEXT)
    finalists = other_rounds(task, holdout, candidates)
    report.reach(Stage.OTHER_FOLDS)

    # Choose and blend. Rows or columns that are unlike the rest may get a blend of their own.
    choice = choose(task, holdout, finalists, mix=free)
    blended = choice.fitted()
    unlike = unlike_lines(task, candidates if free else [], choice)
    model = unlike.spliced(blended) if unlike else blended
    report.reach(Stage.BLENDED)

    # Apply the rules that the data obey.
    rules = find_rules(layout, model, holdout.gaps) if mu is None else NO_RULES
    raw = rules.impose(model, data)

    # Calibrate, on the same blend of each fold under the same rules.
    errors, std = choice.tested(data, rules.stages())
    std /= choice.std_ratio(blended, data)
    model, tail = calibrate(raw, errors, std, holdout, choice.held)
    typical = model.diagnostics.error if holdout.scattered else 1.5 * np.median(np.abs(errors))
    model = unlike.recalibrated(model, raw, layout, rules.stages()) if unlike else model
    if not context.informs(choice):
        model = with_empty_samples(model, layout, context.shape)
    elif _has_empty_lines(data):
        typical = np.inf  # An exact fit would know nothing of those, so none is looked for.

    # Keep what draws and new rows will need.
    apart = context.for_new_rows(task, holdout, candidates)
    model = tested(model, rules, errors, std, choice, layout)
    model = model.replace(apart=apart and rules.impose(apart, data))
    report.reach(Stage.CALIBRATED)
    return Outcome(model, on_symmetric_scale(candidates) or model, tail, float(typical))
