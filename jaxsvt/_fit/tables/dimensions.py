"""xarray in and out: a DataArray with two dimensions."""

import copy
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxsvt._base.checks import check_shape
from jaxsvt._fit.tables.table import Table, floating_type, gather


def read_data_array(array: xr.DataArray | xr.Dataset, name: str, like: Table | None) -> Table:
    """NaN is the gap. Dimensions are put in the order of those in `like`, and back afterwards."""
    if isinstance(array, xr.Dataset):
        raise ValueError(f"`{name}` is a Dataset. Pick one variable, or use `.to_dataarray()`.")
    if array.ndim != 2:
        raise ValueError(
            f"`{name}` must be 2-D, but its dimensions are {array.dims}. "
            "Use `.stack` to join some of them, or `.sel` to pick a slice."
        )
    check_shape(array.shape, name)
    dtype = floating_type(array.dtype, name)
    turned = like is not None and like.across is not None and array.dims[0] == like.across
    parts = dict(
        coords=array.coords.to_dataset().copy(deep=True).coords,
        dims=array.dims,
        name=array.name,
        attrs=copy.deepcopy(array.attrs),
    )
    wrap = partial(to_data_array, parts, dict(array.encoding), turned)
    array = array.T if turned else array
    rows, cols = (array.get_index(d).copy() if d in array.indexes else None for d in array.dims)
    values = array.to_numpy()
    return Table(gather(values, values == values, dtype), dtype, wrap, (rows, cols), array.dims[1])


def to_data_array(
    parts: dict[str, Any], encoding: dict, turned: bool, filled: np.ndarray
) -> xr.DataArray:
    array = xr.DataArray(filled.T if turned else filled, **parts)
    array.encoding = encoding
    return array
