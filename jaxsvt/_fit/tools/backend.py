"""What a sweep needs of its arrays, in JAX and in NumPy, so that one text runs on both.

`Layout` decides which: NumPy wherever it finishes a fit before JAX would have compiled it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base import arithmetic, lapack
from jaxsvt._base.programs import jit
from jaxsvt._fit.tools import stacks

T = TypeVar("T")

# Numbers in the matrices that are unpacked at one time. NumPy pays more for each turn.
_CHUNK, _HOST_CHUNK = 2**17, 2**19


def _on_host(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Any) -> Any:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if _on_host(array) else jnp


def compiled(fn: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """Run `fn` under `jit` with full-precision products, if its first argument has JAX arrays."""
    jitted = jit(fn, **keywords)

    @functools.wraps(fn)
    def run(problem: Any, *args: Any) -> Any:
        if not isinstance(jax.tree.leaves(problem)[0], Array):
            with np.errstate(all="ignore"):
                return fn(problem, *args)
        with jax.default_matmul_precision("highest"):
            return jax.block_until_ready(jitted(problem, *args))

    return run


def while_loop(xp: Any, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if xp is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def repeat(xp: Any, count: Any, step: Callable[[T], T], state: T) -> T:
    return while_loop(xp, lambda c: c[0] < count, lambda c: (c[0] + 1, step(c[1])), (0, state))[1]


def divide(a: Any, b: Any) -> Any:
    """`a / b`, but zero where `b` is."""
    return np.where(b == 0, 0, a / b) if _on_host(b) else arithmetic.divide(a, b)


def product(lines: Any, small: Any) -> Any:
    """`lines @ small`. In NumPy the lines stay innermost in memory, as `stacks` likes them."""
    return (small.T @ lines.T).T if _on_host(lines) else lines @ small


def pseudorandom(rows: int, cols: int, like: Any) -> Any:
    """Fixed random numbers of variance one, of the kind and type of an array."""
    if _on_host(like):
        return (
            np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (cols, rows)).astype(like.dtype).T
        )
    return arithmetic.pseudorandom(rows, cols, like.dtype)


def cholesky(matrix: Any) -> tuple[Any, Any]:
    """The lower factor and its inverse, or NaN if the matrix is not positive definite."""
    if not _on_host(matrix):
        lower = lapack.cholesky(matrix)
        return lower, lapack.invert_triangle(lower, lower=True)
    try:
        root = np.linalg.cholesky(matrix)
        # Solved from the transpose, no row is exchanged and the zeros stay exact.
        return root, np.linalg.inv(root.T).T
    except np.linalg.LinAlgError:
        return matrix * np.nan, matrix * np.nan


def invert(matrices: Any) -> Any:
    """The inverses of a stack of positive definite matrices, or NaN if rounding broke one."""
    if _on_host(matrices):
        return stacks.invert(matrices)
    root = cholesky(matrices)[1]
    return root.mT @ root


def add_diagonal(matrices: Any, diagonals: Any) -> Any:
    """A stack with a row of `diagonals` added to each matrix. NumPy's is changed in place."""
    size = diagonals.shape[1]
    if not _on_host(matrices):
        return matrices + np.eye(size, dtype=diagonals.dtype) * diagonals[:, None]
    np.einsum("lii->li", matrices)[...] += diagonals
    return matrices


def times(matrices: Any, vectors: Any) -> Any:
    """Each matrix of a stack times its own row of `vectors`."""
    if _on_host(matrices):
        return stacks.times(matrices, vectors)
    return jnp.sum(matrices * vectors[:, None], axis=2)


def over_lines(fn: Callable[..., tuple[Any, ...]], size: int, *arrays: Any) -> tuple[Any, ...]:
    """Apply `fn`, which unpacks a matrix of this size for each line, to a few lines at a time."""
    count, on_host = len(arrays[0]), _on_host(arrays[0])
    chunks = -(-count // max(1, (_HOST_CHUNK if on_host else _CHUNK) // size**2))
    if on_host:
        parts = map(fn, *(np.array_split(a, chunks) for a in arrays))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))
    length = -(-count // chunks)

    # The last chunk overlaps the one before. `lax.map` would compile `fn` again for its remainder.
    def step(index: Array, out: Any) -> Any:
        start = index * length
        found = fn(*(lax.dynamic_slice_in_dim(a, start, length) for a in arrays))
        return tuple(
            lax.dynamic_update_slice_in_dim(o, f, start, 0) for o, f in zip(out, found, strict=True)
        )

    return lax.fori_loop(0, chunks, step, jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, *arrays)))
