"""An array with three or more axes, as the table of its first axis against all others."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxsvt._fit.tables.labels import locate, match
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.timeline import Timeline


class Cube(Record):
    """Indexed by columns of the table, it gives their labels, for messages.

    Attributes:
        shape: That of the array.
        labels: Those of each axis, as in `labels.py`.
        dims: The names of the axes, if they have any.
        timelines: The times along each axis, where its labels tell them.
    """

    shape: tuple[int, ...]
    labels: tuple[Any, ...]
    dims: tuple[Any, ...] | None = None
    timelines: tuple[Timeline | None, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.dims or (f"axis {k}" for k in range(len(self.shape)))))

    def keys(self, rows: np.ndarray, cols: np.ndarray) -> tuple[Any, ...]:
        """These entries of the table, by their label or position along each axis."""
        pairs = zip((rows, *np.unravel_index(cols, self.shape[1:])), self.labels, strict=True)
        return tuple(index if labels is None else labels[index] for index, labels in pairs)

    def __getitem__(self, cols: Sequence[int]) -> np.ndarray:
        keys = self.keys(np.zeros(len(cols), int), np.asarray(cols))[1:]
        return np.fromiter(zip(*(key.tolist() for key in keys), strict=True), object)

    def columns(self, keys: Sequence[Any], strict: bool) -> np.ndarray:
        """The table's column for keys along all axes but the first. A new one is past the end."""
        axes = zip(keys, self.labels[1:], self.shape[1:], self.names[1:], strict=True)
        index = [locate(key, labels, size, name, strict) for key, labels, size, name in axes]
        try:
            return self._flat(index)
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in index)
            raise ValueError(f"The indices have shapes {shapes}, which do not broadcast.") from None

    def match(self, new: "Cube | None", name: str, strict: bool) -> np.ndarray:
        """The place of each column of new slices among this one's."""
        if new is None or len(new.shape) != len(self.shape):
            wanted = ", ".join(["k", *map(str, self.shape[1:])])
            raise ValueError(f"`{name}` must be new slices of the array, of shape ({wanted}).")
        axes = [*zip(new.labels, new.shape, self.labels, self.shape, strict=True)][1:]
        return self._flat(np.ix_(*(match(*axis, name, strict) for axis in axes))).ravel()

    def _flat(self, index: Sequence[np.ndarray]) -> np.ndarray:
        index, shape = np.broadcast_arrays(*index), self.shape[1:]
        new = np.any([each == size for each, size in zip(index, shape, strict=True)], axis=0)
        return np.where(new, math.prod(shape), np.ravel_multi_index(index, shape, "clip"))

    def by_column(self, values: np.ndarray) -> Any:
        """One number for each column of the table, in the shape of a slice."""
        values = values.reshape(self.shape[1:])
        if self.dims is None:
            return values
        import xarray as xr

        pairs = zip(self.dims[1:], self.labels[1:], strict=True)
        return xr.DataArray(values, {d: own for d, own in pairs if own is not None}, self.dims[1:])


def refolded(wrap: Callable[[np.ndarray], Any], shape: tuple[int, ...]) -> Any:
    """The way from a table back to a container of this shape."""
    return wrap if len(shape) == 2 else partial(_refold, wrap, shape)


def _refold(wrap: Callable[[np.ndarray], Any], shape: tuple[int, ...], filled: np.ndarray) -> Any:
    return wrap(filled.reshape(shape))
