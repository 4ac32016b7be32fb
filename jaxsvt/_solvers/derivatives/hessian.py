"""The Hessian of `mu‖X‖_* + ½‖A(X) - b‖²` along the matrices of one rank, and its inverse.

It is written in the changes of `X` and not in those of its factors, for two reasons. Each term is
then of the size of `A*A`, however wide the spectrum. And the terms that cancel at the minimum are
left out, not computed: a direction in which minimisers tie has no curvature even in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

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
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.krylov import shortest_solution
from jaxsvt._solvers.engine.offsets import OffsetModel, Offsets

# The factors and the offsets; or a gradient in them.
Unknowns = tuple[Array, Array, Offsets | None]


class Change(NamedTuple):
    """`U core Vᴴ + left Vᴴ + U rightᴴ`, with `left` at right angles to `U` and `right` to `V`."""

    core: Array
    left: Array
    right: Array
    offsets: Offsets | None = None


class Chart(NamedTuple):
    """Converts between a `Change` and a change of the balanced factors `(U √s, V √s)`.

    The factors can also move by `(L K, -R Kᴴ)`, which leaves `X` as it is. `K` is their gauge.
    """

    u: Array
    s: Array
    v: Array

    @classmethod
    def at(cls, x: LowRank, unit: Array) -> "Chart":
        keep = (x.s > 0).astype(x.s.dtype)
        return cls(x.u * keep, x.s / unit, x.v * keep)

    @property
    def pairs(self) -> Array:
        """`1 / (s_i + s_j)` within the rank, and zero past it."""
        keep = self.s > 0
        return divide((keep & keep[:, None]).astype(self.s.dtype), self.s + self.s[:, None])

    def to_factors(self, d: Change, gauge: Array) -> Unknowns:
        root, core = sqrt(self.s), d.core * self.pairs
        a = core * root + root[:, None] * gauge
        c = dagger(core) * root - root[:, None] * dagger(gauge)
        left, right = divide(d.left, root), divide(d.right, root)
        return matmul(self.u, a) + left, matmul(self.v, c) + right, d.offsets

    def from_gradient(self, gradient: Unknowns) -> tuple[Change, Array]:
        """The adjoint of `to_factors`."""
        root, (left, right, offsets) = sqrt(self.s), gradient
        a, c = tmatmul(self.u, left), tmatmul(self.v, right)
        core = (a * root + dagger(c * root)) * self.pairs
        left, right = left - matmul(self.u, a), right - matmul(self.v, c)
        gauge = root[:, None] * a - dagger(root[:, None] * c)
        return Change(core, divide(left, root), divide(right, root), offsets), gauge


class Hessian(Tree):
    """All in the data's unit. `residual` is `b - A(X)` at the minimum."""

    chart: Chart
    problem: Problem
    model: OffsetModel
    residual: Array
    mu: Array
    mean: Array  # That of `Scales`.

    def __call__(self, d: Change) -> Change:
        (u, s, v), problem, mu = self.chart, self.problem, self.mu
        seen = self.model.observe(problem, Product(matmul(u, d.core) + d.left, v), d.offsets)
        seen += problem.apply(Product(u, d.right))
        misfit, pull = problem.adjoint(seen), problem.adjoint(self.residual)
        along = misfit.dot(v)
        return Change(
            tmatmul(u, along) + mu * (d.core - dagger(d.core)) * self.chart.pairs,
            outside(along + divide(mu * d.left - pull.dot(d.right), s), u),
            outside(misfit.tdot(u) + divide(mu * d.right - pull.tdot(d.left), s), v),
            self.model.gradient(problem, d.offsets, -seen),
        )

    def preconditioner(self) -> Callable[[Change], Change]:
        """About its inverse, if the gaps are scattered; the rows may be as uneven as they like."""
        (u, s, v), mu, pairs = self.chart, self.mu, self.chart.pairs
        rows, cols = (side[:, None] for side in self.problem.coverage())
        left, right = divide(s, rows * s + mu), divide(s, cols * s + mu)
        down, across = (jnp.sum(real_product(w * a, a), axis=0) for w, a in ((rows, u), (cols, v)))
        cover = jnp.outer(down, across) / self.mean
        cover, within = jnp.maximum(cover + cover.T, 1e-3 * self.mean), jnp.sign(pairs)
        alike, opposite = within / cover, within / (cover + 4 * mu * pairs)
        even_out = self.model.preconditioner(self.problem)

        def precondition(g: Change) -> Change:
            core = alike * (g.core + dagger(g.core)) + opposite * (g.core - dagger(g.core))
            sides = outside(left * g.left, u), outside(right * g.right, v)
            return Change(core, *sides, even_out(g.offsets))

        return precondition

    def invert(self, gradient: Unknowns, margin: Array, tol: Array) -> Unknowns:
        """Its pseudo-inverse in the factors, with their gauge held as `stiffening` holds it.

        `margin` is the share by which the first dropped component misses the threshold, and `tol`
        is the solver's.
        """
        chart, precision = self.chart, eps(margin.dtype)
        rhs, gauge = chart.from_gradient(gradient)
        # Where the gaps hide a change of the largest component, this is all its curvature.
        weak = divide(self.mu, self.mean * chart.s[0] + self.mu)
        # A tie's curvature is of second order in the error of the answer, or of first at its edge.
        blur = jnp.minimum(jnp.square(30 * tol), tol * weak)
        flat = jnp.maximum(100 * precision * jnp.maximum(weak, 3e-3), blur)
        tol = jnp.clip(jnp.minimum(1e-2 * weak * margin, 10 * tol), 3 * precision, precision**0.55)
        change, _ = shortest_solution(self, rhs, self.preconditioner(), tol, flat)
        gauge *= chart.pairs
        tilt = (gauge + dagger(gauge)) / (self.mean + 4 * self.mu * chart.pairs)
        return chart.to_factors(change, (tilt + (gauge - dagger(gauge)) / self.mean) * chart.pairs)
