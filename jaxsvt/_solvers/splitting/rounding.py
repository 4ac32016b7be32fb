"""How large the residuals of the optimality conditions may be, entry by entry.

Two kinds of rounding error enter a gradient. To round `x` moves it by the Hessian times that error,
and Newton's step in reply is as small as the rounding itself. The rounding of the last sums has no
such structure, and no step should reply to it. The second kind can be a million times smaller, and
an ill-conditioned direction shows only between the two.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.lapack import svd_eps
from jaxsvt._base.parts import part_rms, part_spread
from jaxsvt._base.tree import add, add_scaled, multiply, scale, subtract, zeros_like
from jaxsvt._solvers.splitting.lagrangian import Lagrangian
from jaxsvt._solvers.splitting.probes import jittered, response
from jaxsvt._terms.base import Map

_ROUNDING = 4  # The error of a decomposition or a short sum, in eps times the size of its input.
_PRIMAL = 0.3  # The share of `tol` for constraints. Their error grows where features cancel.


class Tolerances(NamedTuple):
    strength: Any  # The largest force on each entry of `x`.
    noise: Any  # The rounding error of the gradient that has no structure,
    rounding: Any  # and all of it.
    dual: Any  # For the gradient.
    primal: list[Any]  # For each `Lx - y`.
    compliance: list[Any]  # For each entry of `Lx`, the inverse root of the Hessian along it.

    def imbalance(self, gradient: Any) -> Any:
        """For each part of `x`, the size of its gradient as a multiple of the tolerance."""
        return jax.tree.map(lambda a, b: part_rms(divide(jnp.abs(a), b)), gradient, self.dual)


def tolerances(
    lagrangian: Lagrangian,
    x: Any,
    multipliers: list[Any],
    stiffness: Map,
    scaling: Any,
    tol: Array,
) -> Tolerances:
    """Those at `x`, from random probes. `scaling` equilibrates the `stiffness`."""
    objective, precision = lagrangian.objective, eps(tol.dtype)
    terms = objective.proximal
    v = lagrangian.arguments(x)
    extents = objective.pooled(v)
    pulls = multiply(lagrangian.rho, extents)
    # A user's excess is a difference, and so has the rounding error of `v`.
    pairs = zip(terms, objective.pooled(multipliers), pulls, strict=True)
    computed = [own if term.is_exact else whole for term, own, whole in pairs]
    # A decomposition spreads the error of each entry of `v` over all of them.
    spread = [zeros_like(a) if t.is_separable else a for t, a in zip(terms, pulls, strict=True)]
    weighted = objective.weighted_gradient(x)
    gradient = weighted(jnp.ones_like(tol))

    def errors(seed: Array) -> tuple[Any, Any]:
        # Under another weight, reverse mode takes the same residuals and rounds its sums anew.
        weight = jnp.sqrt(1.1 + seed.astype(tol.dtype))
        sums = subtract(scale(1 / weight, weighted(weight)), gradient)
        noise = add_scaled(sums, precision, lagrangian.pull(jittered(computed, v, seed), x))
        moved = add(stiffness(jittered(x, x, seed)), lagrangian.pull(jittered(spread, v, seed), x))
        return noise, moved

    noise, moved = response(errors, x)
    forces = objective.gradients(x) + objective.adjoints(multipliers, x)
    strength = jax.tree.map(lambda *a: functools.reduce(jnp.maximum, map(jnp.abs, a)), *forces)
    noise = add_scaled(noise, precision, strength)
    rounding = add_scaled(noise, precision, moved)

    def slack(x: Array, scaling: Array, noise: Array, moved: Array) -> Array:
        """How far an entry may be off, by its own size and by that of the entries it is tied to."""
        share = _PRIMAL * tol * divide(part_spread(x), part_rms(x)) + 2 * precision
        return share * jnp.abs(x) + scaling * (scaling * (share * moved + 2 * noise))

    def images(seed: Array) -> tuple[Any, Any]:
        return objective.images(jittered(slacks, x, seed)), objective.images(
            jittered(scaling, x, seed)
        )

    slacks = jax.tree.map(slack, x, scaling, noise, moved)
    primal, compliance = response(images, x)
    shares = [_PRIMAL * tol if term.is_separable else 0 for term in terms]
    primal = list(map(add_scaled, primal, shares, objective.pooled(lagrangian.shifts)))
    return Tolerances(
        strength=strength,
        noise=noise,
        rounding=rounding,
        dual=add_scaled(scale(tol, strength), _ROUNDING, rounding),
        primal=add_scaled(primal, _ROUNDING * svd_eps(tol.dtype), extents),
        compliance=compliance,
    )
