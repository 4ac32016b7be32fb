"""From a user's names for rows and columns to positions, and back for messages.

The labels of an axis are None, a pandas index, or an array of distinct objects. The last are the
column names of a library that does not need pandas, or the positions of some columns of an array.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxsvt._base.checks import check_indices
from jaxsvt._fit.tables.timeline import Timeline


def describe(labels: Any, position: Any) -> str:
    """One row or column as the user knows it: its label if it has one, else its position."""
    if labels is None:
        return str(int(position))
    return repr(labels[[int(position)]].tolist()[0])


def describe_entry(labels: tuple[Any, Any], row: Any, col: Any) -> str:
    """One entry as the user knows it."""
    return f"({describe(labels[0], row)}, {describe(labels[1], col)})"


def labelled(values: np.ndarray, labels: Any) -> Any:
    """One number for each line, in what goes with such labels."""
    if labels is None or isinstance(labels, np.ndarray):
        return values if labels is None else dict(zip(labels, values.tolist(), strict=True))
    import pandas as pd

    return pd.Series(values, labels)


def same_labels(a: Any, b: Any) -> bool:
    """Whether two axes that have labels have the same ones, in the same order."""
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return list(a) == list(b)
    return a.equals(b)


def locate(keys: Any, labels: Any, size: int, name: str, strict: bool = True) -> np.ndarray:
    """The positions, in the shape of `keys`, on an axis of `size` lines with these labels.

    Unless `strict`, an unknown label or a position past the end gives `size`.
    """
    if labels is None:
        return _by_position(keys, size, name, strict)
    find = _among_names if isinstance(labels, np.ndarray) else _in_index
    wanted, found = find(keys, labels, name)
    if strict and (found < 0).any():
        label = describe(wanted, np.argmin(found))
        raise ValueError(f"`{name}` holds the label {label}, which is not in the data.")
    return np.where(found < 0, size, found)


def match(theirs: Any, width: int, ours: Any, size: int, name: str, strict: bool) -> np.ndarray:
    """The place of each of `width` new columns among `size` fitted ones, as `locate` gives it."""
    if ours is None or theirs is None or same_labels(theirs, ours):
        if width < size or width > size and strict:
            raise ValueError(f"`{name}` has {width} columns, but the fit has {size}.")
        return np.minimum(np.arange(width), size)
    if len(set(theirs)) < len(theirs):
        raise ValueError(f"`{name}` has the same column label more than once.")
    return locate(theirs, ours, size, name, strict)


def sorted_places(timeline: Timeline | None) -> tuple[np.ndarray, bool] | None:
    """Each line's place once they are sorted, and whether it is by distinct dates.

    None if there are no times, or the lines are in order already.
    """
    if timeline is None or (np.diff(order := timeline.order()) > 0).all():
        return None
    return np.argsort(order), timeline.dated and timeline.nearly_distinct


def _by_position(keys: Any, size: int, name: str, strict: bool) -> np.ndarray:
    positions = np.asarray(keys)
    if not strict and positions.dtype.kind in "iu" and (positions >= size).any():
        check_indices(np.where(positions < size, positions, 0), size, name)
        return np.minimum(positions, size).astype(np.intp)
    check_indices(positions, size, name)
    return positions.astype(np.intp, copy=False)


def _among_names(keys: Any, labels: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The keys in a row, and their positions in their own shape, with -1 for unknown ones."""
    grid, places = np.asarray(keys, dtype=object), {label: i for i, label in enumerate(labels)}
    found = [places.get(key, -1) if isinstance(key, Hashable) else -1 for key in grid.ravel()]
    return grid.ravel(), np.array(found, np.intp).reshape(grid.shape)


def _in_index(keys: Any, labels: Any, name: str) -> tuple[Any, np.ndarray]:
    """The same for a pandas index, whose labels may repeat."""
    import pandas as pd

    shape: tuple[int, ...]
    if isinstance(keys, pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        shape, wanted = (len(keys),), pd.Index(keys)
    elif hasattr(keys, "__array__") and (labels.nlevels == 1 or not np.ndim(keys)):
        grid = np.asarray(keys)
        shape, wanted = grid.shape, pd.Index(grid.ravel().astype(grid.dtype.newbyteorder("=")))
    elif not pd.api.types.is_list_like(keys) or (isinstance(keys, tuple) and labels.nlevels > 1):
        shape, wanted = (), pd.Index([keys])
    elif labels.nlevels > 1:
        shape, wanted = (len(keys),), pd.Index(list(keys))
    else:
        # As objects, so that a list of numbers and strings does not turn into strings alone.
        grid = np.asarray(keys, dtype=object)
        shape, wanted = grid.shape, pd.Index(grid.ravel())
    if wanted.nlevels == 1:
        wanted = wanted.infer_objects()

    single = ~labels.duplicated(keep=False)
    found = labels[single].get_indexer(wanted)
    if not single.all() and (twice := labels[~single].unique().get_indexer(wanted) >= 0).any():
        label = describe(wanted, twice.argmax())
        raise ValueError(
            f"`{name}` holds the label {label}, which occurs more than once in the data."
        )
    return wanted, np.append(np.flatnonzero(single), -1)[found].reshape(shape)
