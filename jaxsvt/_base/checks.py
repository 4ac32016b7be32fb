"""Checks on input. They raise on concrete values and leave traced ones to `Status.BAD_INPUT`."""

import math
import operator
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsvt._base.arithmetic import eps, norm

_HAIR = 2 * eps(np.float32)


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None if it is traced or spread over several processes."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        return None
    return np.asarray(value)


def as_array(value: Any, name: str) -> Any:
    """A NumPy or JAX array of numbers, made without touching a device."""
    if not isinstance(value, Array):
        traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except ValueError as error:
            raise ValueError(f"`{name}` is not a rectangular array: {error}") from None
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
    return jax.dtypes.canonicalize_dtype(dtype)


def as_real(value: Any, name: str, dtype: DTypeLike | None = None) -> Any:
    """`as_array`, in a real type to compute in."""
    value = as_array(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(f"`{name}` is complex, but completion supports real data only.")
    with np.errstate(over="ignore"):  # What overflows is reported as not finite.
        return value.astype(dtype or working_dtype(value.dtype), copy=False)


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


@jax.jit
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


@jax.jit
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
            f"`{name}` must describe a 2-D matrix, but the shape is {shape}."
        ) from None
    if min(m, n) < 1:
        raise ValueError(f"`{name}` must not be empty, but the shape is {(m, n)}.")
    return m, n


def _memory() -> float:
    """The bytes that this process may use: the least of RAM and any cap on it."""
    limits = [math.inf]
    if os.name == "posix":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        container = Path("/sys/fs/cgroup/memory.max")
        if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def check_fits(shape: tuple[int, ...], itemsize: int, advice: str) -> None:
    """Refuse an array that would take more than half of the memory."""
    size = math.prod(shape) * itemsize
    if size > 2**27 and size > (memory := _memory()) / 2:
        raise ValueError(
            f"An array of shape {' x '.join(f'{n:,}' for n in shape)} needs {size / 1e9:,.1f} GB, "
            f"more than half of the {memory / 1e9:,.1f} GB of memory. {advice}"
        )


def check_indices(index: Any, size: int, name: str) -> None:
    """JAX would clamp an index that is out of range, and give a wrong answer silently."""
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"`{name}` must hold integers, but its dtype is {index.dtype}.")
    index = concrete(index)
    if index is not None and index.size and (index.min() < 0 or index.max() >= size):
        message = f"`{name}` is out of range: it must lie between 0 and {size - 1}"
        require((index >= 0) & (index < size), index, message)
