"""Completions and imputers of formats 1 and 2 have every member that was added since."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from jaxsvt._fit.completion import contents
from tests.migrations import test_fits
from tests.migrations.test_archives import skip_if_unreadable
from tests.stored import archive

CASES = [(1, name) for name in test_fits.MODELS + test_fits.CONTAINERS]
CASES += [(2, name) for name, case in archive.load(2, "fits").items() if not case.holds_jaxpr]


def opened(written, name):
    if written == 1:
        pickled = (test_fits.FOLDER / f"{name}.pkl").read_bytes()
    else:
        pickled = archive.load(2, "fits")[name].pickled
    skip_if_unreadable(2, pickled)  # Formats 1 and 2 were written with the same libraries.
    return pickle.loads(pickle.dumps(pickle.loads(pickled)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("written", "name"), CASES)
@jax.enable_x64(False)
@pytest.mark.long_except("1-frame", "1-imputer", "2-blend", "2-linear_problem")
def test_new_members_work_or_say_why_not(written, name):
    stored = opened(written, name)
    fit = getattr(stored, "completion_", stored)
    table = contents(fit).table
    known, labels = table.observed, table.labels[1]
    if fit is not stored:
        assert stored.indicator_ is None and clone(stored).get_params()["add_indicator"] is False
        assert len(stored.get_feature_names_out()) == stored.n_features_in_
    with pytest.raises(ValueError, match="is not a category"):
        fit.probabilities(0 if labels is None else labels[0])
    if known.cells > 10**9:
        with pytest.raises(ValueError, match="Ask `.std"):
            fit.draws(1)
        return
    errors = np.array([*fit.errors.values()] if isinstance(fit.errors, dict) else fit.errors)
    assert errors.shape == known.shape[1:] and np.all(errors >= 0)
    if not len(known.values):
        with pytest.raises(ValueError, match="`linear` problem"):
            fit.draws(1)
        return
    drawn = next(fit.draws(1))
    assert type(drawn) is type(fit.filled)
    drawn = np.asarray(drawn, float).reshape(known.shape)
    assert np.isfinite(drawn).all()
    assert_allclose(drawn[known.rows, known.cols], known.values, rtol=1e-6)
