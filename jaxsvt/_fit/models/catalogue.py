"""Which models there are, and when each is worth a try. A new model gets a line here."""

from functools import partial

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.constant import fit_constant, pin_constant_lines
from jaxsvt._fit.models.contest import Learner
from jaxsvt._fit.models.exact.noiseless import fit_noiseless
from jaxsvt._fit.models.factors.learner import learn_factors
from jaxsvt._fit.models.gaussian.covariance import learn_covariance
from jaxsvt._fit.models.gaussian.curves import learn_curves
from jaxsvt._fit.models.gaussian.series import learn_series
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.mirrored import mirrored
from jaxsvt._fit.models.nuclear import learn_penalized
from jaxsvt._fit.models.offsets import learn_offsets
from jaxsvt._fit.tables.observed import Observed

# Errors as shares of the spread: one that cannot be bettered, one that hints at noiseless data,
# and one that does so if the entries are scarce.
_ROUNDING, _CLEAN, _STALLED = 1e-6, 1e-3, 0.05
_NARROW = 15


def learners(rank: int | None, mu: float | None) -> list[Learner]:
    """The kinds of model that compete on held-out entries, in the order of their turns."""
    if mu is not None:
        return [partial(learn_penalized, mu=mu, rank=rank)]
    factors = partial(learn_factors, rank=rank)
    return (
        [factors]
        if rank
        else [learn_covariance, learn_series, learn_curves, factors, learn_offsets]
    )


def _waits(layout: Layout) -> bool:
    """Whether the search for an exact fit costs more than the other models together.

    On a small table only it needs compiling. On a narrow one, noise looks like more components.
    """
    return layout.small or min(layout.data.shape) <= _NARROW


def certain(layout: Layout, rank: int | None) -> Model | None:
    """A model that the data prove, so that nothing need be held out."""
    return fit_constant(layout.data) or (None if _waits(layout) else fit_noiseless(layout, rank))


def second_look(
    layout: Layout, rank: int | None, chosen: Model, typical: float | None
) -> Model | None:
    """The exact fit that waited, if the chosen model's error hints that there is one.

    Held-out runs leave some lines too few entries for any fit. There the `typical` error decides.
    """
    data, left = layout.data, chosen.account.error / chosen.unit
    scarce = len(data.values) < 3 * (chosen.rank + 1) * sum(data.shape)
    scarce &= typical is None or max(chosen.rank + 1, _NARROW) < min(data.shape)
    hint = left if typical is None else typical / chosen.unit
    if _waits(layout) and left > _ROUNDING and hint < (_STALLED if scarce else _CLEAN):
        return fit_noiseless(layout, rank)
    return None


def amended(model: Model, data: Observed, copies: Observed | None) -> Model:
    """Impose what the entries show outright: constant lines, and with `copies` symmetry."""
    model = pin_constant_lines(model, data)
    gaps = data.shape[0] * data.shape[1] - len(data.values)
    return model if copies is None else mirrored(model, copies, gaps)
