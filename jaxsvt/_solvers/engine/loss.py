"""A user's loss on the observations, and the least-squares problem that is like it near a point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, sqrt, typical_size
from jaxsvt._base.assumptions import is_convex, is_elementwise
from jaxsvt._base.checks import concrete
from jaxsvt._base.closure import Closure, close
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import Tree, all_finite
from jaxsvt._problems import Problem

LossFunction = Callable[[Array, Array], Array]


class Local(NamedTuple):
    """A loss near `seen = A(X)`, as a function of that. All are laid out like `b`."""

    seen: Array
    residual: Array  # Minus its slope, which for the square is `b - A(X)`. NaN if the loss is.
    curvature: Array

    def squares(self, problem: Problem, curvature: Array) -> tuple[Problem, Array]:
        """The least-squares problem with its slope and this curvature, and the residual there."""
        root = sqrt(curvature)
        residual = divide(self.residual, root)
        return problem.reweighed(root).with_b(root * self.seen + residual), residual


def _plain(a: Array, problem: Problem) -> Array:
    """An array like `b`, without its weights and in the layout of the user's values."""
    root = problem.as_given(problem.root_weights())
    a = divide(problem.as_given(a), root)
    # A gap repeats an observation, where the loss is sure to be defined.
    return jnp.where(root > 0, a, jax.lax.stop_gradient(a).ravel()[jnp.argmax(root)])


@functools.partial(jit, quick_up_to=SMALL_ONCE)
def _assumptions(loss: "Loss", problem: Problem) -> tuple[Array, Array]:
    target = _plain(problem.b, problem)
    size = typical_size(target)
    trial = (lambda p: loss.fn(jnp.stack([p, target]))), target, jnp.where(size > 0, size, 1)
    return is_elementwise(*trial), is_convex(*trial)


class Loss(Tree):
    """`Σ w · fn(prediction, target)`. `fn` sees its arrays in the layout of the user's values."""

    fn: Closure  # Of the two, stacked.

    @classmethod
    def of(cls, fn: LossFunction, problem: Problem) -> "Loss":
        if not callable(fn):
            raise ValueError(f"`loss` must be a function of (prediction, target), not {fn!r}.")
        if problem.is_complex:
            raise ValueError(
                "`loss` needs real data. For gross errors in complex data, use `rpca`."
            )
        shape = jax.eval_shape(lambda p: p.as_given(p.b), problem).shape

        def stacked(pair: Array) -> Any:
            value = fn(pair[0], pair[1])
            if isinstance(value, tuple | list | dict | None) or jnp.iscomplexobj(value):
                raise ValueError(f"`loss` must return one array of real numbers, not {value!r}.")
            if (found := jnp.shape(value)) != shape:
                raise ValueError(
                    f"`loss` must return one number for each prediction, of shape {shape}, but "
                    f"it returns shape {found}. Leave out any sum or mean."
                )
            return value

        closure = close(stacked, (2, *shape), problem.dtype)
        if concrete(~all_finite(closure)):
            raise ValueError("The arrays that `loss` closes over must be finite, in gaps too.")
        return cls(closure)

    def check(self, problem: Problem) -> Array:
        """Whether it seems elementwise and convex. If it is known not to be, this raises."""
        elementwise, convex = _assumptions(*jax.lax.stop_gradient((self, problem)))
        if concrete(~elementwise):
            raise ValueError(
                "`loss` must be elementwise, but one of its results depends on other predictions, "
                "as a softmax does. Use `minimize`, with the loss as a `terms.smooth`."
            )
        if concrete(~convex):
            raise ValueError(
                "`loss` must be convex, but its slope falls on a random test. For a stationary "
                "point, use `minimize` with `terms.fit(values, loss=loss)`."
            )
        return elementwise & convex

    def residual(self, seen: Array, problem: Problem) -> Array:
        root, target = problem.as_given(problem.root_weights()), _plain(problem.b, problem)
        # Reverse mode would add and subtract Huber's `delta`, and lose a small slope to rounding.
        along = (_plain(seen, problem),), (jnp.ones_like(root),)
        value, slope = jax.jvp(lambda p: self.fn(jnp.stack([p, target])), *along)
        slope = jnp.where(jnp.isfinite(value), slope, jnp.nan)
        return problem.laid_out(jnp.where(root > 0, -root * slope, 0))

    def near(self, seen: Array, problem: Problem) -> Local:
        along = (seen,), (-jnp.ones_like(seen),)
        residual, curvature = jax.jvp(lambda a: self.residual(a, problem), *along)
        return Local(seen, residual, jnp.maximum(curvature, 0))
