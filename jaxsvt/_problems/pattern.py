"""A packed sparse pattern, on one device or split over several."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsvt._base.tree import Tree, static
from jaxsvt._problems import kernels
from jaxsvt._problems.packing import Packed
from jaxsvt._problems.shards import join, local_parts, on_shards


class Pattern(Tree):
    """Where the entries are, and the kernels on arrays that hold a number for each slot."""

    packed: Packed
    shape: tuple[int, int] = static()
    count: int = static()
    mesh: Mesh | None = static()

    @property
    def transposed(self) -> "Pattern":
        """Good for the kernels that work by rows, on values that `flip` has moved."""
        by_row, by_col, _, _ = self.packed
        return self.replace(packed=Packed(by_col, by_row, None, None), shape=self.shape[::-1])

    def flip(self, values: Array) -> Array:
        return on_shards(self.mesh, kernels.permute, (values, self.packed.mirror))

    def multiply(self, values: Array, block: Array) -> Array:
        own = self.packed.by_row, values
        return on_shards(self.mesh, kernels.multiply, own, (block,), self.shape[0])

    def sample(self, left: Array, right: Array) -> Array:
        return on_shards(self.mesh, kernels.sample, (self.packed.by_row,), (left, right))

    def row_sums(self, values: Array) -> Array:
        own = self.packed.by_row, values
        return on_shards(self.mesh, kernels.row_sums, own, size=self.shape[0])

    def spread(self, values: Any) -> Array:
        """Lay out one number for each entry, given in the entries' order."""
        if not self._on_host(values):
            return on_shards(self.mesh, kernels.lay_out, (self.packed.source,), (values,))
        padded = np.append(values, values.dtype.type(0))
        return join(self.mesh, [padded[p] for p in local_parts(self.mesh, self.packed.source)])

    def one_each(self, values: Any, name: str) -> Any:
        """`values`, if it holds one number for each entry that this process gave."""
        count = self.count
        if self.mesh is not None and self.mesh.is_multi_process:
            if not self._on_host(values):
                raise ValueError(
                    f"With a mesh over several processes, `{name}` must be a NumPy array, given "
                    "outside any transformation. For a gradient, see `problem.in_order`."
                )
            count = 1 + max(int(p.max()) for p in local_parts(self.mesh, self.packed.source))
        if values.shape != (count,):
            raise ValueError(
                f"`{name}` must hold one number for each of the {count} entries, "
                f"but its shape is {values.shape}."
            )
        return values

    def _on_host(self, values: Any) -> bool:
        return isinstance(values, np.ndarray) and not isinstance(
            self.packed.source, jax.core.Tracer
        )
