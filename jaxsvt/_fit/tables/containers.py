"""Recognise a container, and pass it to its reader."""

import copy
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsvt._base.memory import check_fits
from jaxsvt._fit.tables.arrays import (
    ArrayFrame,
    as_array,
    has_text,
    read_array,
    to_jax,
    to_masked,
    wrapper,
)
from jaxsvt._fit.tables.checks import check_eager, check_finite
from jaxsvt._fit.tables.cube import refolded
from jaxsvt._fit.tables.declared import Declared, is_declared, read_declared
from jaxsvt._fit.tables.labels import match
from jaxsvt._fit.tables.mixed import Frame, Wishes, read_mixed
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tables.timeline import Timeline, timeline_of
from jaxsvt._problems import Problem

__all__ = [
    "is_linear",
    "is_plain",
    "read",
    "to_jax",
    "to_masked",
]  # Pickles name the last two here.
_NO_WISHES = Wishes()


def read(data: Any, name: str, like: Table | None = None, wishes: Wishes = _NO_WISHES) -> Table:
    """Take any supported container apart. New rows are read `like` the table that was fitted."""
    by_column = wishes.stated or bool(like and like.mixed)
    if like and like.width > 1 and _is_one_line(data):
        raise ValueError(
            f"`{name}` must be 2-D, but it has one axis. Pass it as a table of one row."
        )
    data, back = _as_column(data)
    if hasattr(data, "iloc") and data.attrs:
        back = partial(_with_attrs, copy.deepcopy(data.attrs), back)
    table = _open(data, name, like, by_column, wishes.strict)
    declared = _declared(table, name, like, wishes)
    if declared and is_linear(data):
        raise ValueError(f"`missing_values` needs entries, but `{name}` is a `linear` problem.")
    if declared and isinstance(table, Table):
        table = table.replace(
            observed=table.observed.subset(~is_declared(table.observed, declared))
        )
    if isinstance(table, Table) and by_column:
        if table.cube or table.observed.weights is not None or is_linear(data):
            raise ValueError(
                f"Categories and skipped columns need a table of two axes, with no weights, "
                f"which `{name}` is not."
            )
        check_fits(table.observed.shape, 8, "`categorical` and `skip` need every cell.")
        check_finite(table, name)
        table = ArrayFrame.of(table)
    if isinstance(table, Frame):
        table = read_mixed(table, name, like, wishes, declared)
    check_finite(table, name)
    return _with_timelines(table.replace(back=back, declared=declared or None), name)


def _declared(table: Table | Frame, name: str, like: Table | None, wishes: Wishes) -> Declared:
    """The missing values by the columns of this table. New rows have those of the fit."""
    width = table.width if isinstance(table, Table) else table.shape[1]
    if like is None:
        found = read_declared(wishes.missing_values, table.labels[1], width)
        if found and None not in found and getattr(table, "cube", None):
            raise ValueError(f"`missing_values` names columns, but `{name}` has over two axes.")
        return found
    if not like.declared or None in like.declared:
        return like.declared or {}
    places = match(table.labels[1], width, like.all_labels, like.width, name, wishes.strict)
    return {j: like.declared[k] for j, k in enumerate(places.tolist()) if k in like.declared}


def is_linear(data: Any) -> bool:
    """Whether these are general measurements, which leave a `Table` with no entries."""
    return isinstance(data, Problem) and data.triplets() is None


def is_plain(data: Any, name: str) -> bool:
    """Whether floats can stand for it: it has no text, categories, dates or long integers."""
    if hasattr(type(data), "columns"):
        frame = _open(data, name, None, False, True)
        return isinstance(frame, Table) or bool(frame.plain().all())
    if isinstance(data, list | tuple) or getattr(data, "dtype", np.dtype(float)).kind in "OU":
        array = as_array(data, name)
        return not (array.dtype == object and array.ndim == 2 and has_text(array))
    return True


