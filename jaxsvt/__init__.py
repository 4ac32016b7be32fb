"""Low-rank matrix completion by singular value thresholding, in JAX."""

from jaxsvt._lowrank import LowRank
from jaxsvt._problems import Problem, entries, linear, masked

__all__ = ["LowRank", "Problem", "entries", "linear", "masked"]
