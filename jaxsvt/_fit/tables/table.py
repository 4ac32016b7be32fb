"""A user's table taken apart: its entries, its labels, and the way back to its container."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record


class Table(Record):
    """What `complete` remembers of its input. It shares no writable memory with that input.

    Attributes:
        observed: The known entries.
        dtype: The floating type of the filled array.
        wrap: Turns the filled `(m, n)` array into the input's container. It must pickle.
        labels: Those of the rows and of the columns, as in `labels.py`.
        across: The name of the columns' dimension, in a container that goes by such names.
        remarks: A sentence for each thing in the input that may not be read as it was meant.
    """

    observed: Observed
    dtype: np.dtype
    wrap: Callable[[np.ndarray], Any] = np.asarray
    labels: tuple[Any, Any] = (None, None)
    across: Any = None
    remarks: tuple[str, ...] = ()

    def fill(self, predictions: np.ndarray) -> Any:
        """The container with `predictions`, which this overwrites, in its gaps."""
        filled = narrow(predictions, self.dtype)
        filled[self.observed.rows, self.observed.cols] = self.observed.values
        return self.wrap(filled)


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
