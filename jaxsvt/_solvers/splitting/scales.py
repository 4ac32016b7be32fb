"""The sizes of a model, measured once, which free the method from the data's units."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.loops import alike
from jaxsvt._base.reductions import in_rows, norms, stacked
from jaxsvt._base.tree import Tree, add_scaled, inner, random_probes, scale, zeros_like
from jaxsvt._terms.base import precision
from jaxsvt._terms.objective import Objective, summed

_DECADES = 30  # The unknown's norm is sought within this many, on either side of one.
_BISECTIONS = 8  # Enough to find it within a factor of two.


class ModelScales(Tree):
    length: Array  # A guess at ‖x‖.
    force: Array  # The strongest penalty's slope in `x`, or without one the first gradient's norm.
    curvature: Array  # The geometric mean of that and the gradient's norm, over `length`.
    # For each proximal term:
    gain: Array  # a typical nonzero singular value of its map L,
    reach: Array  # ‖Lx‖ / ‖x‖ for a random x,
    unit_step: Array  # and whether its step size has to be one.

    @property
    def inverse_unit(self) -> Array:
        """Brings `√ρ y` and `λ / √ρ` near one, so that their squares stay in range."""
        return 1 / (self.length * jnp.sqrt(self.curvature))

    @property
    def force_unit(self) -> Array:
        """Of about the size of a gradient or a multiplier, and never zero."""
        return self.length * self.curvature

    def rho(self, curvature: Array | float) -> Array:
        """For each proximal term, the ρ that adds this curvature to the update of `x`."""
        return curvature / self.gain / self.gain


def _descent(objective: Objective, x: Any, gradient: Any, slope: Array) -> Array:
    """About how far the smooth terms fall along their gradient: twice as far as its slope halves.

    It is zero if they have no slope, or fall for ever.
    """
    if not objective.smooth:
        return jnp.zeros_like(slope)
    down = scale(-divide(1, slope), gradient)

    def bisect(exponent: Array, width: Array) -> tuple[Array, None]:
        there = add_scaled(x, 10**exponent, down)
        steep = inner(summed(objective.gradients(there), x), down) < -slope / 2
        return exponent + jnp.where(steep & objective.admits(there), width, -width), None

    widths = jnp.asarray([_DECADES / 2 ** (k + 1) for k in range(_BISECTIONS)], slope.dtype)
    exponent, _ = lax.scan(bisect, alike(jnp.zeros_like(slope), x), widths)
    return jnp.where(jnp.abs(exponent) < _DECADES - 1, 2 * 10**exponent, 0)


def measure(objective: Objective, x: Any) -> ModelScales:
    """The scales as seen from a first point `x`."""
    dtype, terms = precision(x), objective.proximal
    gradient, probes = summed(objective.gradients(x), x), objective.images(random_probes(x))
    nearest = [term.nearest(zeros_like(y)) for term, y in zip(terms, probes, strict=True)]
    size, slope, *each = norms([x, gradient, *probes, *objective.adjoints(probes, x), *nearest])
    there, back, offsets = in_rows(each, 3, dtype)
    gain = jnp.where(there > 0, divide(back, there), 1)
    reach = jnp.maximum(there, gain) / objective.storage**0.5  # A single sum may cancel by chance.

    length = jnp.maximum(size, _descent(objective, x, gradient, slope))
    length = jnp.max(offsets / reach, initial=length)
    length = jnp.where(length == 0, 1, length)

    slopes = stacked((term.slope(y) for term, y in zip(terms, probes, strict=True)), dtype)
    penalty = jnp.max(gain * slopes, initial=0)
    force = jnp.where(penalty > 0, penalty, slope)
    typical = jnp.sqrt(force) * jnp.sqrt(jnp.where(slope > 0, slope, force))
    curvature = jnp.where(typical == 0, 1, typical / length)

    points = map(scale, divide(length * reach, there), probes)
    trials = zip(terms, points, gain * gain / curvature, strict=True)
    unit_step = stacked((term.needs_unit_step(v, step) for term, v, step in trials), bool)
    return ModelScales(length, force, curvature, gain, reach, unit_step)
