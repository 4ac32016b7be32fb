"""Tools for writing derivative rules."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

F = TypeVar("F", bound=Callable[..., Any])


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def differentiate_as(smooth: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function the derivatives, of every order, of an equal but smoother one."""

    def rule(primals: Any, tangents: Any) -> Any:
        # Inputs that do not move stay constants, so that no work is spent on their zero tangents.
        leaves, structure = jax.tree.flatten(primals)
        slopes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if _moves(t)}

        def partial(moving: dict[int, Array]) -> Any:
            merged = (moving.get(i, leaf) for i, leaf in enumerate(leaves))
            return smooth(*jax.tree.unflatten(structure, merged))

        return jax.jvp(partial, ({i: leaves[i] for i in slopes},), (slopes,))

    def decorate(fast: F) -> F:
        wrapped = jax.custom_jvp(fast)
        wrapped.defjvp(rule, symbolic_zeros=True)
        return cast(F, wrapped)

    return decorate


@jax.custom_jvp
def nan_derivative(value: Array, failed: Array, inputs: Any) -> Array:
    """`value`, but if `failed` its derivative in `inputs` is NaN.

    A zero tangent or cotangent stays zero, so masking a failed member out of a loss protects the
    gradient of parameters that the batch shares.
    """
    return value


def _nan_derivative_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, failed, inputs), (slope, _, moved) = primals, tangents

    def alarm(_: Any, a: Array) -> Array:
        return jnp.where(failed & (a != 0), jnp.nan, jnp.zeros_like(a))

    if isinstance(slope, SymbolicZero):
        slope = jnp.zeros_like(value)
    if sums := [jnp.sum(a).astype(value.dtype) for a in jax.tree.leaves(moved) if _moves(a)]:
        # A linear solve is the one place where JAX lets a tangent be compared with zero.
        total = jnp.broadcast_to(functools.reduce(jnp.add, sums), value.shape)
        slope += lax.custom_linear_solve(lambda a: a, total, alarm, alarm)
    return nan_derivative(value, failed, inputs), slope


nan_derivative.defjvp(_nan_derivative_jvp, symbolic_zeros=True)
