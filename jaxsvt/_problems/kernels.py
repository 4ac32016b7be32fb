"""The sparse kernels, on the packed segments of one device.

The product, its transpose and sampling are each linear in two arrays, and are each other's
transposes. Their twins in JAX are a gather and a segment sum. An index that is out of range, as
that of an empty slot is, adds nothing and reads zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from jaxsvt._base.kernel import Kernel
from jaxsvt._base.loops import alike
from jaxsvt._problems.packing import EMPTY, WIDTH, Segments

# Numbers that a twin gathers at once. On a CPU they should stay in a core's cache. An accelerator
# wants few, large operations, and this bounds their memory: 256 MB in float32.
_ON_A_CPU, _ELSEWHERE = 2**17, 2**26


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _add(total: Array, index: Array, terms: Array) -> Array:
    return total.at[index].add(terms, mode="drop", wrap_negative_indices=False)


def _in_turns(step: Callable[..., Any], first: Any, k: int, *arrays: Array) -> Any:
    """Scan `step(carry, *arrays)` over as many segments at a time as the platform likes."""
    count = len(arrays[0])

    def scanned(most: int, first: Any, *arrays: Array) -> Any:
        if (turns := -(-count * WIDTH * k // most)) <= 1:
            return step(first, *arrays)
        length = -(-count // turns)

        def split(a: Array) -> Array:
            more = [(0, turns * length - count)] + [(0, 0)] * (a.ndim - 1)
            padded = jnp.pad(a, more, constant_values=EMPTY if a.dtype.kind == "i" else 0)
            return padded.reshape(turns, length, *a.shape[1:])

        last, found = lax.scan(lambda c, own: step(c, *own), first, tuple(map(split, arrays)))
        return last, jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:count], found)

    cpu, default = (functools.partial(scanned, most) for most in (_ON_A_CPU, _ELSEWHERE))
    return lax.platform_dependent(*alike((first, *arrays)), cpu=cpu, default=default)


def _product(owner: Array, other: Array, values: Array, block: Array, size: int) -> list[Array]:
    def add(total: Array, owner: Array, other: Array, values: Array) -> tuple[Array, None]:
        return _add(total, owner, jnp.sum(values[..., None] * _take(block, other), 1)), None

    zeros = jnp.zeros_like(block, shape=(size, k := block.shape[1]))
    return [_in_turns(add, zeros, k, owner, other, values)[0]]


def _transposed(owner: Array, other: Array, values: Array, block: Array, size: int) -> list[Array]:
    def add(total: Array, owner: Array, other: Array, values: Array) -> tuple[Array, None]:
        return _add(total, other, values[..., None] * _take(block, owner)[:, None]), None

    zeros = jnp.zeros_like(block, shape=(size, k := block.shape[1]))
    return [_in_turns(add, zeros, k, owner, other, values)[0]]


def _sampled(owner: Array, other: Array, left: Array, right: Array) -> list[Array]:
    def dots(_: None, owner: Array, other: Array) -> tuple[None, Array]:
        return None, jnp.sum(_take(left, owner)[:, None] * _take(right, other), 2)

    return [_in_turns(dots, None, left.shape[1], owner, other)[1]]


def _product_shape(*shapes: tuple[int, ...], size: int) -> list[tuple[int, ...]]:
    return [(size, shapes[-1][1])]


MULTIPLY = Kernel("multiply", _product, _product_shape, shares=True)
TRANSPOSED = Kernel("multiply_transposed", _transposed, _product_shape, shares=True)
SAMPLE = Kernel("sample", _sampled, lambda _, other, *__: [other], shares=True)


def _bilinear(kernel: Kernel, *roles: str) -> None:
    """Give a kernel its derivatives. `roles` are those of its two factors and of its result.

    Each kernel is the gradient of `Σ values[i, j] left[i] · right[j]` in one of the three.
    """

    def jvp(primals: Any, tangents: Any, **keywords: Any) -> Any:
        (*side, a, b), (*_, da, db) = primals, tangents
        pairs = (pair for pair in ((da, b), (a, db)) if ad.Zero not in map(type, pair))
        terms = (kernel(*side, *pair, **keywords)[0] for pair in pairs)
        return kernel(*primals, **keywords), [functools.reduce(jnp.add, terms)]

    def transpose(cotangents: Any, *arguments: Any, batch_axes: int, **_: Any) -> list[Any]:
        side, given = arguments[:2], dict(zip(roles, (*arguments[2:], *cotangents), strict=True))
        place = 2 + ad.is_undefined_primal(arguments[3])
        role, wanted = roles[place - 2], arguments[place].aval
        found: list[Any] = [None] * len(arguments)
        if isinstance(cotangents[0], ad.Zero):
            return found
        if role == "values":
            (slope,) = SAMPLE(*side, given["left"], given["right"], batch_axes=batch_axes)
        else:
            product, block = (MULTIPLY, "right") if role == "left" else (TRANSPOSED, "left")
            sizes = dict(batch_axes=batch_axes, size=wanted.shape[-2])
            (slope,) = product(*side, given["values"], given[block], **sizes)
        shared = np.flatnonzero(np.not_equal(slope.shape, wanted.shape)).tolist()
        found[place] = slope.sum(shared, keepdims=True) if shared else slope
        return found

    ad.primitive_jvps[kernel.primitive], ad.primitive_transposes[kernel.primitive] = jvp, transpose


_bilinear(MULTIPLY, "values", "right", "left")
_bilinear(TRANSPOSED, "values", "left", "right")
_bilinear(SAMPLE, "left", "right", "values")


def _common(*arrays: Array) -> list[Array]:
    return [jnp.asarray(a, jnp.result_type(*arrays)) for a in arrays]


def multiply(side: Segments, values: Array, block: Array, size: int) -> Array:
    """The sparse matrix with these `values`, times a dense block: `(size, k)`."""
    return MULTIPLY(*side, *_common(values, block), size=size)[0]


def multiply_transposed(side: Segments, values: Array, block: Array, size: int) -> Array:
    return TRANSPOSED(*side, *_common(values, block), size=size)[0]


def sample(side: Segments, left: Array, right: Array) -> Array:
    """The entries of `left @ right.T` at the slots."""
    return SAMPLE(*side, *_common(left, right))[0]


def lay_out(source: Array, values: Array) -> Array:
    """One value for each entry, moved to its slot."""
    return _take(values, source)


def collect(source: Array, values: Array, size: int) -> Array:
    """The inverse of `lay_out`."""
    return _add(jnp.zeros_like(values, shape=size), source, values)


def pick(side: Segments, matrix: Array) -> Array:
    """The entries of a dense matrix at the slots."""
    return matrix.at[side.owner[:, None], side.other].get(mode="fill", fill_value=0)


def scatter(side: Segments, values: Array, size: tuple[int, int]) -> Array:
    """The adjoint of `pick`."""
    zeros = jnp.zeros_like(values, shape=size)
    return zeros.at[side.owner[:, None], side.other].add(values, mode="drop")
