"""What a solve on a CPU deserves of the compiler, and of LAPACK's threads."""

from contextlib import AbstractContextManager
from typing import Any

import jax

from jaxsvt._base import blas, haste
from jaxsvt._base.haste import Haste
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.rooms import is_wide
from jaxsvt._threshold.subspace import Room

_SMALL, _MODEST = 2**16, 2**20  # Numbers in the largest array.
_ALONE = 512  # Up to this side, a decomposition gains less from threads than the products lose.


def looped(arguments: Any) -> Haste | None:
    """For a program that takes the steps."""
    return Haste.SMALL if haste.size(arguments) <= _SMALL else None


def once(arguments: Any) -> Haste | None:
    """For a program that runs once in a solve."""
    size = haste.size(arguments)
    return Haste.SMALL if size <= _SMALL else Haste.MODEST if size <= _MODEST else None


def barely(arguments: Any) -> Haste | None:
    """`once`, for one that on dense data is mostly scalars and a library's products."""
    dense = all(a.is_whole for a in arguments if isinstance(a, Problem))
    return Haste.BARE if (level := once(arguments)) is Haste.SMALL and dense else level


def threads_for(room: Room, problem: Problem, traced: bool) -> AbstractContextManager[None]:
    """A context for work in this room, which has to be finished inside it."""
    side = min(problem.shape) if is_wide(room, problem) else room.width
    return blas.one_thread(not traced and side <= _ALONE and jax.default_backend() == "cpu")
