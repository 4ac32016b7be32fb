"""What a sweep needs of its arrays, in JAX and in NumPy.

A small table is fitted in NumPy, because compiling for its shape would take longer than the fit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.lapack import cholesky, invert_triangle
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.programs import jit

_CHUNK = 2**17  # Numbers in the matrices that are unpacked at one time.


class _Matrix(NamedTuple):
    matrix: np.ndarray

    def dot(self, block: np.ndarray) -> np.ndarray:
        return self.matrix @ block

    def tdot(self, block: np.ndarray) -> np.ndarray:
        return self.matrix.T @ block


class HostProblem(NamedTuple):
    """The operations of a `masked` problem, on NumPy arrays."""

    b: np.ndarray
    root: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.b.shape

    @property
    def dtype(self) -> np.dtype:
        return self.b.dtype

    def apply(self, x: Factored) -> np.ndarray:
        left, right = x.factors()
        return self.root * (left @ right.T)

    def adjoint(self, y: np.ndarray) -> _Matrix:
        return _Matrix(self.root * y)

    def line_sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values.sum(1), values.sum(0)


def namespace(array: Any) -> Any:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if isinstance(array, np.ndarray) else jnp


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Run `fn(problem, ...)` under `jit` with full-precision products, or on the host as it is."""
    jitted = jit(fn)

    @functools.wraps(fn)
    def run(problem: Any, *args: Any) -> Any:
        if isinstance(problem, HostProblem):
            return fn(problem, *args)
        with jax.default_matmul_precision("highest"):
            return jax.block_until_ready(jitted(problem, *args))

    return run


def invert(matrices: Any) -> Any:
    """The inverses of a stack of positive definite matrices, or NaN if rounding broke one."""
    if isinstance(matrices, np.ndarray):
        try:
            inverse = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return matrices * np.nan
        return (inverse + inverse.mT) / 2
    root = invert_triangle(cholesky(matrices), lower=True)
    return root.mT @ root


def over_lines(fn: Callable[..., tuple[Any, ...]], size: int, *arrays: Any) -> tuple[Any, ...]:
    """Apply `fn`, which unpacks a matrix of this size for each line, to a few lines at a time."""
    count = len(arrays[0])
    chunks = -(-count // max(1, _CHUNK // size**2))
    if isinstance(arrays[0], np.ndarray):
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
