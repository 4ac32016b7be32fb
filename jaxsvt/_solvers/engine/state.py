"""What a solver keeps between steps."""

import abc
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvt._base.checks import as_inexact, concrete
from jaxsvt._base.lowrank import Factored, Whole
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.engine.offsets import NO_OFFSETS, OffsetModel, Offsets
from jaxsvt._solvers.engine.status import Status
from jaxsvt._threshold import Search

S = TypeVar("S", bound="State")
_BLOWN_UP = 1e6  # A residual this many times the data is taken as divergence.


class Iterate(Tree):
    """What the loop asks of any state, beside its fields `error` and `residual`."""

    @property
    def is_sound(self) -> Array:
        """Written so that NaN fails each test."""
        state: Any = self
        return (state.residual < _BLOWN_UP) & (state.error >= 0)

    @property
    def status(self) -> Array:
        """`DIVERGED`, `INFEASIBLE`, `RANK_LIMIT` if the last step dropped a component for want of
        capacity, and otherwise `RUNNING`.
        """
        found = [~self.is_sound, self.infeasible, self.saturated]
        codes = Status.DIVERGED, Status.INFEASIBLE, Status.RANK_LIMIT
        return jnp.select(found, [jnp.int32(code) for code in codes], jnp.int32(Status.RUNNING))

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
            A step also takes an array in its place.
        status: A `Status` code. It is `RANK_LIMIT` if the last thresholding had to drop a
            component above the threshold, as is `search.cut`.
        search: The subspace that warm-starts the next thresholding.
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
        return not self.search.capacity.last

    @property
    def work(self) -> int:
        return self.search.capacity.width

    @property
    def like_b(self) -> Array | None:
        """An array of the method's own that has a number for each observation, if there is one."""
        return None

    def beside(self) -> tuple[OffsetModel, Offsets | None]:
        """The offsets that are fitted beside `x`, for a method that has any."""
        return NO_OFFSETS, None

    def misfit(self, problem: Problem) -> Array:
        model, offsets = self.beside()
        return problem.b - model.observe(problem, self.x, offsets)

    def __repr__(self) -> str:
        name, known = type(self).__name__, isinstance(self.error, Array | np.ndarray)
        if not known or (status := concrete(self.status)) is None or status.ndim:
            return super().__repr__()
        code, limit = Status(int(status)), self.search.capacity.limit
        text = f"{name}({code.name}, rank {self.search.rank} of at most {limit}, "
        text += f"residual {concrete(self.residual):.2e}, error {concrete(self.error):.2e})"
        if code is Status.RANK_LIMIT:
            text += "\nRANK_LIMIT: A component above the threshold was cut off. Raise `max_rank`."
        return text


def steppable(state: Any, kind: type[S], problem: Problem) -> S:
    """Check what a user hands to the step of a method, whose states are of this `kind`.

    An array in the place of `x` is wrapped as a `Whole`, so that no part of it is cut off.
    """
    if not isinstance(state, kind):
        method = kind.__name__.removesuffix("State").lower()
        raise ValueError(
            f"`state` must come from `{method}_init`, or be the `.state` of a solution by "
            f"`{method}`, but its type is {type(state).__name__}."
        )
    if isinstance(state.x, Factored):
        return state
    x = as_inexact(state.x, "state.x")
    if x.shape != problem.shape:
        raise ValueError(f"`state.x` has shape {x.shape}, not {problem.shape}.")
    if jnp.iscomplexobj(x) and not problem.is_complex:
        raise ValueError("`state.x` is complex, but `problem` is real.")
    return state.replace(x=Whole(jnp.asarray(x, problem.dtype)))
