"""The one call that fills a table."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from jaxsvt._base.progress import Bar
from jaxsvt._fit.checks import check_bounds, check_mu, check_rank
from jaxsvt._fit.choose import fit_model
from jaxsvt._fit.compact import Axis, squeeze
from jaxsvt._fit.completion import Completion
from jaxsvt._fit.containers import is_linear, read
from jaxsvt._fit.pattern import concerns, survey

# Seconds before a run counts as long.
_PATIENCE = 2.0


def complete(
    data: Any,
    *,
    rank: int | None = None,
    mu: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    progress: bool | None = None,
) -> Completion:
    """Fill the gaps of a table from a low-rank model that tunes itself.

    Offsets, scaling, rank and shrinkage are chosen from the data, and the same input gives the
    same answer. It runs eagerly: under `jit`, `vmap` or `grad`, use `solve`.

    Args:
        data: An `(m, n)` table of real numbers, which is never changed. One of: a NumPy or JAX
            array, nested lists or a DataFrame, with NaN or None in the gaps; a masked array; a
            Series with a two-level index; a SciPy sparse matrix, whose stored entries are the
            observed ones, zeros too; a problem from `masked`, `entries` or `linear`.
        rank: The rank, if it is known.
        mu: Fit `min mu‖X‖_* + ½‖A(X) − b‖²`, the plain nuclear-norm model, instead.
        bounds: `(low, high)`: keep predictions in this range. Either may be None.
        progress: Whether to draw a progress bar. By default, on long runs at a terminal.

    Returns:
        A `Completion`.

    Raises:
        ValueError: If the input cannot be used. The message names the cause and the position.

    Warns:
        UserWarning: Once, if rows or columns are empty, the pattern is disconnected, or the
            entries are too few for the rank.

    Example:
        >>> import numpy as np, jaxsvt
        >>> table = np.outer(np.arange(1.0, 11.0), np.arange(1.0, 9.0))
        >>> table[3, 4] = np.nan
        >>> jaxsvt.complete(table).filled[3].round(1)
        array([ 4.,  8., 12., 16., 20., 24., 28., 32.])
    """
    limits = check_bounds(bounds)
    mu = None if mu is None else check_mu(mu)
    table = read(data, "data")
    m, n = table.observed.shape
    rank = None if rank is None else check_rank(rank, (m, n))

    if len(table.observed.values):
        pattern = survey(table.observed)
        axes = Axis.of(m, pattern.used[0]), Axis.of(n, pattern.used[1])
        given = squeeze(table.observed, *axes)
    elif is_linear(data):
        pattern, axes, given = None, (Axis(m), Axis(n)), data
    else:
        raise ValueError(f"Nothing is observed: every entry of `data`, {m} x {n}, is missing.")

    with _reporter(progress) as report:
        model = fit_model(given, rank=rank and min(rank, *given.shape), mu=mu, progress=report)
    if pattern and (found := concerns(pattern, table.labels, rank or model.rank, rank is None)):
        warnings.warn(" ".join(found), UserWarning, stacklevel=2)
    return Completion(table, model, axes, limits)


@contextmanager
def _reporter(progress: bool | None) -> Iterator[Callable[[int, int, float], None] | None]:
    """The callback that draws the bar, or None if there is to be none."""
    # A windowed program has no standard error at all.
    at_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (at_terminal if progress is None else progress):
        yield None
        return
    last: list[tuple[int, int, float]] = []

    def report(sweep: int, most: int, error: float) -> None:
        bar.update(sweep, most, error)
        last[:] = [(sweep, sweep, error)]

    with closing(Bar("complete", _PATIENCE if progress is None else 0.0)) as bar:
        yield report
        # Most fits settle early, and a bar left part full would read as a failure.
        if last:
            bar.update(*last[0])
