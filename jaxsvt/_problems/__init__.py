"""All that a solver knows about the data."""

from jaxsvt._problems.base import Problem, Scales
from jaxsvt._problems.entries import entries
from jaxsvt._problems.linear import linear
from jaxsvt._problems.masked import masked

__all__ = ["Problem", "Scales", "entries", "linear", "masked"]
