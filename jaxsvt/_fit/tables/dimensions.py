"""xarray in and out: a DataArray with any number of dimensions."""

import copy
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jaxsvt._fit.tables.arrays import as_array, read_array
from jaxsvt._fit.tables.cube import Cube
from jaxsvt._fit.tables.table import Table

# How netCDF and Zarr squeeze values into a short type. It was chosen for the known values, and a
# fill outside their range would overflow it.
_PACKING = {"dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_PACKING |= {"least_significant_digit", "significant_digits", "filters", "serializer"}


def read_data_array(array: xr.DataArray | xr.Dataset, name: str, like: Table | None) -> Table:
    """NaN is the gap. Dimensions are put in the order of those in `like`, and back afterwards."""
    if isinstance(array, xr.Dataset):
        raise ValueError(f"`{name}` is a Dataset. Pick one variable, or use `.to_dataarray()`.")
    if not array.ndim:
        raise ValueError(f"`{name}` must have a dimension, but it is a single value.")
    fitted = () if like is None else like.cube.dims or () if like.cube else (None, like.across)
    last = fitted[1:] if set(fitted[1:]) < set(array.dims) else ()
    order = (*(d for d in array.dims if d not in last), *last)
    parts = dict(
        coords=array.coords.to_dataset().copy(deep=True).coords,
        dims=array.dims,
        name=array.name,
        attrs=copy.deepcopy(array.attrs),
    )
    wrap = partial(_to_dims, parts, dict(array.encoding), [order.index(d) for d in array.dims])
    table = read_array(as_array(array.transpose(*order).to_numpy(), name), name, wrap)
    labels = tuple(array.get_index(d).copy() if d in array.indexes else None for d in order)
    if array.ndim == 2:
        return table.replace(labels=labels, across=order[1])
    return table.replace(
        labels=(labels[0], None), cube=table.cube and Cube(table.cube.shape, labels, order)
    )


def _to_dims(parts: dict[str, Any], encoding: dict, axes: list[int], filled: np.ndarray) -> Any:
    return to_data_array(parts, encoding, False, filled.transpose(axes))


def to_data_array(
    parts: dict[str, Any], encoding: dict, turned: bool, filled: np.ndarray
) -> xr.DataArray:
    array = xr.DataArray(filled.T if turned else filled, **parts)
    array.encoding = {key: value for key, value in encoding.items() if key not in _PACKING}
    return array
