"""The values that the caller declares to be missing, with `missing_values`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsvt._fit.tables.columns import EXACT, Cells
from jaxsvt._fit.tables.labels import locate
from jaxsvt._fit.tables.numerals import is_number
from jaxsvt._fit.tables.observed import Observed

# The values for each column, by its position among all columns. The key None is every column.
Declared = dict[int | None, tuple[Any, ...]]


def listed(given: Any) -> list[Any]:
    """An option that is None, one item or several, as a list."""
    given = given.item() if getattr(given, "ndim", None) == 0 else given
    if hasattr(given, "__iter__") and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def _values(given: Any) -> tuple[Any, ...]:
    # None, NaN and pandas' NA are missing already.
    values = [v for v in listed(given) if type(v).__name__ not in ("NoneType", "NAType")]
    for value in values:
        if not (is_number(value) or isinstance(value, str)):
            raise ValueError(f"`missing_values` must hold numbers or text, not {value!r}.")
    return tuple(value for value in values if value == value)


def read_declared(given: Any, labels: Any, size: int) -> Declared:
    """From a value, a list, or a dict by column, for `size` columns with these labels."""
    # A Series, such as `frame.min()`, names its columns as a dict does.
    if not (isinstance(given, Mapping) or hasattr(given, "items")):
        return {None: values} if (values := _values(given)) else {}
    return {
        int(position): _values(values)
        for key, values in given.items()
        for position in locate(key, labels, size, "missing_values").ravel()
    }


def without_declared(cells: Cells, declared: Declared, position: int) -> Cells:
    """The column at this position, with its declared values missing."""
    values = set(declared.get(position, declared.get(None, ())))
    return cells.without([value in values for value in cells.values]) if values else cells


def is_declared(
    data: Observed, declared: Declared, positions: np.ndarray | None = None
) -> np.ndarray:
    """Whether each entry is declared. `positions` are those of its columns among all, if some."""
    found = np.zeros(len(data.values), bool)
    cols = data.cols if positions is None else positions[data.cols]
    for values in set(declared.values()):
        numbers = np.array([value for value in values if is_number(value)], float)
        # A float32 column holds -999.9 only to its own precision.
        with np.errstate(over="ignore", invalid="ignore"):
            inexact = numbers[(numbers % 1 != 0) | (np.abs(numbers) > EXACT)].astype(np.float32)
            equal = np.isin(data.values, np.append(numbers.astype(data.values.dtype), inexact))
        columns = [position for position, own in declared.items() if own == values]
        found |= equal if None in declared else equal & np.isin(cols, np.array(columns))
    return found
