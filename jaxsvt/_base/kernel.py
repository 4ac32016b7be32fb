"""A JAX primitive that is a C++ kernel where that can run, and its twin in pure JAX elsewhere.

The choice is made when a program is lowered: only then are its platform and its devices known, and
whether it is being exported.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsvt import _native
from jaxsvt._base.loops import alike
from jaxsvt._base.memory import is_on_a_mesh
from jaxsvt._base.programs import broadcasting, jit

Shapes = list[tuple[int, ...]]


def _can_call(ctx: Any) -> bool:
    """An export must not name a custom call, and the compiler cannot split one over devices."""
    module = ctx.module_context
    devices = getattr(module.axis_context, "num_devices", 1)  # It has none inside `shard_map`.
    real = ctx.avals_out[0].dtype in (jnp.float32, jnp.float64)
    local = devices == 1 and not module.lowering_parameters.for_export
    return real and local and _native.library() is not None


class Kernel:
    """Takes arrays and static keywords, and returns a list of arrays of the last one's type.

    Args:
        name: That of the custom call.
        twin: The same function in pure JAX, for one member of a batch.
        shapes: Those of the results, from those of the arguments and the keywords.
        shares: Whether the C++ takes one argument for all members of a batch.

    The primitive's arrays have so many `batch_axes` in front, of length one where they are shared.
    """

    def __init__(
        self, name: str, twin: Callable[..., Any], shapes: Callable[..., Shapes], shares: bool
    ) -> None:
        self.twin, self.shapes, self.shares = twin, shapes, shares
        self.primitive = primitive = Primitive(f"jaxsvt_{name}")
        primitive.multiple_results = True
        primitive.def_abstract_eval(self._types)
        primitive.def_impl(lambda *arrays, **keywords: _run(self, arrays, tuple(keywords.items())))
        batching.primitive_batchers[primitive] = self._batched
        mlir.register_lowering(primitive, mlir.lower_fun(self.in_jax))
        mlir.register_lowering(primitive, self._on_cpu, platform="cpu")

    def __call__(self, *arrays: Array, batch_axes: int = 0, **keywords: Any) -> list[Array]:
        # JAX's own operations know how to follow a mesh, and a size that is a symbol.
        plain = all(isinstance(size, int) for a in arrays for size in a.shape)
        plain &= not any(map(is_on_a_mesh, arrays))
        run = self.primitive.bind if plain else self.in_jax
        return list(run(*alike(arrays), batch_axes=batch_axes, **keywords))

    @broadcasting
    def in_jax(self, *arrays: Array, batch_axes: int = 0, **keywords: Any) -> list[Array]:
        if not batch_axes:
            return list(self.twin(*arrays, **keywords))
        shared = [a.shape[0] == 1 and any(b.shape[0] != 1 for b in arrays) for a in arrays]
        inner = functools.partial(self.in_jax, batch_axes=batch_axes - 1, **keywords)
        own = (a[0] if one else a for a, one in zip(arrays, shared, strict=True))
        return jax.vmap(inner, [None if one else 0 for one in shared])(*own)

    def _in_cpp(self, *arrays: Array, batch_axes: int, **keywords: Any) -> list[Array]:
        types = self._types(*map(jax.typeof, arrays), batch_axes=batch_axes, **keywords)
        size = math.prod(batch := types[0].shape[:batch_axes])

        def stack(a: Array) -> Array:
            own = a.shape[batch_axes:]
            if self.shares and math.prod(a.shape[:batch_axes]) == 1:
                return a.reshape(1, *own)
            return jnp.broadcast_to(a, batch + own).reshape(size, *own)

        stacks = [jax.ShapeDtypeStruct((size, *t.shape[batch_axes:]), t.dtype) for t in types]
        found = jax.ffi.ffi_call(self.primitive.name, stacks)(*map(stack, arrays))
        return [a.reshape(t.shape) for a, t in zip(found, types, strict=True)]

    def _on_cpu(self, ctx: Any, *values: Any, **keywords: Any) -> Any:
        route = self._in_cpp if _can_call(ctx) else self.in_jax
        return mlir.lower_fun(route)(ctx, *values, **keywords)

    def _types(self, *types: Any, batch_axes: int, **keywords: Any) -> list[Any]:
        batch = jnp.broadcast_shapes(*(t.shape[:batch_axes] for t in types))
        shapes = self.shapes(*(t.shape[batch_axes:] for t in types), **keywords)
        whole = types[-1].sharding.update(spec=jax.sharding.PartitionSpec())
        return [types[-1].update(shape=batch + s, weak_type=False, sharding=whole) for s in shapes]

    def _batched(self, arrays: Any, axes: Any, *, batch_axes: int, **keywords: Any) -> Any:
        pairs = zip(arrays, axes, strict=True)
        fronted = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        found = self(*fronted, batch_axes=batch_axes + 1, **keywords)
        return found, [0] * len(found)


@functools.partial(jit, static_argnums=(0, 2))
def _run(kernel: Kernel, arrays: tuple[Array, ...], keywords: tuple[Any, ...]) -> list[Array]:
    # Under `jax.disable_jit` this would otherwise call itself.
    run = kernel.in_jax if jax.config.values["jax_disable_jit"] else kernel.primitive.bind
    return run(*arrays, **dict(keywords))
