"""General linear measurements."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, norm, pseudorandom, squared
from jaxsvt._base.checks import as_inexact, check_shape, concrete, nan_unless, require
from jaxsvt._base.closure import Closure, close
from jaxsvt._base.linear_maps import is_linear
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.operands import Dense
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import broadcasting, jit
from jaxsvt._base.tree import static
from jaxsvt._problems.base import Problem
from jaxsvt._problems.metric import Metric, fit_metric

_REAL_DATA = (
    "`fn` returns complex numbers, but `b` is real. Pass `b + 0j` to solve for a complex matrix, "
    "or let `fn` return the real numbers that were measured."
)


class Linear(Problem):
    fn: Closure
    _shape: tuple[int, int] = static()
    _metric: Metric | None = None  # Kept only during a solve.

    def __getstate__(self) -> Any:
        if not self.fn.program.is_storable:
            raise TypeError(
                "A `linear` problem holds a function, and does not pickle. Store `b`, and call "
                "`linear` again. Its solutions do pickle."
            )
        return super().__getstate__()

    def _stored_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_metric"}

    def __deepcopy__(self, memo: Any = None) -> "Linear":
        return self.replace()

    __copy__ = __deepcopy__

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def apply(self, x: Factored) -> Array:
        return self.lower(x.dense())

    def adjoint(self, y: Array) -> Dense:
        return Dense(self.lift(y))

    def apply_dense(self, matrix: Array) -> Array:
        return self.lower(matrix)

    def lift(self, y: Array) -> Array:
        zero, y = alike((jnp.zeros(self.shape, self.dtype), self._promoted(y)), self)
        # JAX transposes without conjugating.
        return jnp.conj(jax.vjp(self.fn, zero)[1](jnp.conj(y))[0])

    def lower(self, z: Array) -> Array:
        return self.fn(self._promoted(z))

    def _promoted(self, a: Array) -> Array:
        return a.astype(self.dtype) if self.is_complex else a

    def _count(self, per: int = 1) -> Array:
        """The observations, divided by `per`. A real one of a complex matrix counts as a half."""
        count = jnp.asarray(self.b.size / per, self.real_dtype)
        if not self.is_complex:
            return count
        image = self.fn(alike(pseudorandom(*self.shape, self.dtype), self))
        return jnp.where(image.imag.any(), count, count / 2)

    def root_weights(self) -> Array:
        return jnp.ones_like(self.b, self.real_dtype)

    @broadcasting
    def reweighed(self, factor: Array) -> "Linear":
        fn = close(lambda x: factor * self.fn(x), self.shape, self.dtype)
        return self.replace(b=factor * self.b, fn=fn, _metric=None)

    def metric(self) -> Metric:
        """The Kronecker product nearest to `A*A`. It has no derivative."""
        return _metric(lax.stop_gradient(self)) if self._metric is None else self._metric

    def _spectrum(self) -> tuple[Array, Array, Array]:
        def power(z: Array, _: None) -> tuple[Array, Array]:
            z = self.lift(self.fn(z))
            length = norm(z)
            return divide(z, length), length

        probe = pseudorandom(*self.shape, self.dtype)
        probe = alike(probe / norm(probe), self)
        _, lengths = lax.scan(power, probe, length=24)
        # The power method approaches ‖A‖² from below; the solvers' steps are safe up to twice it.
        mean = jnp.sum(squared(self.fn(probe)))
        return self._count(), lengths[-1], mean

    @broadcasting
    def sampling_rates(self) -> tuple[Array, Array]:
        _, _, mean = self._spectrum()
        return jnp.full(self.shape[0], mean), jnp.full(self.shape[1], mean)

    def fewest(self) -> Array:
        return self._count(per=max(self.shape))

    def align(self, values: Array, name: str) -> Array:
        if values.shape == self.b.shape != self.shape:
            # This places each number at its entry if `fn` picks entries, and is meaningless if not.
            ones = self.lift(jnp.ones_like(values))
            picks = jnp.all((ones == 0) | (ones == 1)) & (ones.sum() == values.size)
            if concrete(picks):
                return jnp.real(self.lift(values))
        if values.shape not in ((), self.shape):
            raise ValueError(
                f"`{name}` bounds the matrix A*(r), so it must be a scalar or have shape "
                f"{self.shape}, but its shape is {values.shape}."
            )
        return jnp.broadcast_to(values, self.shape)


@functools.partial(jit, quick_up_to=SMALL_ONCE)
def _metric(problem: Linear) -> Metric:
    return fit_metric(problem.lower, problem.lift, problem.b, problem.shape)


@jit
def _is_linear(problem: Linear) -> Array:
    return is_linear(problem.fn, alike(jnp.zeros(problem.shape, problem.dtype), problem))


def linear(fn: Callable[[Array], Array], b: ArrayLike, shape: tuple[int, int]) -> Problem:
    """Measurements `fn(X) ≈ b` by any linear JAX function. Its adjoint and norm are derived.

    Args:
        fn: Maps an `(m, n)` array to an array shaped like `b`. Derivatives reach the arrays
            that it closes over. It need be linear only over the reals, so it may take a
            conjugate or a real part.
        b: The measurements, of any shape. `X` is complex if `b` is. For a real `X` behind complex
            measurements, let `fn` start from `x.real`. For a complex `X` behind real ones, pass
            `b + 0j`.
        shape: `(m, n)`.

    Returns:
        A `Problem`, for any solver.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.linear(lambda x: x.sum(axis=0), jnp.ones(3), (2, 3)).shape
        (2, 3)
    """
    shape = check_shape(shape, "shape")
    data = as_inexact(b, "b")
    if not data.size:
        raise ValueError("Nothing is observed: `b` is empty.")
    require(abs(data) < jnp.inf, data, "`b` must be finite")
    closure = close(fn, shape, data.dtype, if_complex=_REAL_DATA)
    found = jax.eval_shape(closure, jax.ShapeDtypeStruct(shape, data.dtype)).shape
    if found != data.shape:
        raise ValueError(f"`fn` returns shape {found}, but `b` has shape {data.shape}.")
    problem = Linear(jnp.asarray(data), closure, shape)
    good = _is_linear(lax.stop_gradient(problem))
    if (known := concrete(good)) is not None and not known:
        raise ValueError(
            "`fn` is not linear, or not finite: fn(a X + Y) differs from a fn(X) + fn(Y) on a "
            "random test. Move any constant term into `b`."
        )
    return problem.with_b(nan_unless(good, problem.b))