def _open(data: Any, name: str, like: Table | None, by_column: bool, strict: bool) -> Table | Frame:
    # Whoever passes one of their objects has imported these already; nobody else should have to.
    pandas, sparse, xarray = map(sys.modules.get, ("pandas", "scipy.sparse", "xarray"))
    if pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series):
        from jaxsvt._fit.tables.frames import PandasFrame, read_series

        if data.ndim == 2:
            return PandasFrame.of(data, name)
        return read_series(data, name, like.labels[1] if like else None, strict)
    if sparse is not None and sparse.issparse(data):
        from jaxsvt._fit.tables.sparse import read_sparse

        return read_sparse(data, name)
    if xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        from jaxsvt._fit.tables.dimensions import read_data_array

        return read_data_array(data, name, like)
    if hasattr(type(data), "columns"):
        return _open_named(data, name)
    check_eager(data, name)
    return _read_problem(data) if isinstance(data, Problem) else _open_array(data, name, by_column)


def _is_one_line(data: Any) -> bool:
    """Whether it has one axis. A Series with several levels is a table in long form."""
    if isinstance(data, list | tuple):
        return bool(data) and not hasattr(data[0], "__len__")
    levels = getattr(getattr(data, "index", None), "nlevels", 1)
    return len(getattr(data, "shape", ())) == 1 and levels == 1


def _as_column(data: Any) -> tuple[Any, Callable[[Any], Any] | None]:
    """One Series as a frame of one column, and the way back from that."""
    if hasattr(type(data), "to_frame") and _is_one_line(data):
        return data.to_frame(), partial(_only_column, data.name)
    return data, None


def _with_attrs(attrs: dict, back: Callable[[Any], Any] | None, frame: Any) -> Any:
    frame = back(frame) if back else frame
    frame.attrs = copy.deepcopy(attrs)
    return frame


def _only_column(name: Any, frame: Any) -> Any:
    return frame.iloc[:, 0].rename(name) if hasattr(frame, "iloc") else frame[frame.columns[0]]


def _open_named(data: Any, name: str) -> Table | Frame:
    """Any other frame. One that narwhals cannot read is still an array."""
    cause = "narwhals is not installed"
    if importlib.util.find_spec("narwhals"):
        from jaxsvt._fit.tables.columnar import NamedFrame

        if frame := NamedFrame.of(data, name):
            return frame
        cause = f"narwhals does not read a {type(data).__name__}"
    remark = f"`{name}` is taken as a plain array, with its columns by position: {cause}."
    return read_array(as_array(data, name), name, np.asarray).replace(remarks=(remark,))


def _open_array(data: Any, name: str, by_column: bool) -> Table | Frame:
    array = as_array(data, name)
    if array.dtype == object and array.ndim <= 2 and (by_column or has_text(array)):
        values, wrap = np.asarray(array).reshape(len(array), -1), wrapper(data, array)
        return ArrayFrame((None, None), values.shape, values, refolded(wrap, array.shape))
    return read_array(array, name, wrapper(data, array))


def _read_problem(problem: Problem) -> Table:
    dtype, nothing = np.dtype(problem.dtype), np.zeros(0, np.intp)
    rows, cols, values, weights = problem.triplets() or (nothing, nothing, np.zeros(0, dtype), None)
    return Table(Observed(rows, cols, values, problem.shape, weights), dtype, to_jax)


def _with_timelines(table: Table, name: str) -> Table:
    """Dates in the labels come before those in a column, and mere numbers after them."""
    found, remarks = list[Timeline | None](), table.remarks
    for labels, own, side in zip(table.labels, table.timelines, ("index", "header"), strict=True):
        timeline, remark = timeline_of(labels, f"The {side} of `{name}`")
        found.append(timeline if timeline and (timeline.dated or not own) else own)
        remarks += remark
    if cube := table.cube:
        others = [timeline_of(labels, f"An axis of `{name}`") for labels in cube.labels[1:]]
        remarks += tuple(remark for _, said in others for remark in said)
        table = table.replace(cube=cube.replace(timelines=(found[0], *(t for t, _ in others))))
    return table.replace(timelines=(found[0], found[1]), remarks=remarks)
