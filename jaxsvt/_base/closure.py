"""A user's function as a pytree, so that it can be an argument of a compiled solver.

The function is traced once. The arrays that it closes over become the leaves, which derivatives
reach and which may change without a compilation. The rest is a static `Program`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsvt._base.loops import alike, on_mesh_of, varying
from jaxsvt._base.traced import Program
from jaxsvt._base.tree import Tree, static

T = TypeVar("T")


class Closure(Tree):
    """A function of one array."""

    constants: tuple[Array, ...]
    program: Program = static()

    def __call__(self, x: Array) -> Array:
        return self.program(self.constants, [x])[0]


def reattached(stored: T, fresh: Any) -> T:
    """A state from a pickle, with the functions that it lost taken from a `fresh` one."""

    def is_closure(node: Any) -> bool:
        return isinstance(node, Closure)

    known = {
        c.program.fingerprint.digest: c.program
        for c in jax.tree.leaves(fresh, is_closure)
        if is_closure(c)
    }

    def one(node: Any) -> Any:
        if not is_closure(node):
            return node
        return node.replace(program=known.get(node.program.fingerprint.digest, node.program))

    return jax.tree.map(one, stored, is_leaf=is_closure)


def close(
    fn: Callable[[Array], Any],
    shape: tuple[int, ...],
    dtype: np.dtype,
    argument: Any = None,
    if_complex: str = "`fn` returns complex numbers, but it must return real ones.",
    beside: Any = (),
) -> Closure:
    """Trace `fn` on arrays of this shape, with full-precision products and a result of `dtype`.

    `argument` is the dtype of its input, if that differs. `if_complex` is the error for a complex
    result where `dtype` is real. Inside `shard_map`, the input varies as `beside` does.
    """

    def checked(x: Array) -> Array:
        out = jax.numpy.asarray(fn(x))
        if jax.numpy.iscomplexobj(out) and dtype.kind != "c":
            raise ValueError(if_complex)
        return out.astype(dtype)

    if not callable(fn):
        raise ValueError(f"`fn` must be a function, but it is {type(fn).__name__}.")
    traced, _ = trace(checked, (jax.ShapeDtypeStruct(shape, argument or dtype),), beside)
    return Closure(tuple(map(jax.numpy.asarray, traced.consts)), Program(traced.jaxpr))


def trace(fn: Callable[..., Any], examples: tuple[Any, ...], beside: Any) -> tuple[Any, Any]:
    """The closed jaxpr, with full-precision products, and the shapes of its result."""
    if varying(beside):
        examples = alike(jax.tree.map(jax.numpy.zeros_like, examples), beside)
    with jax.default_matmul_precision("highest"), on_mesh_of(beside, tracing=True):
        # JAX remembers a function's trace, and would miss that a variable it reads has changed.
        return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
