"""An unknown rank under static shapes: a solver moves to ever larger rank capacities as needed."""

import abc
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxsvt._base.arithmetic import pseudorandom
from jaxsvt._base.checks import check_count, concrete
from jaxsvt._base.lowrank import Factored, with_columns
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem
from jaxsvt._threshold import Search
from jaxsvt._threshold.routes import check_method
from jaxsvt._threshold.subspace import Capacity

T = TypeVar("T")
_OVERSAMPLING = 6  # Columns beyond the last capacity's limit, which speed up the power steps.
_FIRST_WIDTH, _SECOND_WIDTH = 16, 64  # Later ones double. Each is compiled, so there are few.
_WORTHWHILE = 1.5  # A width is skipped unless the last is this many times as large.
_TRACED_TWICE = 256  # Beyond this last width, a trace has a middle one too.
# Up to this side and size, a full SVD costs about as little as a power step.
SMALL_SIDE, SMALL_SIZE = 64, 2**14
# Without `max_rank`: the least capacity, and the factors' memory as a multiple of the data's.
_LEAST_RANK, _MEMORY = 100, 3
_LEAST_STEPPED_RANK = _SECOND_WIDTH - _OVERSAMPLING


def _is_small(problem: Problem) -> bool:
    """Whether to take full SVDs. A thin, sparse matrix must not become dense for it."""
    m, n = problem.shape
    affordable = m * n <= max(SMALL_SIZE, problem.storage)
    return min(m, n) <= _FIRST_WIDTH or min(m, n) <= SMALL_SIDE and affordable


def _capacity(problem: Problem, limit: int, width: int, last: bool, method: str) -> Capacity:
    full = min(problem.shape)
    exact = width >= full or _is_small(problem)
    return Capacity(limit, full if exact else width, exact, last, check_method(method) == "newton")


def last_capacity(problem: Problem, max_rank: int | None, method: str) -> Capacity:
    """That for `max_rank`."""
    m, n = problem.shape
    if max_rank is None:
        max_rank = max(_LEAST_RANK, _MEMORY * problem.storage // (m + n))
    limit = min(check_count(max_rank, "max_rank", 1), m, n)
    return _capacity(problem, limit, limit + _OVERSAMPLING, True, method)


def stepping_capacity(problem: Problem, max_rank: int | None, method: str) -> Capacity:
    """That of a state which a user steps: by default, for any rank that the data support."""
    if max_rank is None and not _is_small(problem):
        count = concrete(problem.scales().count)
        known = problem.storage // 2 if count is None else int(count)
        max_rank = max(_LEAST_STEPPED_RANK, known // (2 * sum(problem.shape)))
    return last_capacity(problem, max_rank, method)


def growing(problem: Problem, last: Capacity, traced: bool) -> list[Capacity]:
    """The capacities in order. Under a trace all are compiled, needed or not, so there are few."""
    widths, width = [], _FIRST_WIDTH
    while _WORTHWHILE * width <= last.width and not _is_small(problem):
        widths.append(width)
        width = max(_SECOND_WIDTH, 2 * width)
    if traced:
        widths = widths[:1] + ([widths[len(widths) // 2]] if last.width > _TRACED_TWICE else [])
    # A tenth of the columns are left over, to watch for components that do not fit.
    method = last.thresholding
    return [*(_capacity(problem, w - max(2, w // 10), w, False, method) for w in widths), last]


class Resizable(Tree):
    """A part of a state whose shapes depend on the capacity in a way of its own."""

    @abc.abstractmethod
    def resized(self, capacity: Capacity) -> Self: ...


def resized(tree: T, capacity: Capacity) -> T:
    """With every iterate and every search of a state at this capacity."""

    def one(node: Any) -> Any:
        if isinstance(node, Factored):
            return with_columns(node, capacity.width if capacity.newton else capacity.limit)
        if isinstance(node, Search):
            (n, width), basis = node.basis.shape, node.basis[:, : capacity.width]
            if width < capacity.width:
                fresh = pseudorandom(n, capacity.width, basis.dtype)[:, width:] / n**0.5
                basis = jnp.hstack([basis, fresh])
            return node.replace(basis=basis, capacity=capacity)
        return node.resized(capacity) if isinstance(node, Resizable) else node

    kinds = Factored, Search, Resizable
    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, kinds))
