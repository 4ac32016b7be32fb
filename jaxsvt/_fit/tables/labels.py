"""From a user's names for rows and columns to positions, and back for messages."""

from typing import Any

import numpy as np

from jaxsvt._base.checks import check_indices


def describe(labels: Any, position: Any) -> str:
    """One row or column as the user knows it: its label if it has one, else its position."""
    if labels is None:
        return str(int(position))
    return repr(labels[[position]].tolist()[0])


def describe_entry(labels: tuple[Any, Any], row: Any, col: Any) -> str:
    """One entry as the user knows it."""
    return f"({describe(labels[0], row)}, {describe(labels[1], col)})"


def locate(keys: Any, labels: Any, size: int, name: str) -> np.ndarray:
    """The positions, in the shape of `keys`, on an axis of `size` lines with these labels."""
    return _by_position(keys, size, name) if labels is None else _by_label(keys, labels, name)


def sorted_places(labels: Any) -> tuple[np.ndarray, bool] | None:
    """Each line's place once dates or numbers are sorted, and whether they are distinct dates.

    None if the labels are of another kind, or in order already.
    """
    if labels is None or labels.nlevels > 1 or labels.hasnans:
        return None
    import pandas as pd

    kind = labels.inferred_type
    if kind == "string" and labels.str.match(r"\d{4}-\d\d").all():
        kind = "date"  # ISO 8601, which sorts as text.
    dated = kind.startswith(("date", "time", "period"))
    if not (dated or pd.api.types.is_numeric_dtype(labels)):
        return None
    try:
        order = labels.argsort(kind="stable")
    except TypeError:  # Times with and without a zone.
        return None
    return (np.argsort(order), dated and labels.is_unique) if (np.diff(order) < 0).any() else None


def _by_position(keys: Any, size: int, name: str) -> np.ndarray:
    positions = np.asarray(keys)
    check_indices(positions, size, name)
    return positions.astype(np.intp, copy=False)


def _by_label(keys: Any, labels: Any, name: str) -> np.ndarray:
    import pandas as pd

    shape: tuple[int, ...]
    if not pd.api.types.is_list_like(keys) or (isinstance(keys, tuple) and labels.nlevels > 1):
        shape, wanted = (), pd.Index([keys])
    elif isinstance(keys, pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        shape, wanted = (len(keys),), pd.Index(keys)
    elif labels.nlevels > 1:
        shape, wanted = (len(keys),), pd.Index(list(keys))
    else:
        # As objects, so that a list of numbers and strings does not turn into strings alone.
        grid = np.asarray(keys, dtype=None if hasattr(keys, "dtype") else object)
        shape, wanted = grid.shape, pd.Index(grid.ravel()).infer_objects()

    single = ~labels.duplicated(keep=False)
    found = labels[single].get_indexer(wanted)
    if (found < 0).any():
        at = int(np.argmin(found))
        cause = "occurs more than once in" if wanted[at] in labels[~single] else "is not in"
        raise ValueError(
            f"`{name}` holds the label {describe(wanted, at)}, which {cause} the data."
        )
    return np.flatnonzero(single)[found].reshape(shape)
