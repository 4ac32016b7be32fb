"""Properties that hold for any frame. `make test-sweeps` checks them on many more."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsvt import complete
from tests.fit.frames.generated import LARGE_EVERY, random_frame

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

SHOWN = 10  # Known and missing values that a column needs, for its error to be more than luck.


def assert_filled(found, case):
    """The known cells are unchanged, and no number or declared category is missing."""
    assert found.index.equals(case.full.index) and found.columns.equals(case.full.columns)
    for name in case.full:
        known = ~case.missing[name].to_numpy()
        assert_array_equal(
            found[name].to_numpy(object)[known], case.full[name].to_numpy(object)[known], name
        )
    assert np.isfinite(found[case.numbers].to_numpy(float)).all()
    assert found[[name for name in case.categories if name != "word"]].notna().all(axis=None)


def relative_error(filled, case):
    """The squared error of each column over that of its mean, pooled, and the cells it rests on."""
    ratios = []
    counts = []
    for name in case.numbers:
        truth = case.full[name].to_numpy(float)
        missing = case.missing[name].to_numpy()
        if min(missing.sum(), (~missing).sum()) >= SHOWN and np.ptp(truth):
            error = np.mean((filled[name].to_numpy(float) - truth)[missing] ** 2)
            baseline = np.mean((truth[~missing].mean() - truth[missing]) ** 2)
            ratios.append(error / max(baseline, truth.var()))
            counts.append(missing.sum())
    return (np.sqrt(np.average(ratios, weights=counts)), sum(counts)) if counts else (0.0, 1)


def check_frame(seed):
    case = random_frame(seed)
    given = case.given
    fit = pickle.loads(pickle.dumps(complete(given)))
    assert given.equals(case.given) and repr(fit)
    assert_filled(fit.filled, case)
    assert_filled(next(fit.draws(1)), case)
    head = case._replace(full=case.full[:20], missing=case.missing[:20])
    assert_filled(fit.transform(given[:20]), head)
    assert np.isfinite(fit.errors[case.numbers]).all() and np.isfinite(fit.error)
    ratio, cells = relative_error(fit.filled, case)
    assert ratio < 1.1 + 2 / np.sqrt(cells)
    return ratio


def marks(seed):
    if seed in (0, 2, 3):
        return []
    return [pytest.mark.long if seed < LARGE_EVERY else pytest.mark.sweep]


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=marks(seed)) for seed in range(300)])
def test_a_random_frame_is_filled_about_as_well_as_by_its_means_or_better(seed):
    check_frame(seed)
