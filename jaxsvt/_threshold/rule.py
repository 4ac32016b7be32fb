"""The derivative of `U diag(fn(σ)) Vᴴ`, for any function of the singular values.

With `f = fn(σ)`, its Jacobian `J`, and `K = Uᴴ E V` for a change `E` of a tall matrix, it is

    U (a ∘ herm(K) + b ∘ skew(K) + diag(J Re diag(K))) Vᴴ + (EV - UK) diag(c) Vᴴ,
    a = (f_i - f_j) / (σ_i - σ_j),    b = (f_i + f_j) / (σ_i + σ_j),    c = f_i / σ_i.

Each quotient has a limit in terms of `J`, so ties and zeros do no harm.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import dagger, divide, eps, matmul, outside, tmatmul, unit_of
from jaxsvt._base.linear_maps import linear_as
from jaxsvt._base.loops import alike
from jaxsvt._base.programs import broadcasting
from jaxsvt._base.tangents import jvp_in_some, moving
from jaxsvt._base.tree import Tree
from jaxsvt._threshold.spectrum import Shrinkage, Spectrum, cross

Function = Callable[[Array], Array]  # A pytree too, whose leaves are its parameters.
Change = dict[int, Array]
Smooth = Callable[[Array, Any], Array]
_STEPS = 2000


def _quotients(
    sigma: Array, f: Array, jacobian: Array, noise: ArrayLike
) -> tuple[Array, Array, Array]:
    """`a`, `b` and `c`. `noise` is the rounding error of `f`, where it exceeds the usual."""
    precision, top, own = eps(sigma.dtype), sigma.max(), jnp.diagonal(jacobian)
    sums, mean = sigma[:, None] + sigma, (own[:, None] + own) / 2

    def quotient(rise: Array, run: Array, limit: Array, size: Array) -> Array:
        # A fixed width for ties would blur a kink between two close values. So the limit is taken
        # only where it cannot be told from the quotient, which is then mostly rounding error.
        rounding = 8 * (precision * (jnp.abs(f).max() + top * jnp.abs(limit)) + noise)
        near = jnp.abs(run) <= size / 16 + precision ** (1 / 3) * top
        tied = (run == 0) | near & (jnp.abs(rise - limit * run) <= rounding)
        return jnp.where(tied, limit, rise / jnp.where(tied, 1, run))

    across = mean - (jacobian + jacobian.T) / 2
    return (
        quotient(f[:, None] - f, sigma[:, None] - sigma, across, sums),
        quotient(f[:, None] + f, sums, mean, sums),
        quotient(f, sigma, own, sigma),
    )


def _beyond(y: Array, u: Array, v: Array, sigma: Array, f: Array, e: Array) -> tuple[Array, Array]:
    """How kept components turn towards those that were never computed.

    Each solves `σp - Yq = Ev` and `σq - Yᴴp = Eᴴu` at right angles to them all. Returns `pf`, `qf`.
    """
    inverse = divide(jnp.sign(f), sigma).astype(y.dtype)

    def down(q: Array) -> Array:
        return outside(matmul(y, q), u) * inverse

    def up(p: Array) -> Array:
        return outside(dagger(tmatmul(p, y)), v) * inverse

    p, q = outside(matmul(e, v), u) * inverse, outside(dagger(tmatmul(u, e)), v) * inverse
    ridge = 1 + 4 * eps(y.dtype)  # For a tie at the cut.
    unit = unit_of(rhs := q + up(p)).astype(y.dtype)
    q, _ = cg(
        lambda q: ridge * q - up(down(q)),
        rhs * (1 / unit.real).astype(y.dtype),
        tol=30 * eps(y.dtype),
        maxiter=_STEPS,
    )
    q *= unit
    return (p + down(q)) * f.astype(y.dtype), q * f.astype(y.dtype)


def _along(
    y: Array,
    known: Spectrum,
    f: Array,
    jacobian: Array,
    quotients: tuple[Array, Array, Array],
    e: Array,
    moved: ArrayLike,
) -> tuple[Array, Array]:
    """The changes of the result and of `σ`, if `y` changes by `e` and `moved` is added to `f`."""
    u, sigma, v = known.u, known.sigma, known.v
    a, b, c = (part.astype(y.dtype) for part in quotients)
    if u is None:
        k = matmul(dagger(known.mix), matmul(cross(y, e), v))
    else:
        if known.is_partial:  # Only the kept triplets are accurate.
            u, v = (side * (f > 0).astype(y.dtype) for side in (u, v))
        image = matmul(e, v)
        k = cross(u, image)
    stretch = jnp.diagonal(k).real
    values = (jacobian * stretch).sum(1) + moved
    core = ((a + b) * k + (a - b) * dagger(k)) / 2 + jnp.diag(values.astype(y.dtype))

    if u is None:
        inside = matmul(known.mix, matmul(core - k * c, dagger(v)))
        return matmul(y, inside) + matmul(e, matmul(v * c, dagger(v))), stretch
    if known.is_partial:
        left, right = _beyond(y, u, v, sigma, f, e)
        left, right = jnp.hstack([matmul(u, core) + left, u]), jnp.hstack([v, right])
        return matmul(left, dagger(right)), stretch
    left = matmul(u, core) if known.square else matmul(u, core - k * c) + image * c
    return matmul(left, dagger(v)), stretch


def _off_zero(sigma: Array, fn: Function) -> Array:
    """Where to take the slopes of a function, which like a root may have none at zero."""
    info = jnp.finfo(sigma.dtype)
    if isinstance(fn, Shrinkage):
        return jnp.maximum(sigma, info.tiny)
    return jnp.maximum(sigma, jnp.maximum(info.eps**2 * sigma.max(), info.tiny / info.eps))


def _noise(fn: Function, sigma: Array, f: Array, jacobian: Array) -> ArrayLike:
    """How far rounding puts `fn` off its tangent. One like `log(1 + σ)` loses digits inside."""
    if isinstance(fn, Shrinkage):
        return 0

    def miss(share: Array) -> Array:
        near = sigma * (1 + share)
        return jnp.abs(fn(near) - f - (jacobian * (near - sigma)).sum(1))

    shares = np.outer([1, -1], [0.31, 0.53, 0.79, 1]) * eps(sigma.dtype) ** 0.5
    misses = jax.vmap(jax.vmap(miss))(jnp.asarray(shares, sigma.dtype))
    # A kink lies on one side only.
    return jnp.nan_to_num(misses, posinf=0).max(1).min(0).max()


def _unless(failed: Array, fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A linear map that is NaN if it has `failed`, unless nothing moves, as in `nan_derivative`."""

    def guarded(change: Any) -> Any:
        # XLA would take many seconds to fold this sum over a constant cotangent.
        parts = jax.tree.leaves(lax.optimization_barrier(change))
        moves = sum(jnp.sum(jnp.abs(a)) for a in parts) != 0
        alarm = jnp.where(moves, jnp.nan, 0)
        return jax.tree.map(lambda a: jnp.where(failed, alarm.astype(a.dtype), a), fn(change))

    return guarded


