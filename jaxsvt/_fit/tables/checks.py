"""Checks on what `complete` is given. They name an entry as the user knows it."""

from typing import Any

import jax
import numpy as np

from jaxsvt._base.checks import as_real, check_count, parameter
from jaxsvt._fit.tables.labels import describe_entry
from jaxsvt._fit.tables.table import Table


def check_eager(value: Any, name: str) -> None:
    """Refuse a traced value."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"`{name}` is traced, but `complete` runs eagerly. Under jit, vmap or grad, "
            "use `jaxsvt.solve(jaxsvt.masked(values, mask), mu)`."
        )


def check_rank(rank: Any, shape: tuple[int, int]) -> int:
    """A rank that a matrix of this shape can have."""
    if isinstance(rank, bool):
        raise ValueError(f"`rank` must be an integer, but it is {rank}.")
    rank = check_count(rank, "rank", 1)
    if rank > min(shape):
        raise ValueError(f"`rank` is {rank}, but shape {shape} allows at most {min(shape)}.")
    return rank


def check_mu(mu: Any) -> float:
    """The penalty as a Python float, which keeps its range and digits in 32-bit mode."""
    check_eager(mu, "mu")
    value = as_real(np.asarray(mu), "mu", np.float64)
    parameter(value, "mu", np.float64)
    return float(value)


def check_finite(table: Table, name: str) -> None:
    """Refuse an observed infinity or NaN."""
    rows, cols, values = table.observed.rows, table.observed.cols, table.observed.values
    finite = np.isfinite(values)
    if finite.all():
        return
    first = finite.argmin()
    raise ValueError(
        f"`{name}` must be finite where it is observed, but it is {values[first]} at position "
        f"{describe_entry(table.shown, rows[first], cols[first])}. Make that entry a gap."
    )


def check_distinct(
    rows: np.ndarray,
    cols: np.ndarray,
    shape: tuple[int, int],
    name: str,
    labels: tuple[Any, Any] = (None, None),
) -> None:
    """Refuse a position that comes twice, which SciPy would silently sum."""
    i, j, (m, n) = rows, cols, shape
    if m * n >= 2**64:
        i, j = (np.unique(index, return_inverse=True)[1] for index in (rows, cols))
        m = n = len(rows)
    keys = _keys(i, j, m, n)
    if (keys[1:] > keys[:-1]).all():
        return
    # NumPy's vectorised sort is four times as fast as SciPy's scatter into compressed rows.
    keys.sort()
    repeated = keys[1:] == keys[:-1]
    if repeated.any():
        first = np.argmax(_keys(i, j, m, n) == keys[repeated.argmax()])
        raise ValueError(
            f"`{name}` gives the position {describe_entry(labels, rows[first], cols[first])} "
            "more than once. Combine duplicates first, for example by their mean."
        )


def _keys(rows: np.ndarray, cols: np.ndarray, m: int, n: int) -> np.ndarray:
    dtype = np.uint32 if m * n < 2**32 else np.uint64
    keys = np.multiply(rows, dtype(n), dtype=dtype, casting="unsafe")
    return np.add(keys, cols, out=keys, dtype=dtype, casting="unsafe")


def check_switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, but it is {value!r}.")
    return bool(value)
