"""Pictures of a fit. Needs the `plot` extra. Each function returns its figure and shows nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.memory import check_fits
from jaxsvt._fit.completion import Completion, contents
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.tables.bounds import clip
from jaxsvt._fit.tables.labels import locate

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxsvt.plot needs Matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "gaps", "series", "spectrum"]

# More lines than a figure has pixels would cost memory and show nothing more.
_MOST_LINES = 1000
_MOST_TICKS = 30
_MOST_PANELS = 24


def gaps(
    fit: Completion,
    *,
    standardize: bool = False,
    cmap: str = "viridis",
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Draw the data with its gaps beside the filled matrix, on one colour scale.

    A table with more than 1,000 rows or columns is shown at evenly spaced lines, so this works
    where `fit.filled` is too large to build.

    Args:
        fit: The result of `jaxsvt.complete`.
        standardize: Colour each column by its own mean and spread, for columns in different units.
        cmap: A Matplotlib colour map. Gaps are white.
        axes: Two axes to draw on. By default, a new figure.

    Returns:
        The figure.

    Examples:
        >>> import jaxsvt, jaxsvt.plot
        >>> fit = jaxsvt.complete([[1, 2, 3], [2, None, 6], [3, 6, 9], [4, 8, None]])
        >>> jaxsvt.plot.gaps(fit).axes[0].get_title()
        'Observed (83%)'
    """
    fitted = _contents(fit)
    observed, labels = fitted.table.observed, fitted.table.labels
    m, n = observed.shape
    down, across = -(-m // _MOST_LINES), -(-n // _MOST_LINES)
    filled = fitted.mean(np.arange(0, m, down)[:, None], np.arange(0, n, across))
    shown = (observed.rows % down == 0) & (observed.cols % across == 0)
    given = np.full(filled.shape, np.nan)
    given[observed.rows[shown] // down, observed.cols[shown] // across] = observed.values[shown]
    filled = np.where(np.isnan(given), filled, given)
    if standardize:
        mean, spread = filled.mean(axis=0), filled.std(axis=0)
        given, filled = ((x - mean) / np.where(spread > 0, spread, 1) for x in (given, filled))

    if axes is None:
        _, axes = plt.subplots(1, 2, figsize=(10, 4.5), sharey=True, layout="constrained")
    # A few outliers would otherwise use up the whole colour scale.
    low, high = np.percentile(filled, [0.5, 99.5])
    share = float(f"{100 * len(observed.values) / (m * n):.2g}")
    titles = f"Observed ({share:g}%)", f"Filled (rank {fit.rank})"
    for ax, matrix, title in zip(axes, (given, filled), titles, strict=True):
        image = ax.imshow(
            matrix,
            cmap=plt.get_cmap(cmap).with_extremes(bad="white"),
            vmin=low,
            vmax=high,
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, n - 0.5, m - 0.5, -0.5),
        )
        ax.set_title(title)
        _ticks(ax.yaxis, labels[0], "row", rotation=0)
        _ticks(ax.xaxis, labels[1], "column", rotation=90)
        ax.label_outer()
    figure = _figure(axes[0])
    unit = "standard deviations from the column's mean" if standardize else ""
    figure.colorbar(image, ax=list(axes), label=unit)
    return figure


def series(
    fit: Completion, *, rows: Any = None, cols: Any = None, axes: Sequence[Axes] | None = None
) -> Figure:
    """Draw chosen rows or columns over time, with the filled values and their 90% interval.

    Args:
        fit: The result of `jaxsvt.complete`.
        rows: One row or a list of them, each drawn across the columns; as for `fit.predict`.
        cols: Or columns, each drawn down the rows.
        axes: One axes for each line. By default, a new figure.

    Returns:
        The figure.

    Examples:
        >>> import jaxsvt, jaxsvt.plot
        >>> fit = jaxsvt.complete([[1, 2, 3], [2, None, 6], [3, 6, 9], [4, 8, None]])
        >>> jaxsvt.plot.series(fit, cols=[1, 2]).axes[1].get_title("left")
        'column 2'
    """
    fitted = _contents(fit)
    if (rows is None) == (cols is None):
        raise ValueError("Give either `rows` or `cols`: the lines to draw.")
    axis, keys, name = (1, cols, "cols") if rows is None else (0, rows, "rows")
    table = fitted.table
    if axis:
        lines = table.among_numbers(locate(keys, table.all_labels, table.width, name).ravel())
    else:
        lines = locate(keys, table.labels[0], fitted.axes[0].size, name).ravel()
    if not 0 < len(lines) <= (_MOST_PANELS if axes is None else len(axes)):
        room = f"a figure holds 1 to {_MOST_PANELS}" if axes is None else f"`axes` has {len(axes)}"
        raise ValueError(f"`{name}` names {len(lines)} lines, but {room}.")
    if axes is None:
        figure = plt.figure(figsize=(9, 0.8 + 2 * len(lines)), layout="constrained")
        axes = list(figure.subplots(len(lines), sharex=True, squeeze=False)[:, 0])
    for ax, line in zip(axes, lines, strict=False):
        _draw_line(ax, fitted, axis, int(line))
        if len(ax.get_shared_x_axes().get_siblings(ax)) > 1:
            ax.label_outer()
    axes[0].legend(fontsize="small")
    return _figure(axes[0])


def spectrum(result: Any, *, ax: Axes | None = None) -> Figure:
    """Draw the non-zero singular values, on a log scale.

    Args:
        result: A `Completion` (its offsets are components too), a `Solution` or a `LowRank`.
        ax: The axes to draw on. By default, a new figure.

    Returns:
        The figure.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt, jaxsvt.plot
        >>> x = jaxsvt.LowRank(jnp.eye(3), jnp.array([4.0, 1.0, 0.0]), jnp.eye(3))
        >>> jaxsvt.plot.spectrum(x).axes[0].lines[0].get_ydata().tolist()
        [4.0, 1.0]
    """
    x = getattr(result, "x", result)
    if not isinstance(x, LowRank):
        raise ValueError(
            f"`result` must be a Completion, a Solution or a LowRank, not {type(result).__name__}."
        )
    values = _one_series(x.s, "The singular values of `result`")
    return _curve(values[values > 0], ax, "Spectrum", "component", "singular value")


def convergence(history: Completion | ArrayLike, *, ax: Axes | None = None) -> Figure:
    """Draw the error after each step, on a log scale.

    Args:
        history: A `Completion`, or residuals of shape `(steps,)`, as from a `lax.scan` of steps.
            A blend shows its heaviest member, and a plain answer has one point.
        ax: The axes to draw on. By default, a new figure.

    Returns:
        The figure.

    Examples:
        >>> import jaxsvt.plot
        >>> jaxsvt.plot.convergence([1.0, 0.1, 0.01]).axes[0].get_yscale()
        'log'
    """
    if isinstance(history, Completion):
        errors = _one_series(contents(history).model.diagnostics.history, "`history`")
        return _curve(errors, ax, "Convergence", "sweep", "error")
    return _curve(_one_series(history, "`history`"), ax, "Convergence", "step", "residual")


def _contents(fit: Any) -> Fitted:
    if not isinstance(fit, Completion):
        raise ValueError(f"`fit` must be the result of complete(), not {type(fit).__name__}.")
    if not contents(fit).table.observed.shape[1]:
        raise ValueError("Plots show the numbers of a table, and `fit` has none.")
    return contents(fit)


def _draw_line(ax: Axes, fitted: Fitted, axis: int, line: int) -> None:
    """One row (`axis` 0) or column, against the labels of the other axis."""
    observed, labels = fitted.table.observed, fitted.table.labels
    length, across = observed.shape[1 - axis], labels[1 - axis]
    check_fits((length,), 64, "Ask `.predict(rows, cols)` for the part that you want to draw.")
    steps, entries = np.arange(length), (observed.rows, observed.cols)
    given, own = np.full(length, np.nan), entries[axis] == line
    given[entries[1 - axis][own]] = observed.values[own]
    at = (steps, np.array(line)) if axis else (np.array(line), steps)
    filled = np.where(np.isnan(given), fitted.mean(*at), given)
    margin = np.where(np.isnan(given), 1.645 * fitted.std(*at), 0)

    x: Any = across.to_timestamp() if hasattr(across, "to_timestamp") else across
    if x is None or x.dtype.kind not in "iufM":
        x = steps
        _ticks(ax.xaxis, across, ("column", "row")[axis], rotation=90)
    else:
        ax.set_xlabel(across.name or "")
    order = np.asarray(x.argsort())
    x, given, filled, margin = (a[order] for a in (x, given, filled, margin))
    # A run is drawn from the known entry before it to the one after, so that one gap shows too.
    near = np.convolve(np.isnan(given), np.ones(3))[1:-1] > 0
    edges = (clip(filled + m, fitted.bounds, line if axis else order) for m in (-margin, margin))
    low, high = (np.where(margin > 0, edge, filled) for edge in edges)
    ax.fill_between(
        x, low, high, where=near.tolist(), color="C1", alpha=0.25, lw=0, label="90% interval"
    )
    ax.plot(x, np.where(near, filled, np.nan), color="C1", label="filled")
    ax.plot(x, given, color="C0", marker=".", ms=3, label="observed")
    name = f"{('row', 'column')[axis]} {line}" if labels[axis] is None else labels[axis][line]
    ax.set_title(str(name), loc="left")


def _one_series(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "status"):
        raise ValueError(
            f"{name} is a Solution, which keeps only its last residual. "
            "Run the method's step in a lax.scan and pass the residuals."
        )
    found = np.asarray(values, dtype=float)
    if found.ndim != 1:
        raise ValueError(f"{name} must be 1-D, not of shape {found.shape}: plot one at a time.")
    return found


def _curve(values: np.ndarray, ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Figure:
    if ax is None:
        _, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
    ax.plot(np.arange(1, len(values) + 1), values, marker="o" if len(values) <= 60 else "", ms=4)
    if (values > 0).any():
        ax.set_yscale("log")
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(True, alpha=0.3)
    return _figure(ax)


def _ticks(axis: Any, labels: Any, noun: str, rotation: int) -> None:
    axis.set_label_text(getattr(labels, "name", None) or noun)
    if labels is None:
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        return
    at = np.arange(0, len(labels), 1 if len(labels) <= _MOST_TICKS else len(labels) // 8)
    axis.set_ticks(at, [str(label) for label in labels[at]], rotation=rotation, fontsize="small")


def _figure(ax: Axes) -> Figure:
    """The whole figure, also for axes that lie in a subfigure."""
    return ax.figure.figure
