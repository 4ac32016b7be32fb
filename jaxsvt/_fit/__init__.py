"""`complete`. `complete.py` tells the way of a table through the folders."""

from jaxsvt._fit.complete import complete
from jaxsvt._fit.completion import Completion

__all__ = ["Completion", "complete"]
