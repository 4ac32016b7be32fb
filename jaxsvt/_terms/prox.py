"""A user's own term, given by its proximal map."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.parts import tree_rms
from jaxsvt._base.reductions import norms
from jaxsvt._base.tree import add_scaled, all_finite, scale, select, subtract
from jaxsvt._base.tree_closure import close_trees
from jaxsvt._terms.base import Map, ProximalTerm, Shapes, Term, function, naming, precision

_ROUNDING = 100  # What a user's map may be off by, in eps ‖v‖.
_SHARES = 1, 1e-2, 1e-4  # Trial sizes. Under a large mean, a denoiser acts on a far smaller scale.


class UserTerm(ProximalTerm):
    name = "prox"
    is_exact = False
    fn: Callable[[Any, Array], Any]

    def bind(self, y: Shapes) -> Self:
        closure, found = close_trees(self.fn, y, jax.ShapeDtypeStruct((), precision(y)))
        ours, theirs = (jax.tree.map(lambda a: a.shape, tree) for tree in (y, found))
        if ours != theirs:
            raise ValueError(f"`fn` is given shape {ours}, but it returns shape {theirs}.")
        return self.replace(fn=closure)

    def is_valid(self) -> Array:
        return jnp.array(True)  # It may close over infinite bounds. Its result is what is checked.

    def prox(self, v: Any, step: Array) -> Any:
        return jax.tree.map(lambda a, like: a.astype(like.dtype), self.fn(v, step), v)

    def linearized_excess(self, v: Any, steps: Any, denoises: Array) -> tuple[Any, Map]:
        """The identity, which bounds the Jacobian, stands in for one that is of no use."""
        try:
            excess, jacobian = super().linearized_excess(v, steps, denoises)
        except (ValueError, NotImplementedError):  # A value needs no derivative of `fn`.
            return self.excess(v, steps), lambda change: change

        def usable(change: Any) -> Any:
            image = jacobian(change)
            return select(~denoises & all_finite(image), image, change)

        return excess, usable

    def pooled(self, y: Any) -> Any:
        return tree_rms(y)

    def needs_unit_step(self, v: Any, step: Array) -> Array:
        def misses(share: Array) -> Array:
            # From halfway to `y`, a proximal map at half the step gives `y`. A denoiser does not.
            point = scale(share, v)
            y = self.prox(point, step)
            again = self.prox(add_scaled(point, 0.5, subtract(y, point)), step / 2)
            miss, size = norms([subtract(again, y), (point, y)])
            return miss > _ROUNDING * eps(step.dtype) * size

        return lax.map(misses, jnp.array(_SHARES, step.dtype)).any()


@naming("`terms.prox`")
def prox(fn: Callable[[Any, Array], Any], *, of: Map | None = None) -> Term:
    """Your own term `g`, by its proximal map `fn(y, step) = argmin_z step g(z) + ½‖z - y‖²`.

    A projection ignores `step`. A function that is no proximal map, such as a denoiser, is always
    called with `step = 1`, and the answer is the fixed point of plug-and-play ADMM at that step.
    The value of `g` is not known, so `.objective` leaves it out.

    Args:
        fn: Takes `y` and a scalar step, and returns an array like `y`.
        of: A linear function of the unknown.

    Returns:
        A term for `minimize`.

    Examples:
        >>> import optax
        >>> from jaxsvt import minimize, terms
        >>> simplex = terms.prox(lambda y, step: optax.projections.projection_simplex(y))
        >>> minimize(terms.fit([1.0, 0.5]), simplex).x.round(3).tolist()
        [0.75, 0.25]
    """
    if fn is None:
        raise ValueError("`fn` must be a function, but it is None.")
    return UserTerm(function(of, "of"), function(fn, "fn"))