class _Derivative(Tree):
    """The rule at one point. A change holds the tangents of those leaves of `(y, fn)` that move."""

    y: Array
    fn: Function
    known: Spectrum
    f: Array
    jacobian: Array
    quotients: tuple[Array, Array, Array]

    @classmethod
    def at(cls, y: Array, fn: Function, known: Spectrum) -> "_Derivative":
        """With all that does not depend on the change, so that a Krylov solve finds it ready."""
        sigma = known.sigma
        f, jacobian = fn(sigma), jax.jacfwd(fn)(_off_zero(sigma, fn))
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        quotients = _quotients(sigma, f, jacobian, _noise(fn, sigma, f, jacobian))
        return cls(y, fn, known, f, jacobian, quotients)

    def _moved(self, change: Change) -> Array:
        sigma = self.known.sigma
        _, moved = jvp_in_some(lambda _, fn: fn(_off_zero(sigma, fn)), (self.y, self.fn), change)
        return jnp.where((sigma == 0) & (self.fn(sigma) == 0), 0, moved)

    @broadcasting
    def forward(self, change: Change) -> Array:
        if 0 not in change:
            return self.known.rebuilt(self.y, self._moved(change))
        slopes = self.f, self.jacobian, self.quotients
        return _along(self.y, self.known, *slopes, change[0], self._moved(change))[0]

    @broadcasting
    def backward(self, like: Change, x: Array) -> Change:
        """The rule is its own adjoint, once the Jacobian is transposed."""
        slopes = self.f, self.jacobian.T, self.quotients
        pulled, stretch = _along(self.y, self.known, *slopes, jnp.conj(x), 0)
        (change,) = jax.linear_transpose(self._moved, like)(stretch)
        return change | ({0: jnp.conj(pulled)} if 0 in like else {})


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def spectral(smooth: Smooth, y: Array, fn: Function, known: Spectrum) -> Array:
    """`U diag(fn(σ)) Vᴴ` for a `y` that is not wide.

    The rule above gives first derivatives. Higher ones are those of `smooth(y, fn)`.
    """
    return known.rebuilt(y, fn(known.sigma))


@broadcasting
def _spectral_jvp(smooth: Smooth, primals: Any, tangents: Any) -> tuple[Array, Array]:
    y, fn, known = primals
    x, known = spectral(smooth, *primals), lax.stop_gradient(known)
    change = moving(tangents[:2])
    if not change:
        return x, jnp.zeros_like(x)
    bad, rule = jnp.isnan(known.sigma).any(), _Derivative.at(*lax.stop_gradient((y, fn)), known)
    change = alike(change, x)

    def harmless(a: Array) -> Array:
        return jnp.where(bad, jnp.ones_like(a), a) if jnp.issubdtype(a.dtype, jnp.inexact) else a

    def tangent(change: Change) -> Array:
        return jvp_in_some(lambda *a: smooth(*jax.tree.map(harmless, a)), (y, fn), change)[1]

    forward, backward = _unless(bad, rule.forward), _unless(bad, partial(rule.backward, change))
    return x, linear_as(tangent, forward, backward, change, x, (y, fn))


spectral.defjvp(_spectral_jvp, symbolic_zeros=True)
