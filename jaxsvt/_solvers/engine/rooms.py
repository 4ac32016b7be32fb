"""An unknown rank under static shapes: a solver moves through ever wider rooms as it needs to."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import pseudorandom
from jaxsvt._base.checks import check_count, concrete
from jaxsvt._base.lowrank import Factored
from jaxsvt._problems import Problem
from jaxsvt._threshold import Search
from jaxsvt._threshold.routes import check_method
from jaxsvt._threshold.subspace import Room

T = TypeVar("T")
SPARE = 6


def _is_small(problem: Problem) -> bool:
    """Whether a full SVD costs about as little as a power step."""
    m, n = problem.shape
    return min(m, n) <= 16 or (min(m, n) <= 64 and m * n <= max(2**14, problem.storage))


def _room(problem: Problem, limit: int, width: int, last: bool, method: str) -> Room:
    full = min(problem.shape)
    exact = width >= full or _is_small(problem)
    return Room(limit, full if exact else width, exact, last, check_method(method) == "newton")


def largest_room(problem: Problem, max_rank: int | None, method: str) -> Room:
    """The room for `max_rank`. Without one, the factors may take a few times the data's memory."""
    m, n = problem.shape
    if max_rank is None:
        max_rank = max(100, 3 * problem.storage // (m + n))
    limit = min(check_count(max_rank, "max_rank", 1), m, n)
    return _room(problem, limit, limit + SPARE, True, method)


def stepping_room(problem: Problem, max_rank: int | None, method: str) -> Room:
    """The one room of a state that a user steps: by default, for any rank the data support."""
    if max_rank is None and not _is_small(problem):
        count = concrete(problem.scales().count)
        known = problem.storage // 2 if count is None else int(count)
        max_rank = max(58, known // (2 * sum(problem.shape)))
    return largest_room(problem, max_rank, method)


def _wider(width: int) -> int:
    return max(64, 2 * width)


def plan(problem: Problem, max_rank: int | None, method: str, traced: bool) -> list[Room]:
    """The rooms in order. Under a trace all are compiled, needed or not, so there are few."""
    top = largest_room(problem, max_rank, method)
    widths, width = [], 16
    while 3 * width <= 2 * top.width:
        widths.append(width)
        width = _wider(width)
    if _is_small(problem):
        widths = []
    elif traced:
        widths = widths[:1] + ([widths[len(widths) // 2]] if top.width > 256 else [])
    return [*(_room(problem, w - max(2, w // 10), w, False, method) for w in widths), top]


def following(room: Room) -> Room:
    """About the room that `plan` puts after this one."""
    return room._replace(width=_wider(room.width))


def is_wide(room: Room, problem: Problem) -> bool:
    """Whether the matrix is large, and its whole spectrum costs only a few power steps here."""
    m, n = problem.shape
    roomy = room.exact or room.width > 16 and 10 * room.width >= min(m, n)
    return roomy and (m * n > 2**14 or min(m, n) > 64)


def _columns(a: Array, k: int) -> Array:
    return jnp.pad(a[..., :k], [(0, 0)] * (a.ndim - 1) + [(0, max(0, k - a.shape[-1]))])


def with_columns(x: T, k: int) -> T:
    """Cut factors down to `k` columns, or pad them with zeros."""
    return jax.tree.map(lambda a: _columns(a, k), x)


def move(tree: T, room: Room) -> T:
    """Resize every iterate and every search in a state."""

    def one(node: Any) -> Any:
        if isinstance(node, Factored):
            return with_columns(node, room.width if room.newton else room.limit)
        if isinstance(node, Search):
            n, width = node.basis.shape
            fresh = pseudorandom(n, room.width, node.basis.dtype)[:, width:] / n**0.5
            return node.replace(basis=jnp.hstack([node.basis[:, : room.width], fresh]), room=room)
        return node

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Factored | Search))
