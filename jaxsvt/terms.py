"""The terms whose sum `minimize` minimises.

All but `smooth` take `of`, a linear JAX function of the unknown `x`, and act on `y = of(x)`. By
default `y` is `x` itself. Derivatives reach every array that a term is given or closes over.
"""

from jaxsvt._terms.bounds import bounds
from jaxsvt._terms.data import equal, fit
from jaxsvt._terms.low_rank import low_rank
from jaxsvt._terms.prox import prox
from jaxsvt._terms.psd import psd
from jaxsvt._terms.smooth import smooth
from jaxsvt._terms.sparse import sparse

__all__ = ["bounds", "equal", "fit", "low_rank", "prox", "psd", "smooth", "sparse"]
