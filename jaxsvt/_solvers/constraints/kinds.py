"""The constraints of `svt`. Each says that a slack lies in a cone, and owns a dual variable `y`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import clipped, divide, norm, phase, typical_size
from jaxsvt._base.assumptions import is_convex
from jaxsvt._base.checks import as_real, concrete, forgiven, nan_unless, parameter, require
from jaxsvt._base.closure import Closure, close
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.memory import check_fits
from jaxsvt._base.operands import Dense, Operand
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import Tree, static
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.constraints.projections import project_orthant, project_second_order_cone
from jaxsvt._threshold import nuclear_norm
from jaxsvt._threshold.routes import threshold
from jaxsvt._threshold.spectrum import Threshold


class Constraint(Tree):
    """The base of the constraints. In their descriptions, `r = b - A(X)`."""

    _told_by_class = True

    def _bind(self, problem: Problem) -> "Constraint":
        """The same constraint, checked and laid out for this problem."""
        return self

    def _slack(self, x: Factored, residual: Array, problem: Problem) -> Any:
        """The direction in which `y` ascends."""
        return residual

    def _negative_gradient(self, y: Any, x: Factored, problem: Problem) -> Operand:
        """The gradient of `-⟨y, slack⟩` in `X`."""
        return problem.adjoint(y)

    def _project(self, y: Any, delta: Array, thresholding: str) -> Any:
        """Bring `y` back after a step of size `delta`."""
        return y

    def _cost(self, y: Any) -> ArrayLike:
        """What the dual objective pays for `y`, beyond `⟨y, slack⟩`."""
        return 0.0

    def _gain(self, y: Any, x: Factored, problem: Problem, scales: Scales) -> Array:
        """How many times faster than `r` the slack changes with `X`; zero if that is unknown."""
        return jnp.ones_like(scales.lipschitz)


class Equal(Constraint):
    """`A(X) = b`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> found = jaxsvt.svt(problem, tau=5.0, constraint=jaxsvt.Equal())
        >>> [round(float(s), 2) for s in found.x.s]
        [3.0, 1.0]
    """


class EqualElsewhere(Constraint):
    """`A(X) = b` where `signs` is zero. The other residuals have those signs, and pay a `price`.

    The sign of a complex residual turns with it, so that is read from `y`.
    """

    signs: Array
    price: Array

    def _project(self, y: Array, delta: Array, thresholding: str) -> Array:
        signs = phase(y) if jnp.iscomplexobj(y) else self.signs
        return jnp.where(self.signs == 0, y, self.price * signs)


class AtLeast(Constraint):
    """`A(X) >= b`, for real data.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> found = jaxsvt.svt(problem, tau=5.0, constraint=jaxsvt.AtLeast())
        >>> [round(float(s), 2) for s in found.x.s]
        [3.0, 1.0]
    """

    def _bind(self, problem: Problem) -> "AtLeast":
        if problem.is_complex:
            raise ValueError(
                "`AtLeast` needs real data: complex numbers have no order. `Box` bounds the "
                "modulus of each residual, and `Convex` any real function of the matrix."
            )
        return self

    def _project(self, y: Array, delta: Array, thresholding: str) -> Array:
        return project_orthant(y)


class Box(Constraint):
    """`|A*(r)| <= tolerance`: with no weights, each observed entry is met to its tolerance.

    For complex data the bound is on the modulus.

    Attributes:
        tolerance: A scalar, or one per observation, shaped like the problem's values.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> found = jaxsvt.svt(problem, tau=5.0, constraint=jaxsvt.Box(0.5))
        >>> [round(float(s), 2) for s in found.x.s]
        [2.5, 0.5]
    """

    tolerance: Any

    def _bind(self, problem: Problem) -> Constraint:
        given = jnp.asarray(as_real(self.tolerance, "tolerance", problem.dtype))
        bound = forgiven(problem.align(given, "tolerance"), problem.b)
        good = (bound >= 0) & (bound < jnp.inf)
        require(good.all(), bound.min(), "`tolerance` must be finite and not negative")
        return (Discs if problem.is_complex else Box)(nan_unless(good, bound))

    def _slack(self, x: Factored, residual: Array, problem: Problem) -> tuple[Array, Array]:
        lifted = problem.lift(residual)
        return lifted - self.tolerance, -lifted - self.tolerance

    def _negative_gradient(self, y: tuple[Array, Array], x: Factored, problem: Problem) -> Operand:
        return problem.adjoint(problem.lower(y[0] - y[1]))

    def _project(
        self, y: tuple[Array, Array], delta: Array, thresholding: str
    ) -> tuple[Array, Array]:
        return project_orthant(y[0]), project_orthant(y[1])

    def _gain(self, y: Any, x: Factored, problem: Problem, scales: Scales) -> Array:
        return jnp.sqrt(scales.lipschitz)


class Discs(Constraint):
    """A `Box` that is bound to complex data. A disc has no two sides to give a multiplier each."""

    tolerance: Array

    def _slack(self, x: Factored, residual: Array, problem: Problem) -> Array:
        return problem.lift(residual)

    def _negative_gradient(self, y: Array, x: Factored, problem: Problem) -> Operand:
        return problem.adjoint(problem.lower(y))

    def _project(self, y: Array, delta: Array, thresholding: str) -> Array:
        return y - clipped(y, delta * self.tolerance)

    def _cost(self, y: Array) -> Array:
        return jnp.sum(self.tolerance * jnp.abs(y))

    def _gain(self, y: Any, x: Factored, problem: Problem, scales: Scales) -> Array:
        return jnp.sqrt(scales.lipschitz)


class Ball(Constraint):
    """`‖r‖ <= radius`, for noisy data.

    Attributes:
        radius: In the data's units. For noise of deviation `σ`, about `σ √entries`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> found = jaxsvt.svt(problem, tau=5.0, constraint=jaxsvt.Ball(2.0))
        >>> [round(float(s), 2) for s in found.x.s]
        [1.27, 0.0]
    """

    radius: Any

    def _bind(self, problem: Problem) -> "Ball":
        return Ball(parameter(self.radius, "radius", problem.dtype, beside=problem.b))

    def _slack(self, x: Factored, residual: Array, problem: Problem) -> tuple[Array, Array]:
        return residual, -self.radius

    def _negative_gradient(self, y: tuple[Array, Array], x: Factored, problem: Problem) -> Operand:
        return problem.adjoint(y[0])

    def _project(
        self, y: tuple[Array, Array], delta: Array, thresholding: str
    ) -> tuple[Array, Array]:
        return project_second_order_cone(*y)


class SpectralBall(Constraint):
    """`‖A*(r)‖₂ <= radius`, the matrix Dantzig selector. Its dual variable is dense.

    Attributes:
        radius: In the data's units.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> found = jaxsvt.svt(problem, tau=5.0, constraint=jaxsvt.SpectralBall(2.0))
        >>> [round(float(s), 2) for s in found.x.s]
        [1.0, 0.0]
    """

    radius: Any

    def _bind(self, problem: Problem) -> "SpectralBall":
        _check_dense(problem, "SpectralBall")
        return SpectralBall(parameter(self.radius, "radius", problem.dtype, beside=problem.b))

    def _slack(self, x: Factored, residual: Array, problem: Problem) -> Array:
        return problem.adjoint(residual).dense()

    def _negative_gradient(self, y: Array, x: Factored, problem: Problem) -> Operand:
        return problem.adjoint(problem.apply_dense(y))

    def _project(self, y: Array, delta: Array, thresholding: str) -> Array:
        return threshold(y, Threshold(delta * self.radius, False, None), thresholding)

    def _cost(self, y: Array) -> Array:
        return self.radius * nuclear_norm(y)

    def _gain(self, y: Any, x: Factored, problem: Problem, scales: Scales) -> Array:
        return jnp.sqrt(scales.lipschitz)


class Convex(Constraint):
    """`fn(X) <= 0`, for a convex JAX function of the dense matrix, with a result of any shape.

    `fn` should be differentiable at the answer: write a maximum as an array of its pieces.
    Derivatives reach the arrays that it closes over. Its result is real, also for complex data.

    Attributes:
        fn: Takes the `(m, n)` matrix.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> found = jaxsvt.svt(problem, tau=5.0, constraint=jaxsvt.Convex(lambda x: 2 - x[0, 0]))
        >>> [round(float(s), 2) for s in found.x.s]
        [2.0, 0.0]
    """

    fn: Callable[[Array], ArrayLike] = static()

    def _bind(self, problem: Problem) -> "Curved":
        _check_dense(problem, "Convex")
        fn = close(self.fn, problem.shape, problem.real_dtype, argument=problem.dtype)
        convex = _is_convex(*lax.stop_gradient((fn, problem)))
        if concrete(~convex):
            raise ValueError("`fn` of `Convex` is not convex: its slope falls on a random test.")
        return Curved(fn, nan_unless(convex, jnp.zeros((), problem.real_dtype)))


@functools.partial(jit, quick_up_to=SMALL_ONCE)
def _is_convex(fn: Closure, problem: Problem) -> Array:
    size, like = typical_size(problem.b), alike(jnp.zeros(problem.shape, problem.dtype), problem)
    return is_convex(fn, like, jnp.where(size > 0, size, 1))


class Curved(Constraint):
    """A bound `Convex`."""

    fn: Closure
    verdict: Array  # NaN if `fn` was found not to be convex.

    def _slack(self, x: Factored, residual: Array, problem: Problem) -> Array:
        return self.fn(x.dense())

    def _negative_gradient(self, y: Array, x: Factored, problem: Problem) -> Dense:
        (gradient,) = jax.vjp(self.fn, x.dense())[1](y)
        # JAX gives NaN for a norm at its minimum, where zero is a subgradient.
        return Dense(jnp.where(jnp.isnan(gradient), 0, -jnp.conj(gradient)))

    def _project(self, y: Array, delta: Array, thresholding: str) -> Array:
        return project_orthant(y)

    def _gain(self, y: Array, x: Factored, problem: Problem, scales: Scales) -> Array:
        y = jnp.where((y > 0).any(), divide(y, jnp.max(y)), 1)
        slope = norm(self._negative_gradient(y, x, problem).matrix) / norm(y)
        return lax.stop_gradient(divide(slope, jnp.sqrt(scales.lipschitz)))


def _check_dense(problem: Problem, name: str) -> None:
    advice = f"`{name}` keeps several of that size; `Ball` and `Box` need none."
    check_fits((4, *problem.shape), problem.dtype.itemsize, advice)


def bind(constraint: Any, problem: Problem) -> tuple[Constraint, ...]:
    """A user's `constraint` argument as a flat tuple of bound constraints."""
    parts = jax.tree.leaves(constraint, lambda part: not isinstance(part, tuple | list))
    if constraint is None:
        parts = [Equal()]
    if not parts or not all(isinstance(part, Constraint) for part in parts):
        raise ValueError(
            "`constraint` must be Equal(), AtLeast(), Box(...), Ball(...), SpectralBall(...), "
            f"Convex(...) or a tuple of them, but it is {constraint!r}."
        )
    return tuple(part._bind(problem) for part in parts)
