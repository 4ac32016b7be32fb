"""A user's table taken apart: its entries, its labels, and the way back to its container."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsvt._fit.tables.columns import Column
from jaxsvt._fit.tables.cube import Cube
from jaxsvt._fit.tables.declared import Declared
from jaxsvt._fit.tables.labels import describe
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.timeline import Timeline


class Mixed(Record):
    """The columns of a table that holds more than numbers, by their positions among all.

    Attributes:
        frame: The `Frame` of those that are no numbers.
        columns: What each one is.
        codes: For each category, every row's level: -1 in a gap, and -2 if the fit has not seen it.
        unfilled: The columns that come back with gaps.
    """

    frame: Any
    columns: tuple[Column, ...]
    codes: dict[int, np.ndarray]
    unfilled: tuple[int, ...] = ()

    @property
    def numbers(self) -> np.ndarray:
        return np.flatnonzero([column.role == "numbers" for column in self.columns])

    def levels(self, position: int, codes: np.ndarray) -> np.ndarray:
        """As objects, with None for -1."""
        return np.fromiter([*self.columns[position].levels, None], object)[codes]

    def join(self, numbers: Any, codes: dict[int, np.ndarray]) -> Any:
        """The container, with these levels in the gaps of its categories."""
        gaps = {j: own == -1 for j, own in self.codes.items() if (own == -1).any()}
        fills = {j: self.levels(j, np.where(gaps[j], codes[j], -1)) for j in gaps}
        return self.frame.join(numbers, fills)


class Table(Record):
    """What `complete` remembers of its input. It shares no writable memory with that input.

    Attributes:
        observed: The known entries, of the columns that hold numbers.
        dtype: The floating type of the filled array.
        wrap: Turns the filled `(m, n)` array into the input's container. It must pickle.
        labels: Those of the rows and of the columns, as in `labels.py`.
        across: The name of the columns' dimension, in a container that goes by such names.
        remarks: A sentence for each thing in the input that may not be read as it was meant.
        mixed: The other columns, if there are any.
        timelines: When each row, and each column, was recorded.
        back: Turns the filled frame into the Series that it was made from.
        cube: The array of three or more axes that this is an unfolding of.
        declared: The values that the caller declared to be missing, in new rows too.
        coded: The entries that were recognised as codes for missing. `observed` lacks them.
    """

    observed: Observed
    dtype: np.dtype
    wrap: Callable[[np.ndarray], Any] = np.asarray
    labels: tuple[Any, Any] = (None, None)
    across: Any = None
    remarks: tuple[str, ...] = ()
    mixed: Mixed | None = None
    timelines: tuple[Timeline | None, Timeline | None] = (None, None)
    back: Callable[[Any], Any] | None = None
    cube: Cube | None = None
    declared: Declared | None = None
    coded: Observed | None = None

    @property
    def shown(self) -> tuple[Any, Any]:
        """The labels for messages."""
        return self.labels[0], self.cube or self.labels[1]

    @property
    def all_labels(self) -> Any:
        """Those of the columns, whatever they hold."""
        return self.mixed.frame.labels[1] if self.mixed else self.labels[1]

    @property
    def width(self) -> int:
        """The number of those."""
        return len(self.mixed.columns) if self.mixed else self.observed.shape[1]

    def among_numbers(self, cols: np.ndarray) -> np.ndarray:
        """From positions among all columns. One past the end stays so."""
        if self.mixed is None:
            return cols
        numbers = self.mixed.numbers
        if (others := ~np.isin(cols, [*numbers, self.width] if len(numbers) else [])).any():
            position = min(cols[others][0], self.width - 1)
            advice = " Ask `.probabilities` for it." * (position in self.mixed.codes)
            label = describe(self.all_labels, position)
            raise ValueError(f"Column {label} is not modelled as numbers.{advice}")
        return np.searchsorted(numbers, cols)

    def without_codes(self, index: np.ndarray) -> "Table":
        """With these entries missing, and kept as `coded`."""
        if not len(index):
            return self
        return self.replace(
            observed=self.observed.without(index), coded=self.observed.subset(index)
        )

    def suspects(self, outliers: np.ndarray) -> Observed:
        """The codes, and then these entries."""
        gross = self.observed.subset(outliers)
        return self.coded.joined(gross) if self.coded else gross

    def informs(self, axis: int) -> bool:
        """Whether more is known of a row (`axis` 0) or a column than its numbers."""
        timeline, alone = self.timelines[axis], self.observed.shape[1 - axis] == 1
        described = not axis and self.mixed and self.mixed.codes
        # The gaps of one series are empty rows, and those of a cube may be empty columns.
        return bool(
            described or not axis and alone or axis and self.cube or timeline and timeline.dated
        )

    def fill(self, predictions: np.ndarray, codes: dict[int, np.ndarray] | None = None) -> Any:
        """The container with `predictions`, which this overwrites, and `codes` in its gaps."""
        filled = narrow(predictions, self.dtype)
        filled[self.observed.rows, self.observed.cols] = self.observed.values
        whole = self.mixed.join(self.wrap(filled), codes or {}) if self.mixed else self.wrap(filled)
        return self.back(whole) if self.back else whole


def narrow(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Cast float64 values, keeping finite those that lie past the end of a short type."""
    if dtype == values.dtype:
        return values
    largest = float(jnp.finfo(dtype).max)
    return np.clip(values, -largest, largest, out=values).astype(dtype)


def floating_type(dtype: np.dtype, name: str) -> np.dtype:
    """The type that a filled array of these data has: their own, if it can hold a fraction."""
    if dtype.kind == "c":
        raise ValueError(
            f"`{name}` is complex ({dtype}), and only real data can be completed here. "
            "Put the real and imaginary parts side by side in one real table."
        )
    if dtype.kind in "biu" or (dtype.kind == "f" and dtype.itemsize >= 8):
        return np.dtype(np.float64)
    if jnp.issubdtype(dtype, jnp.floating):
        return dtype.newbyteorder("=") if dtype.kind == "f" else dtype
    raise ValueError(f"`{name}` must hold real numbers, but its dtype is {dtype}.")


def working_type(dtype: np.dtype) -> type:
    """The type that the model is given. It holds every value of `dtype` exactly."""
    return np.float64 if dtype == np.float64 else np.float32


def gather(array: np.ndarray, known: np.ndarray, dtype: np.dtype) -> Observed:
    """The entries of a dense `(m, n)` array where `known` is true."""
    rows, cols = np.nonzero(known)
    values = array[known].astype(working_type(dtype), copy=False)
    return Observed(rows, cols, values, (array.shape[0], array.shape[1]))
