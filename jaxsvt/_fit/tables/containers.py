"""Recognise a container and read it. Arrays and problems are read here."""

import importlib.util
import sys
from typing import Any

import jax
import numpy as np

from jaxsvt._base.checks import check_shape
from jaxsvt._fit.tables.checks import check_eager, check_finite
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table, floating_type, gather
from jaxsvt._problems import Problem


def read(data: Any, name: str, like: Table | None = None) -> Table:
    """Take any supported container apart. New rows are read `like` the table that was fitted."""
    # Whoever passes one of their objects has imported these already; nobody else should have to.
    pandas, sparse, xarray = map(sys.modules.get, ("pandas", "scipy.sparse", "xarray"))
    if pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series):
        from jaxsvt._fit.tables.frames import read_frame, read_series

        columns = like.labels[1] if like else None
        table = read_frame(data, name) if data.ndim == 2 else read_series(data, name, columns)
    elif sparse is not None and sparse.issparse(data):
        from jaxsvt._fit.tables.sparse import read_sparse

        table = read_sparse(data, name)
    elif xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        from jaxsvt._fit.tables.dimensions import read_data_array

        table = read_data_array(data, name, like)
    elif hasattr(type(data), "columns"):
        table = _read_named(data, name)
    else:
        check_eager(data, name)
        table = _read_problem(data) if isinstance(data, Problem) else _read_array(data, name)
    check_finite(table, name)
    return table


def is_linear(data: Any) -> bool:
    """Whether these are general measurements, which leave a `Table` with no entries."""
    return isinstance(data, Problem) and data.triplets() is None


def _read_named(data: Any, name: str) -> Table:
    """Any other frame. One that narwhals cannot read is still an array."""
    cause = "narwhals is not installed"
    if importlib.util.find_spec("narwhals"):
        from jaxsvt._fit.tables.columnar import read_columns

        if table := read_columns(data, name):
            return table
        cause = f"narwhals does not read a {type(data).__name__}"
    remark = f"`{name}` is taken as a plain array, with its columns by position: {cause}."
    return _read_array(data, name).replace(remarks=(remark,))


def _read_array(data: Any, name: str) -> Table:
    try:
        # NumPy drops the masks of rows that come in a list.
        if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
            data = np.ma.stack(data)
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"`{name}` is not a rectangular array: {error}") from None
    if array.ndim == 0 and array.dtype.kind in "OSU":
        raise ValueError(
            f"`{name}` must be a 2-D array, a DataFrame, a Series, a SciPy sparse matrix or a "
            f"problem, but it is a {type(data).__name__}."
        )
    check_shape(array.shape, name)
    if array.dtype == object:
        array = _from_objects(np.ma.filled(data, np.nan) if np.ma.is_masked(data) else array, name)
    dtype = floating_type(array.dtype, name)
    if isinstance(data, np.ma.MaskedArray):
        return Table(gather(array, ~np.ma.getmaskarray(data), dtype), dtype, to_masked)
    wrap: Any = to_jax if isinstance(data, jax.Array) else np.asarray
    return Table(gather(array, array == array, dtype), dtype, wrap)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Nested lists with None in their gaps."""
    numbers = np.empty(array.shape)
    for position, value in np.ndenumerate(array):
        try:
            # `float` would parse text and drop an imaginary part.
            if isinstance(value, str | bytes | np.complexfloating):
                raise TypeError
            numbers[position] = np.nan if value is None else float(value)
        except (TypeError, OverflowError):
            raise ValueError(
                f"`{name}` must hold real numbers, but it is {value!r} at position {position}."
            ) from None
    return numbers


def _read_problem(problem: Problem) -> Table:
    dtype, nothing = np.dtype(problem.dtype), np.zeros(0, np.intp)
    rows, cols, values, weights = problem.triplets() or (nothing, nothing, np.zeros(0, dtype), None)
    return Table(Observed(rows, cols, values, problem.shape, weights), dtype, to_jax)


def to_masked(filled: np.ndarray) -> np.ma.MaskedArray:
    return np.ma.MaskedArray(filled, mask=False)


def to_jax(filled: np.ndarray) -> jax.Array:
    return jax.device_put(filled)
