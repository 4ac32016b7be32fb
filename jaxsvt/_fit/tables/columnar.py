"""Frames with named columns and no index, such as polars' and Arrow's, through narwhals."""

from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxsvt._base.checks import check_shape
from jaxsvt._fit.tables.table import Table, gather, narrow


def read_columns(data: Any, name: str) -> Table | None:
    """Null and NaN are the gaps. None if narwhals does not know the container."""
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"`{name}` is a lazy frame. Collect it first, as with `.collect()`.")
    if not isinstance(frame, nw.DataFrame):
        return None
    array = np.empty(check_shape(frame.shape, name), order="F")
    columns: dict[str, np.ndarray | np.dtype] = {}
    for position, column in enumerate(frame.iter_columns()):
        kind = column.dtype
        if column.null_count() == len(column):
            array[:, position] = np.nan
        elif kind.is_numeric() or kind == nw.Boolean:
            # Arrow refuses to round a long integer, and NumPy has no decimals.
            long = kind in (nw.Int64, nw.UInt64)
            array[:, position] = (column if long else column.cast(nw.Float64)).to_numpy()
        else:
            raise ValueError(
                f"Column {column.name!r} of `{name}` must hold real numbers, not {kind}. "
                "Drop it or encode it first."
            )
        whole = (kind.is_integer() or kind == nw.Boolean) and not column.null_count()
        floating = np.dtype(np.float32 if kind == nw.Float32 else np.float64)
        columns[column.name] = column.to_numpy().copy() if whole else floating

    types = (kind for kind in columns.values() if isinstance(kind, np.dtype))
    dtype = np.result_type(np.float32, *types)
    dtype = dtype if all(isinstance(c, np.dtype) for c in columns.values()) else np.dtype(float)
    # It keeps what the library holds beside the columns, such as Arrow's metadata.
    blank = frame.with_columns(nw.lit(False).alias(label) for label in columns)
    wrap = partial(to_columns, blank.to_native(), columns, frame is data)
    labels = None, np.array(frame.columns, object)
    return Table(gather(array, ~np.isnan(array), dtype), dtype, wrap, labels)


def to_columns(
    blank: Any, columns: dict[str, np.ndarray | np.dtype], wrapped: bool, filled: np.ndarray
) -> Any:
    """Each column has its floating type, or its values if those are whole and have no gap."""
    frame = nw.from_native(blank, eager_only=True)
    frame = frame.with_columns(
        nw.new_series(
            label,
            narrow(values, kind) if isinstance(kind, np.dtype) else kind,
            backend=frame.implementation,
        )
        for (label, kind), values in zip(columns.items(), filled.T, strict=True)
    )
    return frame if wrapped else frame.to_native()
