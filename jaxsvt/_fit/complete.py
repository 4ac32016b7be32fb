"""The one call that fills a table."""

import itertools
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import jax
import numpy as np

from jaxsvt._base.progress import Bar
from jaxsvt._fit.choice.scatter import scatter
from jaxsvt._fit.completion import Completion, Fitted
from jaxsvt._fit.entries import fit_entries
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Report
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.measurements import fit_linear
from jaxsvt._fit.models.settings import own_settings
from jaxsvt._fit.screening.discounts import outlier_concerns
from jaxsvt._fit.tables.bounds import read_bounds
from jaxsvt._fit.tables.checks import check_mu, check_rank
from jaxsvt._fit.tables.compact import Axis, squeeze
from jaxsvt._fit.tables.containers import is_linear, read
from jaxsvt._fit.tables.labels import sorted_places
from jaxsvt._fit.tables.mirror import implied, is_symmetric, triangle_concerns
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.survey import concerns, survey
from jaxsvt._problems import Problem

# Seconds before a run counts as long.
_PATIENCE = 2.0
_UNLIKE = (
    "The error could not be checked: no known entries are placed like the gaps, so the gaps "
    "could not be imitated, and `.error` and `.std` may be far too small."
)


def complete(
    data: Any,
    *,
    rank: int | None = None,
    mu: float | None = None,
    bounds: tuple[Any, Any] | Mapping[Any, tuple[float | None, float | None]] | None = None,
    progress: bool | None = None,
) -> Completion:
    """Fill the gaps of a table from a low-rank model that tunes itself.

    Its models are tested on known entries that are hidden in the shape of the real gaps, and the
    best are blended. Gross errors are left out, and skewed amounts are fitted as logarithms if
    that predicts better. The same input gives the same answer. It runs eagerly: under `jit`, `vmap`
    or `grad`, use `solve`.

    Args:
        data: An `(m, n)` table of real numbers, which is never changed. One of: a NumPy or JAX
            array, nested lists, a pandas or polars DataFrame, an Arrow table or an xarray
            DataArray, with NaN or null in the gaps; a masked array; a Series with a two-level
            index; a SciPy sparse matrix, whose stored entries are the observed ones, zeros too;
            a problem from `masked`, `entries` or `linear`.
        rank: The rank, if it is known.
        mu: Fit `min mu‖X‖_* + ½‖A(X) − b‖²`, the plain nuclear-norm model, instead.
        bounds: `(low, high)`: keep predictions in this range. Each is None, a number, or one
            for each column. Or a dict of such pairs, by column.
        progress: Whether to draw a progress bar. By default, on long runs at a terminal.

    Returns:
        A `Completion`.

    Raises:
        ValueError: If the input cannot be used. The message names the cause and the position.

    Warns:
        UserWarning: Once, if there are gross errors, rows or columns are empty, the pattern is
            disconnected or one triangle, the entries are too few for the rank, or the error
            cannot be checked.

    Example:
        >>> import numpy as np, jaxsvt
        >>> table = np.outer(np.arange(1.0, 11.0), np.arange(1.0, 9.0))
        >>> table[3, 4] = np.nan
        >>> jaxsvt.complete(table).filled[3].round(1)
        array([ 4.,  8., 12., 16., 20., 24., 28., 32.])
    """
    mu = None if mu is None else check_mu(mu)
    table = read(data, "data")
    m, n = table.observed.shape
    limits = read_bounds(bounds, table.labels[1], n)
    rank = None if rank is None else check_rank(rank, (m, n))
    dtype = jax.dtypes.canonicalize_dtype(table.observed.values.dtype)

    if not len(table.observed.values):
        if not is_linear(data):
            nothing = f"Nothing is observed: every entry of `data`, {m} x {n}, is missing."
            raise ValueError(" ".join([nothing, *table.remarks]))
        with own_settings(keep_mesh=True), _reporter(progress) as report:
            model = _fit_measurements(data, rank, mu, report)
        return Completion(Fitted(table, model, (Axis(m), Axis(n)), limits, dtype))

    known, copies = table.observed, None
    if mu is None and is_symmetric(known, table.labels):
        copies = implied(known)
        known = known.joined(copies)
    graph = survey(known)
    axes = Axis.of(m, graph.used[0]), Axis.of(n, graph.used[1])
    if copies is None:
        axes = _in_order(known, table.labels, axes, 0), _in_order(known, table.labels, axes, 1)
    given = squeeze(known, *axes)
    with own_settings(keep_mesh=False), _reporter(progress) as report:
        fit = fit_entries(
            given, copies and squeeze(copies, *axes), rank and min(rank, *given.shape), mu, report
        )
    outliers = fit.outliers[fit.outliers < len(table.observed.values)]
    found = outlier_concerns(known.subset(outliers), table.labels, " `.outliers` lists them.")
    found += concerns(graph, table.labels, rank or fit.model.rank, rank is None)
    found += [] if fit.alike else [_UNLIKE]
    if found := [*found, *triangle_concerns(known, table.labels), *table.remarks]:
        warnings.warn(" ".join(found), UserWarning, stacklevel=2)
    return Completion(Fitted(table, fit.model, axes, limits, dtype, outliers, fit.inspector))


def _in_order(data: Observed, labels: tuple[Any, Any], axes: tuple[Axis, Axis], axis: int) -> Axis:
    """Sort an axis by its labels: if they are dates, or if that makes neighbours more alike."""
    found = sorted_places(labels[axis]) if axes[axis].plain else None
    if found is None:
        return axes[axis]
    moved = axes[axis].replace(places=found[0])
    if found[1]:
        return moved
    pairs = axes, ((axes[0], moved) if axis else (moved, axes[1]))
    before, after = (Layout(squeeze(data, *pair)).orders[axis] for pair in pairs)
    return moved if after and after.strength > (before.strength if before else 0) else axes[axis]


def _fit_measurements(
    problem: Problem, rank: int | None, mu: float | None, report: Report
) -> Model:
    b = np.asarray(problem.b, float).ravel()
    column = Observed(np.arange(len(b)), np.zeros(len(b), int), b, (len(b), 1))
    return fit_linear(problem, scatter(column), rank, mu, report)


@contextmanager
def _reporter(progress: bool | None) -> Iterator[Report]:
    """The callback that draws the bar, if there is to be one."""
    # A windowed program has no standard error at all.
    at_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (at_terminal if progress is None else progress):
        yield lambda step, most, error: None
        return
    done = itertools.count(1)
    last: list[tuple[int, int, float]] = []

    def report(step: int, most: int, error: float) -> None:
        # One count runs through all the trials.
        total = next(done)
        bar.update(total, total - step + most, error)
        last[:] = [(total, total, error)]

    with closing(Bar("complete", _PATIENCE if progress is None else 0.0)) as bar:
        yield report
        # Most fits settle early, and a bar left part full would read as a failure.
        if last:
            bar.update(*last[0])
