"""What a solver keeps between steps."""

from jax import Array

from jaxsvt._base.lowrank import Factored
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.engine.offsets import NO_OFFSETS, OffsetModel, Offsets
from jaxsvt._threshold import Search


class State(Tree):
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

    def beside(self) -> tuple[OffsetModel, Offsets | None]:
        """The offsets that are fitted beside `x`, for a method that has any."""
        return NO_OFFSETS, None

    def misfit(self, problem: Problem) -> Array:
        model, offsets = self.beside()
        return problem.b - model.observe(problem, self.x, offsets)
