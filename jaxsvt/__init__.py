"""Low-rank matrix completion by singular value thresholding, in JAX."""

from jaxsvt._fit import Completion, complete
from jaxsvt._lowrank import LowRank
from jaxsvt._problems import Problem, entries, linear, masked
from jaxsvt._solvers.fpc import fpc, fpc_init, fpc_step
from jaxsvt._solvers.solution import Solution, Status
from jaxsvt._solvers.solve import solve
from jaxsvt._threshold import hard_threshold, nuclear_norm, soft_threshold

__all__ = [
    "Completion",
    "LowRank",
    "Problem",
    "Solution",
    "Status",
    "complete",
    "entries",
    "fpc",
    "fpc_init",
    "fpc_step",
    "hard_threshold",
    "linear",
    "masked",
    "nuclear_norm",
    "soft_threshold",
    "solve",
]
