"""Which models there are, and when each is worth a try. A new model gets a line here."""

from functools import partial

from jaxsvt._fit.models.base import Learner, Model
from jaxsvt._fit.models.constant import fit_constant
from jaxsvt._fit.models.covariance import learn_covariance
from jaxsvt._fit.models.exact.noiseless import fit_noiseless
from jaxsvt._fit.models.factors.learner import learn_factors
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.nuclear import learn_penalized

# Errors as shares of the spread: one that cannot be bettered, one that hints at noiseless data,
# and one that does so if the entries are scarce.
_ROUNDING, _CLEAN, _STALLED = 1e-6, 1e-3, 0.05


def learners(rank: int | None, mu: float | None) -> list[Learner]:
    """The kinds of model that compete on held-out entries, in the order of their turns."""
    if mu is not None:
        return [partial(learn_penalized, mu=mu, rank=rank)]
    factors = partial(learn_factors, rank=rank)
    return [factors] if rank else [learn_covariance, factors]


def certain(layout: Layout, rank: int | None) -> Model | None:
    """A model that the data prove, so that nothing need be held out."""
    # On a small table only the exact fit would need compiling, so it waits for `second_look`.
    return fit_constant(layout.data) or (None if layout.small else fit_noiseless(layout, rank))


def second_look(layout: Layout, rank: int | None, chosen: Model) -> Model:
    """The exact fit of a small table, if the chosen model hints that there is one."""
    left = chosen.account.error / chosen.unit
    scarce = len(layout.data.values) < 3 * (chosen.rank + 1) * sum(layout.data.shape)
    if layout.small and _ROUNDING < left < (_STALLED if scarce else _CLEAN):
        return fit_noiseless(layout, rank) or chosen
    return chosen
