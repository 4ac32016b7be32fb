"""A packed sparse pattern, on one device or split over several."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsvt._base.tree import Tree, static
from jaxsvt._problems import kernels
from jaxsvt._problems.packing import Slots
from jaxsvt._problems.shards import join, local_parts, on_shards


class Pattern(Tree):
    """Where the entries are, and the kernels on arrays that hold a number for each slot."""

    packed: Slots
    shape: tuple[int, int] = static()
    count: int = static()
    mesh: Mesh | None = static()
    flipped: bool = static()  # Whether the segments are of columns.

    @property
    def transposed(self) -> "Pattern":
        """Its slots are the same ones."""
        return self.replace(shape=self.shape[::-1], flipped=not self.flipped)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def _run(self, kernel: Callable[..., Array], own: Any, shared: Any, size: Any = None) -> Array:
        return on_shards(self.mesh, kernel, (self.packed.segments, *own), shared, size)

    def multiply(self, values: Array, block: Array) -> Array:
        kernel = kernels.multiply_transposed if self.flipped else kernels.multiply
        return self._run(kernel, (values,), (block,), self.shape[0])

    def sample(self, left: Array, right: Array) -> Array:
        return self._run(kernels.sample, (), (right, left) if self.flipped else (left, right))

    def row_sums(self, values: Array) -> Array:
        return self.multiply(values, jnp.ones((self.shape[1], 1), values.dtype))[:, 0]

    def pick(self, matrix: Array) -> Array:
        return self._run(kernels.pick, (), (matrix.T if self.flipped else matrix,))

    def scatter(self, values: Array) -> Array:
        if self.flipped:
            return self.transposed.scatter(values).T
        return self._run(kernels.scatter, (values,), (), self.shape)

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
