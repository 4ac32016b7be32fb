"""Checks on input. They raise on concrete values and leave traced ones to `Status.BAD_INPUT`."""

import operator
import sys
from decimal import Decimal
from numbers import Complex
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsvt._base.arithmetic import eps, norm, real_dtype
from jaxsvt._base.programs import check_process, jit

_HAIR = 2 * eps(np.float32)
_KNOWN_VALUE = "to_concrete_value"


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None if it is traced or spread over several processes."""
    if isinstance(value, jax.core.Tracer):
        # Under a plain `grad` the value is known, but JAX promises no way to it. Without one, the
        # call runs as it does under `jit`.
        value = getattr(value, _KNOWN_VALUE, lambda: None)()
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        return None
    return np.asarray(value)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def uncovered(value: Any) -> tuple[Any, np.ndarray | None]:
    """The data of a masked array, and where they are visible. Anything else, and None."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.array(value)
    if not np.ma.isMaskedArray(value):
        return value, None
    return value.data, ~np.ma.getmaskarray(value) if np.ma.is_masked(value) else None


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Floats, if these are numbers and marks for gaps, as from a frame of nullable columns."""
    marks = {type(None), type(getattr(sys.modules.get("pandas"), "NA", None))}
    kinds = set(map(type, array.flat)) - marks
    if not all(issubclass(k, Complex | Decimal | np.bool_) for k in kinds):
        return array
    dtype = complex if any(issubclass(k, complex | np.complexfloating) for k in kinds) else float
    numbers = (np.nan if type(item) in marks else item for item in array.flat)
    return np.fromiter(numbers, dtype, array.size).reshape(array.shape)


def as_array(value: Any, name: str) -> Any:
    """A NumPy or JAX array of numbers, made without touching a device."""
    check_process()
    value, visible = uncovered(value)
    if visible is not None:
        raise ValueError(f"`{name}` is a masked array that hides values, but it can have no gaps.")
    if not isinstance(value, Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError as error:
            raise ValueError(f"`{name}` is not a rectangular array: {error}") from None
        if value.dtype == object and value.ndim:
            value = _from_objects(value)
        if not value.dtype.isnative:
            value = value.astype(value.dtype.newbyteorder("="))
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise ValueError(f"`{name}` must hold numbers, but its dtype is {value.dtype}.")
    return value


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The type to compute in: at least float32, and JAX's default for integers and booleans."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = float
    elif np.dtype(dtype).itemsize < 4:
        dtype = np.float32
    elif np.dtype(dtype).kind == "f" and np.dtype(dtype).itemsize > 8:
        dtype = np.float64
    elif np.dtype(dtype).itemsize > 16:
        dtype = np.complex128
    return jax.dtypes.canonicalize_dtype(dtype)


def as_inexact(value: Any, name: str) -> Any:
    """`as_array`, in a real or complex type to compute in."""
    value = as_array(value, name)
    with np.errstate(over="ignore"):  # What overflows is reported as not finite.
        return value.astype(working_dtype(value.dtype), copy=False)


def as_real(value: Any, name: str, dtype: DTypeLike | None = None) -> Any:
    """`as_array`, in a real type to compute in: that of the real part of `dtype`, if given."""
    value = as_array(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(f"`{name}` is complex, but it must be real.")
    with np.errstate(over="ignore"):  # What overflows is reported as not finite.
        return value.astype(real_dtype(dtype or working_dtype(value.dtype)), copy=False)


def require(good: Any, values: Any, message: str) -> None:
    """Raise with the first position at which `good` is false, if that can be known."""
    good = concrete(good)
    if good is None or good.all():
        return
    position = tuple(int(i) for i in np.unravel_index(np.argmin(good), good.shape))
    values = concrete(values)
    found = "fails" if values is None else f"is {np.broadcast_to(values, good.shape)[position]}"
    where = f" at position {position[0] if len(position) == 1 else position}" if position else ""
    raise ValueError(f"{message}, but it {found}{where}.")


@jit
def nan_unless(good: Array, value: Array) -> Array:
    """Mark bad input under a trace. Compiled, the unused NaN does not trip `jax.debug_nans`."""
    # A sum, unlike a selection, lets the NaN derivative of a failed solve reach a bad value too.
    return value + jnp.where(good, 0, np.nan).astype(value.dtype)


def forgiven(value: Any, beside: Any = 1.0) -> Any:
    """`value`, with zero wherever float32 rounding can explain that it is below zero.

    A schedule that falls to zero ends there. The rounding is that of one, or of the norm of the
    array that the value stands `beside`, if that is larger. The derivative is kept.
    """
    if (known := concrete(value)) is not None and not (known < 0).any():
        return value
    if known is None:
        return _forgiven(value, beside)
    # A known value is judged now, so that a bad one raises, even if its scale is traced.
    sizes = concrete(beside)
    size = 1.0 if sizes is None else float(np.linalg.norm(np.nan_to_num(sizes, posinf=0, neginf=0)))
    return value - np.where((known < 0) & (known >= -_HAIR * max(size, 1)), known, 0)


@jit
def _forgiven(value: Array, beside: Array) -> Array:
    size = norm(jnp.where(jnp.isfinite(beside), jnp.abs(beside), 0)).astype(value.dtype)
    hair = (value < 0) & (value >= -_HAIR * jnp.maximum(size, 1))
    return value - lax.stop_gradient(jnp.where(hair, value, 0))


def parameter(
    value: Any, name: str, dtype: DTypeLike, *, positive: bool = False, beside: Any = 1.0
) -> Array:
    """A finite scalar that is not negative. A traced one that breaks the rule becomes NaN."""
    value = as_real(value, name, dtype)
    if value.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but its shape is {value.shape}. For a batch, use `vmap`."
        )
    return _in_range(value, name, positive, beside)


def weights(value: Any, name: str, *, positive: bool = False) -> Array:
    """A `parameter` of any shape, in its own precision."""
    return _in_range(as_real(value, name), name, positive, 1.0)


def _in_range(value: Any, name: str, positive: bool, beside: Any) -> Array:
    value = value if positive else forgiven(value, beside)
    good = ((value > 0) if positive else (value >= 0)) & (value < np.inf)
    rule = "positive" if positive else "not negative"
    require(good, value, f"`{name}` must be finite and {rule}")
    return nan_unless(good, value) if isinstance(value, Array) else jnp.asarray(value)


def optional(value: Any, name: str, dtype: DTypeLike, **rules: Any) -> Array | None:
    """A `parameter` that may be left out."""
    return None if value is None else parameter(value, name, dtype, **rules)


def check_count(value: Any, name: str, least: int) -> int:
    """A Python integer, as shapes need."""
    try:
        value = operator.index(value)
    except TypeError:
        raise ValueError(f"`{name}` must be a concrete integer, but it is {value!r}.") from None
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {value}.")
    return value


def check_shape(shape: Any, name: str) -> tuple[int, int]:
    """The shape of a matrix that is not empty."""
    try:
        m, n = (operator.index(size) for size in shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must describe a 2-D matrix, but the shape is {shape}. "
            "For a batch of matrices, use `jax.vmap`."
        ) from None
    if min(m, n) < 1:
        raise ValueError(f"`{name}` must not be empty, but the shape is {(m, n)}.")
    return m, n


def check_indices(index: Any, size: int, name: str) -> None:
    """JAX would clamp an index that is out of range, and give a wrong answer silently."""
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"`{name}` must hold integers, but its dtype is {index.dtype}.")
    index = concrete(index)
    if index is not None and index.size and (index.min() < 0 or index.max() >= size):
        message = f"`{name}` is out of range: it must lie between 0 and {size - 1}"
        require((index >= 0) & (index < size), index, message)
