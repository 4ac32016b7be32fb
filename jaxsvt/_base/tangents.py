"""Tools for writing derivative rules."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsvt._base.loops import alike
from jaxsvt._base.programs import F, broadcasting
from jaxsvt._base.small_reductions import every


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def moving(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves."""
    return {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if _moves(t)}


def jvp_in_some(fn: Callable[..., Any], primals: Any, slopes: dict[int, Array]) -> Any:
    """`jax.jvp` in the `moving` leaves. The rest stay constants, and cost no work."""
    leaves, structure = jax.tree.flatten(primals)

    def partial(some: dict[int, Array]) -> Any:
        merged = (some.get(i, leaf) for i, leaf in enumerate(leaves))
        return fn(*jax.tree.unflatten(structure, merged))

    return jax.jvp(partial, ({i: leaves[i] for i in slopes},), (slopes,))


def differentiate_as(smooth: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function the derivatives, of every order, of an equal but smoother one."""

    @broadcasting
    def rule(primals: Any, tangents: Any) -> Any:
        return jvp_in_some(smooth, primals, moving(tangents))

    def decorate(fast: F) -> F:
        wrapped = jax.custom_jvp(fast)
        wrapped.defjvp(rule, symbolic_zeros=True)
        return cast(F, wrapped)

    return decorate


_first = jax.custom_jvp(lambda value, _: value)
_first.defjvp(lambda primals, tangents: (_first(*primals), tangents[1]))


def known_as(value: Any, formula: Any) -> Any:
    """`value`, with the derivatives of a `formula` that equals it, and that need not be run."""
    return _first(*alike((value, formula)))


@jax.custom_jvp
def tied(tree: Any) -> Any:
    """`tree`, of which JAX takes every leaf to move if any does. It transposes no other solve."""
    if jax.__version_info__ < (0, 11):
        return lax.optimization_barrier(tree)
    # Later releases cannot transpose a barrier of which only some operands move.
    zero = 0 * sum(jnp.sum(a).real for a in jax.tree.leaves(tree))
    return jax.tree.map(lambda a: a + jnp.astype(zero, a.dtype), tree)


tied.defjvp(lambda primals, tangents: (tied(*primals), tied(*tangents)))


@jax.custom_jvp
def nan_derivative(tree: Any, failed: Array, inputs: Any) -> Any:
    """`tree`, but if `failed` the derivative in `inputs` of each of its arrays is NaN.

    A zero tangent or cotangent stays zero, so masking a failed member out of a loss protects the
    gradient of parameters that the batch shares.
    """
    return tree


def _nan_derivative_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (tree, failed, inputs), (slopes, _, moved) = primals, tangents
    sums = [jnp.sum(a) for a in moving(moved).values()]
    sums = [a.real + a.imag if jnp.iscomplexobj(a) else a for a in sums]

    def alarm(_: Any, a: Array) -> Array:
        return jnp.where(failed & ~every(a == 0), jnp.nan, jnp.zeros_like(a))

    def one(value: Array, slope: Any) -> Array:
        if isinstance(slope, SymbolicZero):
            slope = jnp.zeros_like(value)
        if not sums or not value.size:
            return slope
        total = functools.reduce(jnp.add, (a.astype(value.dtype) for a in sums))
        corner = (
            jnp.pad(total[(None,) * value.ndim], [(0, size - 1) for size in value.shape])
            if value.ndim
            else total
        )
        # A linear solve is the one place where JAX lets a tangent be compared with zero.
        return slope + lax.custom_linear_solve(lambda a: a, corner, alarm, alarm)

    return nan_derivative(tree, failed, inputs), jax.tree.map(one, tree, slopes)


nan_derivative.defjvp(_nan_derivative_jvp, symbolic_zeros=True)
