"""`complete`: a table is read (`tables`), fitted (`models`), judged (`choice`) and given back."""

from jaxsvt._fit.complete import complete
from jaxsvt._fit.completion import Completion

__all__ = ["Completion", "complete"]
