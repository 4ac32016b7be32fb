"""Whether the working precision can hold what a spectral term does to an answer.

If it cannot, the optimality conditions hold to rounding error at points of other ranks too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, real_product
from jaxsvt._base.parts import all_parts, part_mean, part_rms
from jaxsvt._base.tree import zeros_like
from jaxsvt._terms.base import precision
from jaxsvt._terms.objective import Objective

# At each of these limits, a matrix completion is about 1% off, or its derivative about 3%.
_WEAKEST = 16  # The least pull of the penalties, in eps times the smooth terms' curvature times x.
_FINEST = 1000  # The least variation of a matrix about its mean, in eps times its size.


def is_resolved(objective: Objective, x: Any, multipliers: list[Any]) -> Array:
    """False if in some part the penalties, or the variation under a large mean, are lost."""
    terms, rounding = objective.proximal, eps(precision(x))
    spectral = [term.is_exact and not term.is_separable for term in terms]
    if not any(spectral):
        return jnp.array(True)
    leaves, structure = jax.tree.flatten(x)
    pulls = [jax.tree.leaves(pull) for pull in objective.adjoints(multipliers, x)]
    hessian, found = objective.hessian(x), []
    for k, leaf in enumerate(leaves):
        size = part_rms(leaf)
        direction = divide(leaf, size)
        alone = jax.tree.unflatten(
            structure, [*zeros_like(leaves[:k]), direction, *zeros_like(leaves[k + 1 :])]
        )
        curvature = part_mean(real_product(direction, jax.tree.leaves(hessian(alone))[k]))
        sizes = [part_rms(pull[k]) for pull in pulls]
        shrunk = jnp.zeros(size.shape, bool)
        for term, own, is_spectral, y in zip(terms, sizes, spectral, multipliers, strict=True):
            if is_spectral and term.is_convex:
                shrunk |= (own > 0) & jnp.greater(term.slope(y), 0)
        displacement = divide(functools.reduce(jnp.maximum, sizes), curvature)
        variation = jnp.maximum(part_rms(leaf - part_mean(leaf)), displacement)
        lost = (displacement < _WEAKEST * rounding * size) | (variation < _FINEST * rounding * size)
        found.append(~(shrunk & (curvature > 0) & lost))
    return all_parts(found)
