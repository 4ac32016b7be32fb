"""A dense matrix with gaps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jaxsvt._base.checks import check_shape, concrete
from jaxsvt._base.lowrank import Factored, Product
from jaxsvt._base.memory import is_on_a_mesh
from jaxsvt._base.operands import Dense
from jaxsvt._base.small_reductions import total
from jaxsvt._problems.base import Dormant, Problem, Sampled, Triplets, dense_observations


def _axes(a: Array) -> tuple[Any, ...]:
    """The explicit mesh axes that split each dimension. The compiler sees to automatic ones."""
    return tuple(jax.typeof(a).sharding.spec)


def _split(a: Array, like: Array, *axes: Any) -> Array:
    """`a` split over these axes of the mesh of `like`; with none, whole on every device."""
    if not any(_axes(like)):
        return a
    return jax.sharding.reshard(a, jax.typeof(like).sharding.update(spec=PartitionSpec(*axes)))


class SplitDense(Dense):
    """A matrix that is split over explicit axes. Its products are whole, as the factors are."""

    def _contract(self, block: Array, axis: int) -> Array:
        matrix = self.matrix
        return lax.dot_general(
            matrix,
            _split(block, matrix, _axes(matrix)[axis]),
            (((axis,), (0,)), ((), ())),
            precision=lax.Precision.HIGHEST,
            out_sharding=jax.typeof(matrix).sharding.update(
                spec=PartitionSpec(_axes(matrix)[1 - axis])
            ),
        )

    def dot(self, block: Array) -> Array:
        return _split(self._contract(block, 1), self.matrix)

    def tdot(self, block: Array) -> Array:
        return jnp.conj(_split(self._contract(jnp.conj(block), 0), self.matrix))

    def dense(self) -> Array:
        return _split(self.matrix, self.matrix)


class Masked(Sampled):
    _dormant: Dormant | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.b.shape[-2], self.b.shape[-1]

    @property
    def is_whole(self) -> bool:
        return not is_on_a_mesh(self.b)

    def apply(self, x: Factored) -> Array:
        if any(axes := _axes(self.b)):
            x = Product(*(_split(f, self.b, a) for f, a in zip(x.factors(), axes, strict=True)))
        return self.apply_dense(x.dense())

    def adjoint(self, y: Array) -> Dense:
        return (SplitDense if any(_axes(self.b)) else Dense)(self.lift(y))

    def _triplets(self) -> Triplets:
        rows, cols = np.nonzero(np.asarray(self.root))
        return self._on_host((rows, cols), rows, cols)

    def apply_dense(self, matrix: Array) -> Array:
        return self.lower(matrix)

    def row_sums(self, values: Array) -> Array:
        return _split(total(values, 1), values)

    def line_sums(self, values: Array) -> tuple[Array, Array]:
        return self.row_sums(values), _split(total(values, 0), values)

    def transposed(self) -> "Masked":
        return Masked(self.b.T, self.root.T)

    def align(self, values: Array, name: str) -> Array:
        observed = self.root > 0
        known = concrete(observed) if values.ndim == 1 else None
        if known is not None and len(values) == np.count_nonzero(known):
            values = jnp.zeros(self.shape, values.dtype).at[np.nonzero(known)].set(values)
        if values.shape not in ((), self.shape):
            raise ValueError(
                f"`{name}` must be a scalar or have the matrix's shape {self.shape}, "
                f"but its shape is {values.shape}."
            )
        return jnp.where(observed, values, 0)


def masked(values: ArrayLike, mask: ArrayLike | None = None) -> Problem:
    """A dense matrix with gaps.

    Args:
        values: `(m, n)`, real or complex. What stands at an unobserved position affects neither
            the result nor its gradient, except that in the position's own weight.
        mask: `(m, n)`. Booleans are true where observed. Numbers are weights `w >= 0` for the loss
            `½ Σ w |X - values|²`. Without a mask, NaN in `values` means missing. What a masked
            array hides, in either argument, is missing too.

    Returns:
        A `Problem`, for any solver.

    Examples:
        >>> import jaxsvt
        >>> jaxsvt.masked([[1.0, 2.0], [2.0, float("nan")]]).shape
        (2, 2)
    """
    b, *others = dense_observations(values, mask, check_shape)
    return Masked(b, *jax.tree.map(lambda a: _split(a, b, *_axes(b)), others))
