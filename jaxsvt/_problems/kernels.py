"""The sparse kernels, on the packed segments of one device."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import matmul
from jaxsvt._base.loops import alike
from jaxsvt._problems.packing import WIDTH, Segments

_CHUNK = 2**20  # Numbers in a kernel's temporary: small enough to stay in the last cache.
_GATHERED = 2**16  # The same, for one that is read again at once, from a core's own cache.
_FEW = 2**15  # Up to this many slots, compiling costs more than running.


def take(array: Array, index: Array) -> Array:
    """`array[index]`, for indices that packing has already checked."""
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(index.ndim, index.ndim + array.ndim - 1)),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    sizes = (1, *array.shape[1:])
    return lax.gather(array, index[..., None], numbers, sizes, mode="promise_in_bounds")


def _chunks(arrays: tuple[Array, ...], per_segment: int, most: int = _CHUNK) -> tuple[Array, ...]:
    segments = len(arrays[0])
    wanted = max(1, most // per_segment)
    size = next(d for d in range(min(wanted, segments), 0, -1) if segments % d == 0)
    return tuple(a.reshape(segments // size, size, *a.shape[1:]) for a in arrays)


def multiply(side: Segments, values: Array, block: Array, size: int) -> Array:
    """The sparse matrix with these `values`, times a dense block: `(size, k)`."""
    chex.assert_equal_shape([side.other, values])

    @jax.checkpoint
    def add(total: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        owner, other, value = chunk
        if side.other.size <= _FEW:
            partial = matmul(value[:, None], take(block, other))[:, 0]
        else:
            # Written out, the sum fuses with its gathers into one vectorised loop. That runs twice
            # as fast, and compiles several times as slowly.
            terms = (value[:, i, None] * take(block, other[:, i]) for i in range(WIDTH))
            partial = functools.reduce(jnp.add, terms)
        return total.at[owner].add(partial, indices_are_sorted=True, mode="promise_in_bounds"), None

    zeros = alike(jnp.zeros_like(block, shape=(size, block.shape[1])), values)
    return lax.scan(add, zeros, _chunks((*side, values), block.shape[1]))[0]


def sample(side: Segments, left: Array, right: Array) -> Array:
    """The entries of `left @ right.T` at the slots."""
    chex.assert_equal_shape_suffix([left, right], 1)

    @jax.checkpoint
    def one(chunk: tuple[Array, ...]) -> Array:
        owner, other = chunk
        return matmul(take(right, other), take(left, owner)[..., None])[..., 0]

    return lax.map(one, _chunks(side, WIDTH * left.shape[1], _GATHERED)).reshape(side.other.shape)


def permute(values: Array, slots: Array) -> Array:
    return take(values.ravel(), slots)


def lay_out(source: Array, values: Array) -> Array:
    """One value for each entry, moved to its slot."""
    return jnp.where(source >= 0, take(values, jnp.maximum(source, 0)), 0)


def collect(source: Array, values: Array, size: int) -> Array:
    """The inverse of `lay_out`."""
    return jax.ops.segment_sum(values.ravel(), source.ravel(), size)


def row_sums(side: Segments, values: Array, size: int) -> Array:
    return jax.ops.segment_sum(values.sum(1), side.owner, size, indices_are_sorted=True)


def pick(side: Segments, matrix: Array) -> Array:
    """The entries of a dense matrix at the slots."""
    return matrix[side.owner[:, None], side.other]


def scatter(side: Segments, values: Array, size: tuple[int, int]) -> Array:
    """The adjoint of `pick`."""
    return jnp.zeros_like(values, shape=size).at[side.owner[:, None], side.other].add(values)
