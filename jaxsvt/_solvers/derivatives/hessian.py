"""The Riemannian Hessian of `mu‖X‖_* + ½‖A(X) - b‖²` on the matrices of one rank, and its inverse.

It acts on changes of `X` and not on those of its factors, for two reasons. Each term is then of
the size of `A*A`, however wide the spectrum. And the terms that cancel at the minimum are left out,
not computed: where the minimiser is not unique, the curvature is zero even in float32.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import (
    dagger,
    divide,
    eps,
    matmul,
    outside,
    real_product,
    sqrt,
    tmatmul,
)
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._base.small_reductions import total
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem
from jaxsvt._problems.linear import Linear
from jaxsvt._solvers.derivatives.krylov import shortest_solution
from jaxsvt._solvers.derivatives.tangent_space import Change, TangentSpace, Unknowns
from jaxsvt._solvers.engine.narrowing import narrowly
from jaxsvt._solvers.engine.offsets import OffsetModel

_LEAST_RATE = 1e-3  # The least sampling rate in the preconditioner, as a share of the mean.
# A curvature is taken for zero if rounding explains it: below so many eps of the penalty's own
# curvature, which counts as at least this share of the data's.
_ZERO_CURVATURE, _LEAST_PENALTY_SHARE = 100, 3e-3
_ERROR_PER_TOL = 30  # About the relative error of an answer, as a multiple of the solver's `tol`.
# The linear solve's relative residual: at most this fraction of the least curvature, and this
# multiple of the solver's `tol`.
_SHARE_LEFT, _TOLS_LEFT = 1e-2, 10
_LEAST_EPS, _EPS_POWER = 3, 0.55  # It stays between 3 eps and eps to the power 0.55.
_LEAST_WIDTH = 4  # A product of fewer columns takes no less time.


class Hessian(Tree):
    """All in the data's unit. `residual` is `b - A(X)` at the minimum."""

    space: TangentSpace
    problem: Problem
    model: OffsetModel
    residual: Array
    mu: Array
    mean: Array  # The mean eigenvalue of `A*A`.

    def __call__(self, d: Change) -> Change:
        """The projection of `A*A d`, plus the curvature of the norm and of the manifold."""
        (u, s, v), problem, mu = self.space, self.problem, self.mu
        seen = self.model.observe(problem, Product(matmul(u, d.core) + d.left, v), d.offsets)
        seen += problem.apply(Product(u, d.right))
        misfit, negative_gradient = problem.adjoint(seen), problem.adjoint(self.residual)
        along = misfit.dot(v)
        return Change(
            tmatmul(u, along) + mu * (d.core - dagger(d.core)) * self.space.inverse_sums,
            outside(along + divide(mu * d.left - negative_gradient.dot(d.right), s), u),
            outside(misfit.tdot(u) + divide(mu * d.right - negative_gradient.tdot(d.left), s), v),
            self.model.gradient(problem, d.offsets, -seen),
        )

    def preconditioner(self) -> Callable[[Change], Change]:
        """About its inverse, if missing entries are scattered; the rows may be uneven."""
        (u, s, v), mu, inverse_sums = self.space, self.mu, self.space.inverse_sums
        rows, cols = (rate[:, None] for rate in self.problem.sampling_rates())
        left, right = divide(s, rows * s + mu), divide(s, cols * s + mu)
        # The rate at which `u_i v_jᴴ` is sampled, plus that of `u_j v_iᴴ`.
        down, across = (total(real_product(w * a, a), axis=0) for w, a in ((rows, u), (cols, v)))
        rate = (down[:, None] * across + across[:, None] * down) / self.mean
        rate, within = jnp.maximum(rate, _LEAST_RATE * self.mean), jnp.sign(inverse_sums)
        # The norm has curvature only along the skew part of the core.
        hermitian, skew = within / rate, within / (rate + 4 * mu * inverse_sums)
        precondition_offsets = self.model.preconditioner(self.problem)

        def precondition(g: Change) -> Change:
            core = hermitian * (g.core + dagger(g.core)) + skew * (g.core - dagger(g.core))
            sides = outside(left * g.left, u), outside(right * g.right, v)
            return Change(core, *sides, precondition_offsets(g.offsets))

        return precondition

    @property
    def penalty_share(self) -> Array:
        """The penalty's fraction of the curvature along rotations of the leading singular vectors.

        Where missing entries hide such a rotation it is all that is left, so the preconditioned
        Hessian has eigenvalues this small.
        """
        return divide(self.mu, self.mean * self.space.s[0] + self.mu)

    def _zero_curvature(self, tol: Array) -> Array:
        """The preconditioned curvature below which a direction counts as one in the null space."""
        share = self.penalty_share
        rounding = _ZERO_CURVATURE * eps(tol.dtype) * jnp.maximum(share, _LEAST_PENALTY_SHARE)
        # At an inexact answer, such a direction shows about the square of the error. The cut-off
        # is capped at `tol` of the penalty's curvature, so that a weak but real one is kept.
        inexactness = jnp.minimum(jnp.square(_ERROR_PER_TOL * tol), tol * share)
        return jnp.maximum(rounding, inexactness)

    def _krylov_tol(self, gap: Array, tol: Array) -> Array:
        """Small enough to resolve the least curvature, which is `gap` times the penalty's share."""
        wanted = jnp.minimum(_SHARE_LEFT * gap * self.penalty_share, _TOLS_LEFT * tol)
        return jnp.clip(wanted, _LEAST_EPS * eps(tol.dtype), eps(tol.dtype) ** _EPS_POWER)

    def _invert_gauge(self, gradient: Array) -> Array:
        """The inverse of the curvature that `penalised.gauge_penalty` gives the gauge `K`.

        The Hermitian part of `K` violates `LᴴL = RᴴR`, which `mu` resists too. The skew part
        rotates both factors alike. Each has a diagonal curvature, with a factor `(s_i + s_j)²`.
        """
        inverse_sums = self.space.inverse_sums
        scaled = gradient * jnp.square(inverse_sums)
        imbalance = (scaled + dagger(scaled)) / (self.mean + 4 * self.mu * inverse_sums)
        return imbalance + (scaled - dagger(scaled)) / self.mean

    def change(self, gradient: Change, gap: Array, tol: Array) -> Change:
        """The pseudo-inverse of this Hessian, applied to a gradient."""
        accuracy = self._krylov_tol(gap, tol), self._zero_curvature(tol)
        return shortest_solution(self, gradient, self.preconditioner(), *accuracy)[0]

    def invert(self, gradient: Unknowns, gap: Array, tol: Array) -> Unknowns:
        """Solve the Newton system in the factors, by the least norm in the preconditioner's metric.

        That system has two blocks: this Hessian, for the change of `X`, and one for the gauge.
        `gap` is the relative spectral gap below the threshold, and `tol` is the solver's.
        """
        in_matrix, in_gauge = self.space.from_gradient(gradient)
        return self.space.to_factors(self.change(in_matrix, gap, tol), self._invert_gauge(in_gauge))

    def invert_in_factors(self, gradient: Unknowns, gap: Array, tol: Array) -> Unknowns:
        """`invert` for a `linear` problem, under its metric and without leaving the factors.

        The projections of the tangent space mix rows, whose scales can differ by more digits than
        there are. Here all that acts on a factor multiplies it from the right.
        """
        (u, s, v), problem, mu = self.space, self.problem, self.mu
        assert isinstance(problem, Linear)
        left, right = u * sqrt(s), v * sqrt(s)
        metric, negative_gradient = problem.metric(), problem.adjoint(self.residual)
        ridge = jnp.maximum(mu, eps(mu.dtype) * s[0] * jnp.square(metric.least_gain))
        blocks = metric.preconditioner((left, right), ridge)
        precondition_offsets = self.model.preconditioner(problem)

        def in_gauge(d: Unknowns) -> Array:
            return tmatmul(left, d[0]) - tmatmul(d[1], right)

        def moved(d: Unknowns, gauge: Array) -> Unknowns:
            return d[0] + matmul(left, gauge), d[1] - matmul(right, dagger(gauge)), d[2]

        def without_gauge(d: Unknowns) -> Unknowns:
            return moved(d, -in_gauge(d) * self.space.inverse_sums)

        def precondition(g: Unknowns) -> Unknowns:
            g = without_gauge(g)
            return without_gauge((*blocks(g[:2], (left, right)), precondition_offsets(g[2])))

        def product(d: Unknowns) -> Unknowns:
            both = Product(jnp.hstack([d[0], left]), jnp.hstack([right, d[1]]))
            seen = self.model.observe(problem, both, d[2])
            misfit = problem.adjoint(seen)
            return (
                misfit.dot(right) + mu * d[0] - negative_gradient.dot(d[1]),
                misfit.tdot(left) + mu * d[1] - negative_gradient.tdot(d[0]),
                self.model.gradient(problem, d[2], -seen),
            )

        accuracy = self._krylov_tol(gap, tol), self._zero_curvature(tol)
        change, _ = shortest_solution(product, without_gauge(gradient), precondition, *accuracy)
        return moved(change, self._invert_gauge(in_gauge(gradient)))

    def invert_narrowly(self, gradient: Unknowns, gap: Array, tol: Array) -> Unknowns:
        """The same, on a quarter or a half of the columns if the rank fits in them."""
        x, width = LowRank(*self.space), len(self.space.s)

        def invert(given: tuple[LowRank, Product, Any]) -> tuple[LowRank, Product, Any]:
            x, sides, offsets = given
            narrow = self.replace(space=TangentSpace(x.u, x.s, x.v))
            left, right, offsets = narrow.invert((*sides.factors(), offsets), gap, tol)
            return x, Product(left, right), offsets

        widths = [w for w in (width // 4, width // 2) if w >= _LEAST_WIDTH] + [width]
        given = x, Product(*gradient[:2]), gradient[2]
        _, sides, offsets = narrowly(invert, given, x.rank, widths)
        return jnp.where(x.s > 0, sides.left, 0), jnp.where(x.s > 0, sides.right, 0), offsets
