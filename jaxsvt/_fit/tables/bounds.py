"""The range that predictions must keep to: one for the table, or one for each column."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsvt._base.memory import check_fits
from jaxsvt._fit.tables.labels import describe, locate
from jaxsvt._fit.tables.table import Table

# Each side is a number, or one for each column. An infinity is no bound.
Bounds = tuple[Any, Any]
_NONE = -np.inf, np.inf
_FEWEST = 10  # Known values of a column. Most of fewer could lie outside by chance.


def read_bounds(bounds: Any, labels: Any, size: int) -> Bounds:
    """`(low, high)` from a pair or a dict of pairs, for `size` columns with these labels."""
    if isinstance(bounds, Mapping):
        pairs = {key: _pair(pair, f"`bounds` for {key!r}") for key, pair in bounds.items()}
        sides: Any = [{key: pair[side] for key, pair in pairs.items()} for side in (0, 1)]
    else:
        sides = (None, None) if bounds is None else _pair(bounds, "`bounds`")
    low, high = (_side(side, none, labels, size) for side, none in zip(sides, _NONE, strict=True))
    good = np.array((low <= high) & (low < np.inf) & (high > -np.inf))
    if not good.all():
        at = good.argmin()
        where = f" for column {describe(labels, at)}" if good.ndim else ""
        pair = tuple(float(np.broadcast_to(side, good.shape).flat[at]) for side in (low, high))
        raise ValueError(f"`bounds` must have a number between low and high{where}: it is {pair}.")
    return low, high


def bounds_of(bounds: Any, table: Table) -> Bounds:
    """Those of a table's numbers. They are given among all of its columns."""
    low, high = read_bounds(bounds, table.all_labels, table.width)
    if table.mixed is None:
        return low, high
    if isinstance(bounds, Mapping):
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        for position in np.setdiff1d(bounded, table.mixed.numbers):
            label = describe(table.all_labels, position)
            raise ValueError(f"`bounds` names column {label}, which is not modelled as numbers.")
    low, high = (side[table.mixed.numbers] if np.ndim(side) else side for side in (low, high))
    return low, high


def bounds_concerns(bounds: Bounds, table: Table) -> list[str]:
    """Bounds that most known values of a column break were probably meant in other units."""
    if all(np.isinf(side).all() for side in bounds):
        return []
    data = table.observed
    low, high = (side[data.cols] if np.ndim(side) else side for side in bounds)
    cols, outside = np.unique(
        data.cols[(data.values < low) | (data.values > high)], return_counts=True
    )
    if not len(cols):
        return []
    used, counts = np.unique(data.cols, return_counts=True)
    counts = counts[np.searchsorted(used, cols)]
    broken = cols[(outside > counts / 2) & (counts >= _FEWEST)]
    names = ", ".join(describe(table.shown[1], col) for col in broken[:5])
    words = f"Most known values of column {names} lie outside `bounds`: check their units."
    return [words] if len(broken) else []


def clip(values: np.ndarray, bounds: Bounds, cols: Any) -> np.ndarray:
    """Clip in place, if it can. `cols` picks the columns that broadcast against the values."""
    values = np.require(values, np.float64, "W")
    # A column past the end is a new one, which keeps to the widest range.
    low, high = (
        np.append(side, widest(side))[cols] if np.ndim(side) else side
        for side, widest in zip(bounds, (np.min, np.max), strict=True)
    )
    return np.clip(values, low, high, out=values)


def _pair(pair: Any, name: str) -> tuple[Any, Any]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), but it is {pair!r}.") from None
    return low, high


def _side(side: Any, none: float, labels: Any, size: int) -> Any:
    # A Series, such as `frame.min()`, names its columns as a dict does.
    if isinstance(side, Mapping) or (hasattr(side, "items") and labels is not None):
        check_fits((size,), 16, "Give `bounds` as one pair for all columns.")
        found = np.full(size, none)
        for key, value in side.items():
            if np.ndim(value):
                raise ValueError(f"`bounds` for {key!r} must hold numbers, not {value!r}.")
            found[locate(key, labels, size, "bounds")] = _numbers(value, none)
        return found
    found = _numbers(side, none)
    if found.shape not in ((), (size,)):
        raise ValueError(
            f"Each side of `bounds` must be a number or one for each of the {size} columns, "
            f"but one has shape {found.shape}."
        )
    return found if found.ndim else float(found)


def _numbers(side: Any, none: float) -> np.ndarray:
    try:
        given = np.asarray(side, dtype=object)
        numbers = [none if value is None else float(value) for value in given.ravel()]
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must hold numbers or None, but it holds {side!r}.") from None
    return np.array(numbers).reshape(given.shape)
