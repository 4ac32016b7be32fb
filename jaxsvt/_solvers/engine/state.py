"""What a solver keeps between steps."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.lowrank import Factored
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.engine.offsets import NO_OFFSETS, OffsetModel, Offsets
from jaxsvt._threshold import Search


class Iterate(Tree):
    """What the loop asks of any state, beside its fields `error` and `residual`."""

    @property
    def saturated(self) -> Array:
        """Whether a component did not fit in the rank capacity."""
        return jnp.array(False)

    @property
    def can_grow(self) -> bool:
        """Whether there is a larger capacity to move to."""
        return False

    @property
    def infeasible(self) -> Array:
        """Whether the steps have shown that no point meets the constraints."""
        return jnp.array(False)

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """About the operations of a step, for each number in the data."""


class State(Iterate):
    """What the state of every method holds. Change a field with `state.replace(name=value)`.

    Attributes:
        x: The iterate: a `LowRank`, or under `method="newton"` plain factors with `.dense()`.
        search: The subspace that warm-starts the next thresholding. `search.cut` is true if the
            last one had to drop a component above the threshold.
        scales: Sizes of the data and the operator.
        residual: `‖b - A(x)‖ / ‖b‖`.
        error: The method's measure of convergence, which a solver compares with `tol`.
    """

    x: Factored
    search: Search
    scales: Scales
    residual: Array
    error: Array

    @property
    def saturated(self) -> Array:
        return self.search.cut

    @property
    def can_grow(self) -> bool:
        return not self.search.room.last

    @property
    def work(self) -> int:
        return self.search.room.width

    def beside(self) -> tuple[OffsetModel, Offsets | None]:
        """The offsets that are fitted beside `x`, for a method that has any."""
        return NO_OFFSETS, None

    def misfit(self, problem: Problem) -> Array:
        model, offsets = self.beside()
        return problem.b - model.observe(problem, self.x, offsets)
