"""`complete`: containers in and out, and the choice of model."""

from jaxsvt._fit.completion import Completion
from jaxsvt._fit.run import complete

__all__ = ["Completion", "complete"]
