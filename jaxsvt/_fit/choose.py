"""Pick the kind of model that suits the data."""

import numpy as np

from jaxsvt._fit.model import Model
from jaxsvt._fit.observed import Observed
from jaxsvt._fit.plain import fit_constant, fit_noiseless, fit_penalized
from jaxsvt._fit.trials import Layout
from jaxsvt._fit.tune import Progress, fit_bayes
from jaxsvt._problems import Problem


def fit_model(
    data: Observed | Problem,
    *,
    rank: int | None = None,
    mu: float | None = None,
    progress: Progress | None = None,
) -> Model:
    """Fit a model with no tuning. The same input gives the same model."""
    assert isinstance(data, Observed)
    layout = Layout(data)
    if mu is not None:
        return fit_penalized(layout, mu, rank, progress)
    if (data.values[:64] == data.values[0]).all() and np.ptp(data.values) == 0:
        return fit_constant(layout)
    return fit_noiseless(layout, rank) or fit_bayes(layout, rank, progress)
