"""The two terms that hold data: `fit` and `equal`."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps, nearest_power_of_two, squared, unit_of
from jaxsvt._base.checks import as_array
from jaxsvt._base.loops import alike
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import random_probes
from jaxsvt._base.tree_closure import close_trees
from jaxsvt._problems.base import Dormant, dense_observations
from jaxsvt._terms.base import (
    Map,
    ProximalTerm,
    Shapes,
    SmoothTerm,
    Term,
    function,
    in_precision,
    naming,
    one_array,
    precision,
)

_PROBES = 16  # They estimate a row's length to within about a fifth.
_SHORT = 1.5  # So a row is lifted only if it is this many times shorter than the average.


class DataTerm(Term):
    b: Array  # √w values, and zero in the gaps.
    root: Array  # √w

    @property
    def example(self) -> Array | None:
        return self.b if self.b.ndim else None

    def bind(self, y: Shapes) -> Self:
        y = one_array(y)
        if self.b.shape not in ((), y.shape):
            given = "the unknown has" if self.of is None else "`of` returns"
            raise ValueError(f"`values` has shape {self.b.shape}, but {given} shape {y.shape}.")
        if jnp.iscomplexobj(self.b) and not jnp.iscomplexobj(y):
            raise ValueError(
                "`values` is complex, but what it is compared with is real. For a complex "
                "unknown, pass a complex `like`."
            )
        b, root = in_precision((self.b, self.root), precision(y))
        return self.replace(b=jnp.broadcast_to(b, y.shape), root=jnp.broadcast_to(root, y.shape))

    def is_valid(self) -> Array:
        return jnp.isfinite(self.b).all()

    @property
    def has_data(self) -> Array:
        return (self.root > 0).any()


class FitTerm(DataTerm, SmoothTerm):
    name = "fit"
    dormant: Dormant | None  # For the derivative in a weight of zero, which its root has not.
    loss: Callable[[Array, Array], Array] | None

    @property
    def is_quadratic(self) -> bool:
        return self.loss is None

    def bind(self, y: Shapes) -> Self:
        bound = super().bind(y).replace(dormant=in_precision(self.dormant, precision(y)))
        loss = self.loss
        if loss is None:
            return bound
        closure, found = close_trees(loss, y, jax.ShapeDtypeStruct(y.shape, bound.b.dtype))
        if getattr(found, "shape", None) != y.shape or jnp.iscomplexobj(found):
            raise ValueError(
                f"`loss` must return one real number for each prediction, of shape {y.shape}, "
                f"but it returns {found}. Leave out any sum or mean, or use `terms.smooth`."
            )
        return bound.replace(loss=closure)

    def admits(self, x: Any) -> Array:
        return jnp.array(True) if self.loss is None else super().admits(x)

    def value(self, y: Array) -> Array:
        if self.loss is None:
            squares = squared(self.root * y - self.b)
            if self.dormant is not None:
                squares += self.dormant[1] * squared(y - self.dormant[0])
            return jnp.sum(squares) / 2
        known, values, weights = self.root > 0, divide(self.b, self.root), jnp.square(self.root)
        # A gap repeats an observation, for which the loss is sure to be defined.
        stand_in = lax.stop_gradient(values).ravel()[jnp.argmax(known)]
        if self.dormant is not None:
            values, weights = values + self.dormant[0], weights + self.dormant[1]
            known |= jnp.isfinite(lax.stop_gradient(self.loss(y, values)))
        losses = self.loss(y, jnp.where(known, values, stand_in)).astype(self.root.dtype)
        return jnp.sum(jnp.where(known, weights * losses, 0))


@functools.partial(jit, static_argnames=("structure", "shapes"))
def _row_scales(of: Map, known: Array, structure: Any, shapes: tuple[Any, ...]) -> Array:
    """Factors that lift the short rows of a linear map to about the length of the others."""
    x = alike(jax.tree.unflatten(structure, map(jnp.zeros_like, shapes)), (of, known))
    images = lax.map(lambda seed: of(alike(random_probes(x, seed), x)), jnp.arange(_PROBES))
    squares = jnp.where(known, squared(images / unit_of(images)).sum(0), 0)
    mean = divide(squares.sum(), jnp.sum(known, dtype=squares.dtype))
    share = _SHORT * jnp.sqrt(divide(squares, mean))
    return jnp.where(share > eps(share.dtype), 1 / nearest_power_of_two(jnp.minimum(share, 1)), 1)


class EqualTerm(DataTerm, ProximalTerm):
    """Once it is bound, `root · of(x) = b`. Gaps are rows of zeros, which hold nothing back."""

    name = "equal"
    is_separable = True

    def bind(self, y: Shapes) -> Self:
        bound = super().bind(y)
        known = (bound.root > 0).astype(bound.root.dtype)
        return bound.replace(b=divide(bound.b, bound.root), root=known)

    def prepared(self, x: Shapes) -> Self:
        """With its map's rows on one scale, which leaves the constraint the same."""
        if self.of is None:
            return self
        shapes, structure = jax.tree.flatten(x)
        scales = _row_scales(*lax.stop_gradient((self.of, self.root > 0)), structure, tuple(shapes))
        return self.replace(b=scales * self.b, root=scales * self.root)

    def image(self, x: Any) -> Array:
        return self.root * super().image(x)

    def adjoint(self, y: Array, like: Any) -> Any:
        return super().adjoint(self.root * y, like)

    def prox(self, v: Array, step: Array) -> Array:
        return self.b.astype(v.dtype)

    def snap(self, x: Any, multiplier: Any) -> Any:
        return jnp.where(self.root > 0, self.b, x) if self.of is None else x


def _observed(values: Any, mask: Any) -> tuple[Array, Array, Dormant | None]:
    if mask is not None and not np.ndim(values):
        values = jnp.broadcast_to(as_array(values, "values"), np.shape(mask))
    if mask is not None and not np.ndim(mask):
        mask = jnp.broadcast_to(as_array(mask, "mask"), np.shape(values))
    return dense_observations(values, mask, needs_data=False)


@naming("`terms.fit`")
def fit(
    values: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    loss: Callable[[Array, Array], Array] | None = None,
    of: Map | None = None,
) -> Term:
    """`Σ w · loss(y, values)`, and by default `½ Σ w |y - values|²`.

    Args:
        values: Shaped like `y`, real or complex. What stands in a gap has no effect.
        mask: Booleans that are true where a value is known, or weights `w >= 0`. Without one,
            NaN in `values` means missing.
        loss: A differentiable `loss(prediction, target)` that returns a number for each entry,
            such as `optax.huber_loss`.
        of: A linear function of the unknown.

    Returns:
        A term for `minimize`.

    Examples:
        >>> from jaxsvt import minimize, terms
        >>> found = minimize(terms.fit([1.0, 2.0]), terms.fit([4.0, 5.0], [2.0, 0.0]))
        >>> found.x.round(3).tolist()
        [3.0, 2.0]
    """
    return FitTerm(function(of, "of"), *_observed(values, mask), function(loss, "loss"))


@naming("`terms.equal`")
def equal(values: ArrayLike, mask: ArrayLike | None = None, *, of: Map | None = None) -> Term:
    """The constraint `y = values`, wherever they are known.

    The arguments are those of `fit`. A scalar holds for every entry.

    Returns:
        A term for `minimize`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, terms
        >>> minimize(terms.fit([1.0, 2.0]), terms.equal(5.0, of=jnp.sum)).x.round(3).tolist()
        [2.0, 3.0]
    """
    return EqualTerm(function(of, "of"), *_observed(values, mask)[:2])
