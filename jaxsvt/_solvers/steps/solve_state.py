"""The state that the two methods of `solve` share, and the scale of their errors."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsvt._base.arithmetic import real_dtype
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.tree import static
from jaxsvt._solvers.engine.capacity import Resizable
from jaxsvt._solvers.engine.offsets import OffsetModel, Offsets
from jaxsvt._solvers.steps.continuation import Penalised, least_penalty
from jaxsvt._threshold.subspace import Capacity
from jaxsvt._threshold.warm import Subspace


class Splitting(Resizable):
    """The variables of Douglas-Rachford splitting, for the data divided by their unit.

    It runs only at the last rank capacity. At the others its arrays are empty.
    """

    v: Array
    y: Array  # The thresholding of `v`.
    step_size: Array
    subspace: Subspace
    needs_svd: Array  # Whether the Gram matrix has become too inexact.
    iterations: Array  # So far. Until the first, `v` and `y` are zero.
    shape: tuple[int, int] = static()

    @classmethod
    def blank(cls, shape: tuple[int, int], dtype: DTypeLike, capacity: Capacity) -> Self:
        v, zero = (
            jnp.zeros(shape if capacity.last else (0, 0), dtype),
            jnp.zeros((), real_dtype(dtype)),
        )
        return cls(v, v, zero, Subspace.start(v, whole=True), jnp.array(False), jnp.int32(0), shape)

    def resized(self, capacity: Capacity) -> Self:
        if capacity.last and self.v.size:
            return self
        return self.blank(self.shape, self.v.dtype, capacity)


class SolveState(Penalised):
    x: LowRank
    tol: Array
    model: OffsetModel
    offsets: Offsets | None
    # `b - A(x)`, as the method has updated it. Under a large mean a subtraction has fewer digits.
    recursive_residual: Array
    stage_steps: Array  # Those of the descent since the penalty last fell.
    splitting: Splitting | None  # None unless the last rank capacity takes that method.

    def beside(self) -> tuple[OffsetModel, Offsets | None]:
        return self.model, self.offsets

    @property
    def penalty_scale(self) -> Array:
        """`mu`, but no more than the misfit's gradient can reach, nor less than rounding error."""
        most = self.scales.size * jnp.sqrt(self.scales.lipschitz) * self.residual
        return jnp.maximum(jnp.minimum(self.mu, most), least_penalty(self.scales))

    def penalty_gradient(self, rank: Array) -> Array:
        """The norm of the penalty's gradient `mu U Vᴴ` at this rank."""
        return self.penalty_scale * jnp.sqrt(jnp.maximum(rank, 1).astype(self.mu.dtype))

    def tolerance_scale(self, rank: Array, size: Array, curvature: Array) -> Array:
        """What `tol` is a share of, at a matrix of this rank and norm.

        That is the penalty's gradient. For a matrix that is nearly zero it is the gradient which
        removing it would cause at the misfit's `curvature`, so that it too is right to that share.
        """
        removal = jnp.where(size > 0, size * curvature, jnp.inf)
        return jnp.minimum(self.penalty_gradient(rank), removal)
