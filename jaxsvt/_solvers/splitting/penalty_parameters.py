"""The rule for the penalty parameters ρ of Newton's method.

Each group of entries that a proximal map couples has its own: one for each entry under a separable
term, and one for each matrix under a spectral one. A ρ rises while its constraint is slow to be
met, as in any method of multipliers. It falls where it would hide other terms, or the multiplier.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.tree import Tree
from jaxsvt._terms.base import ProximalTerm

_RISE = 10.0  # The factor on a ρ whose residual fell by less than
_PROGRESS = 4.0  # this factor in an update of the multipliers.
_RESOLVED = 1e-2  # The share of a multiplier that rounding `v = Lx + λ/ρ` may change.
_MARGIN = 30.0  # A ρ that is moved inside a limit goes this far inside.
# How far the ρ of an entry may be above the curvature of the other terms there, and below it.
_ABOVE, _BELOW = 1e3, 1e4
_BALANCED = 100.0  # Newton's steps are short if a matrix's ρ is over this many times ‖λ‖ / ‖y‖.


class Parameter(Tree):
    """Those of one leaf of one term's `y`."""

    rho: Array
    earned: Array  # The factor by which slow progress has raised it.
    residual: Array  # Lx - y, at the last update of the multipliers.
    firm: Array  # The ρ for a derivative, whose multipliers start from zero.

    @classmethod
    def start(cls, rho: Array) -> "Parameter":
        return cls(rho, jnp.ones_like(rho), jnp.full_like(rho, jnp.inf), rho)


class Sizes(NamedTuple):
    """What a step measured, as the root mean square of each group of entries."""

    residual: Any
    excess: Any  # The residual as a multiple of its tolerance.
    multiplier: Any
    argument: Any  # Lx + λ/ρ
    spread: Any  # Of Lx about its mean.
    compliance: Any  # See `Tolerances`.


def adapted(
    term: ProximalTerm, old: Parameter, sizes: Sizes, updates: Array, settled: Array
) -> tuple[Parameter, Array]:
    """The next parameter, and where the old one was too far off for its answer to be trusted.

    `updates` says whether the multipliers are updated, and `settled` whether `x` has come to rest.
    """
    rho, multiplier = old.rho, sizes.multiplier
    resolving = multiplier / jnp.maximum(sizes.argument, multiplier / rho)
    limit = jnp.where(multiplier > 0, _RESOLVED / eps(rho.dtype) * resolving, jnp.inf)
    violated = sizes.excess > 1
    slow = updates & violated & (sizes.residual > old.residual / _PROGRESS)
    new = jnp.where(slow, jnp.clip(limit, rho, _RISE * rho), rho)
    earned = old.earned * (new / rho)

    unsuited, firm = jnp.zeros(rho.shape, bool), rho
    if term.is_separable:
        curvature = jnp.where(sizes.compliance > 0, 1 / sizes.compliance / sizes.compliance, rho)
        high = rho > _ABOVE * earned * curvature
        low = (multiplier > 0) & (_BELOW * rho < jnp.minimum(curvature, limit))
        new = jnp.where(low, _MARGIN * jnp.minimum(curvature, limit) / _BELOW, new)
        new = jnp.where(high, curvature / _MARGIN, new)
        unsuited = high | low
        # Below the curvature of the other terms, slow progress is no sign of a hard constraint.
        earned = jnp.where(_MARGIN * rho < curvature, old.earned, earned)
        firm = jnp.maximum(rho, curvature)
    elif term.is_convex:
        balanced = earned * divide(multiplier, sizes.spread)
        hinders = ~settled & (balanced > 0) & (rho > _BALANCED * balanced)
        new = jnp.where(hinders, jnp.maximum(rho / _BALANCED, _RISE * balanced), new)

    # A term that is not convex needs the ρ that it has.
    blurs = ~violated & (rho > 3 * limit) & term.is_convex
    return Parameter(
        rho=jnp.where(blurs, limit / _MARGIN, new),
        earned=earned,
        residual=jnp.where(updates, sizes.residual, old.residual),
        firm=jnp.minimum(_RISE * firm, jnp.maximum(rho / _RISE, limit / _MARGIN)),
    ), unsuited | blurs


def field(parameters: Any, name: str) -> Any:
    """One field of each `Parameter` in a tree of them."""
    return jax.tree.map(lambda a: getattr(a, name), parameters, is_leaf=is_parameter)


def is_parameter(node: Any) -> bool:
    return isinstance(node, Parameter)
