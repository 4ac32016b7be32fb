"""A user's function as a pytree."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxsvt._base.tree import Tree, static


class _Program:
    """A jaxpr that compares by content, so that a fresh closure does not compile again."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        digest = hashlib.sha256(str(jaxpr).encode())
        for value in _embedded(jaxpr):
            digest.update(value)
        self._key = digest.digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


def _embedded(jaxpr: Any) -> Iterator[bytes]:
    """The numbers inside a jaxpr, which its printed form abbreviates or leaves out."""
    for equation in jaxpr.eqns:
        for variable in equation.invars:
            if isinstance(variable, core.Literal):
                yield _bytes(variable.val)
        for value in jax.tree.leaves(equation.params):
            for constant in getattr(value, "consts", ()):
                yield _bytes(constant)
            if hasattr(value, "eqns"):
                yield from _embedded(value)


def _bytes(value: Any) -> bytes:
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


class Closure(Tree):
    """A function of one array. The arrays that it closes over are the leaves."""

    constants: tuple[Array, ...]
    program: _Program = static()

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0]


def close(
    fn: Callable[[Array], Any], shape: tuple[int, ...], dtype: np.dtype, argument: Any = None
) -> Closure:
    """Trace `fn` on arrays of this shape, with full-precision products and a result of `dtype`.

    `argument` is the dtype of its input, if that differs.
    """

    def checked(x: Array) -> Array:
        out = jax.numpy.asarray(fn(x))
        if jax.numpy.iscomplexobj(out):
            raise ValueError("`fn` returns complex numbers. Stack their real and imaginary parts.")
        return out.astype(dtype)

    if not callable(fn):
        raise ValueError(f"`fn` must be a function, but it is {type(fn).__name__}.")
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(checked)(jax.ShapeDtypeStruct(shape, argument or dtype))
    return Closure(tuple(map(jax.numpy.asarray, traced.consts)), _Program(traced.jaxpr))
