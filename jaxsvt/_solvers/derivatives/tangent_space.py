"""Two sets of coordinates for a change of a matrix `X = U S Vᴴ` that keeps its rank.

Implicit derivatives are stated in the factors `X = L Rᴴ`, which are smooth where singular values
tie. They are solved for in the tangent space, where the equations are well scaled.
"""

from typing import NamedTuple

from jax import Array

from jaxsvt._base.arithmetic import dagger, divide, matmul, sqrt, tmatmul
from jaxsvt._base.lowrank import LowRank
from jaxsvt._solvers.engine.offsets import Offsets

# The factors and the offsets; or a change of them, or a gradient in them.
Unknowns = tuple[Array, Array, Offsets | None]


class Change(NamedTuple):
    """`U core Vᴴ + left Vᴴ + U rightᴴ`, with `left` at right angles to `U` and `right` to `V`."""

    core: Array
    left: Array
    right: Array
    offsets: Offsets | None = None


class TangentSpace(NamedTuple):
    """Converts between a `Change` and a change of the balanced factors `(U √s, V √s)`.

    The factors have k² more coordinates: they can move by `(L K, -R Kᴴ)`, which leaves `X` as it
    is. The k x k matrix `K` is their gauge.
    """

    u: Array  # Zero past the rank, as are the others.
    s: Array
    v: Array

    @classmethod
    def at(cls, x: LowRank, unit: Array) -> "TangentSpace":
        keep = (x.s > 0).astype(x.s.dtype)
        return cls(x.u * keep, x.s / unit, x.v * keep)

    @property
    def inverse_sums(self) -> Array:
        """`1 / (s_i + s_j)` within the rank, and zero past it."""
        keep = self.s > 0
        return divide((keep & keep[:, None]).astype(self.s.dtype), self.s + self.s[:, None])

    def to_factors(self, d: Change, gauge: Array) -> Unknowns:
        """The least change of the factors that gives `d`, plus a move of their gauge."""
        root, core = sqrt(self.s), d.core * self.inverse_sums
        a = core * root + root[:, None] * gauge
        c = dagger(core) * root - root[:, None] * dagger(gauge)
        left, right = divide(d.left, root), divide(d.right, root)
        return matmul(self.u, a) + left, matmul(self.v, c) + right, d.offsets

    def from_gradient(self, gradient: Unknowns) -> tuple[Change, Array]:
        """The adjoint of `to_factors`."""
        root, (left, right, offsets) = sqrt(self.s), gradient
        a, c = tmatmul(self.u, left), tmatmul(self.v, right)
        core = (a * root + dagger(c * root)) * self.inverse_sums
        left, right = left - matmul(self.u, a), right - matmul(self.v, c)
        gauge = root[:, None] * a - dagger(root[:, None] * c)
        return Change(core, divide(left, root), divide(right, root), offsets), gauge
