"""What a `Completion` answers, and the options of `complete`."""

import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxsvt import complete

RNG = np.random.default_rng(1)
NOISE = 0.1
SIGNAL = RNG.normal(size=(140, 3)) @ RNG.normal(size=(3, 40)) + 5
ALL = SIGNAL + NOISE * RNG.normal(size=SIGNAL.shape)
GAPPY = np.where(RNG.random(ALL.shape) < 0.5, ALL, np.nan)
DATA, NEW = GAPPY[:120], GAPPY[120:]
HIDDEN = np.nonzero(np.isnan(DATA))
NAMES = [f"c{j}" for j in range(40)]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.fixture(scope="module")
def fit():
    return complete(DATA)


@pytest.fixture(scope="module")
def labelled():
    return complete(pd.DataFrame(DATA, columns=NAMES))


def test_predict_filled_and_x_tell_the_same_story(fit):
    assert rms(fit.predict(*HIDDEN) - SIGNAL[HIDDEN]) < NOISE
    assert_allclose(fit.predict(*HIDDEN), fit.filled[HIDDEN], atol=1e-4)
    assert_allclose(fit.x.at(*HIDDEN), fit.filled[HIDDEN], atol=1e-4)


def test_rank_and_error_are_true_to_the_data(fit):
    assert fit.rank == 3 and fit.converged
    assert fit.error == pytest.approx(rms(fit.predict(*HIDDEN) - ALL[HIDDEN]), rel=0.2)
    assert "120 x 40" in repr(fit) and "rank 3" in repr(fit)


def test_the_interval_covers_unseen_entries(fit):
    inside = np.abs(fit.predict(*HIDDEN) - ALL[HIDDEN]) <= 1.645 * fit.std(*HIDDEN)
    assert 0.85 < inside.mean() < 0.95


def test_queries_broadcast(fit):
    for ask in (fit.predict, fit.std):
        assert np.ndim(ask(1, 2)) == 0 and ask([], []).shape == (0,)
        block = ask([[0], [1]], [0, 1, 2])
        assert block.shape == (2, 3) and block[1, 2] == pytest.approx(ask(1, 2))


@pytest.mark.parametrize(
    ("rows", "cols", "message"),
    [
        ([0, 120], [0, 0], "`rows` is out of range.* 120"),
        ([0], [-1], "`cols` is out of range.* -1"),
        ([0.5], [0], "`rows` must hold integers"),
        ([0, 1], [0, 1, 2], "do not broadcast"),
    ],
)
def test_bad_queries_are_refused(fit, rows, cols, message):
    for ask in (fit.predict, fit.std):
        with pytest.raises(ValueError, match=message):
            ask(rows, cols)


def test_a_labelled_fit_does_not_take_positions(labelled):
    with pytest.raises(ValueError, match="`cols` holds the label 3, which is not in"):
        labelled.predict(0, 3)


def test_transform_fills_unseen_rows(fit):
    filled, known = fit.transform(NEW), ~np.isnan(NEW)
    assert_array_equal(filled[known], NEW[known])
    assert rms((filled - SIGNAL[120:])[~known]) < NOISE


def test_transform_gives_an_empty_row_about_the_column_means(fit):
    assert_allclose(fit.transform(np.full((1, 40), np.nan))[0], SIGNAL[:120].mean(0), atol=0.3)


def test_transform_matches_columns_by_label(labelled):
    new = pd.DataFrame(NEW, range(500, 520), NAMES)
    wanted = pd.DataFrame(labelled.transform(NEW), new.index, NAMES)
    pd.testing.assert_frame_equal(labelled.transform(new[NAMES[::-1]]), wanted[NAMES[::-1]])
    pd.testing.assert_frame_equal(labelled.transform(new.stack().dropna()).unstack()[NAMES], wanted)
    assert list(labelled.transform(new[NAMES[5:]])) == NAMES[5:]


def test_transform_refuses_other_columns(labelled):
    with pytest.raises(ValueError, match="39 columns, but the fit has 40"):
        labelled.transform(NEW[:, 1:])
    with pytest.raises(ValueError, match="'other', which is not in"):
        labelled.transform(pd.DataFrame(NEW, columns=["other", *NAMES[1:]]))


@pytest.mark.long
def test_bounds_clip_predictions_but_not_observations(fit):
    bounded, gaps = complete(DATA, bounds=(4, 6)), np.isnan(NEW)
    assert_array_equal(bounded.filled, np.where(np.isnan(DATA), fit.filled.clip(4, 6), DATA))
    assert_array_equal(bounded.predict(*HIDDEN), fit.predict(*HIDDEN).clip(4, 6))
    assert_array_equal(bounded.transform(NEW)[gaps], fit.transform(NEW)[gaps].clip(4, 6))
    assert_array_equal(
        complete(DATA, bounds=(None, 6)).filled[HIDDEN], fit.filled[HIDDEN].clip(max=6)
    )


def test_a_given_rank_is_used():
    assert complete(DATA, rank=2).rank == 2


def test_mu_gives_the_nuclear_norm_minimiser():
    data = DATA[:15, :12]
    x, known = cp.Variable(data.shape), ~np.isnan(data)
    misfit = cp.sum_squares(cp.multiply(known, x - np.nan_to_num(data)))
    cp.Problem(cp.Minimize(2 * cp.normNuc(x) + misfit / 2)).solve(cp.CLARABEL)
    assert np.linalg.norm(complete(data, mu=2).x.dense() - x.value) < 2e-3 * np.linalg.norm(x.value)


def test_a_fit_survives_pickling(labelled):
    copy = pickle.loads(pickle.dumps(labelled))
    pd.testing.assert_frame_equal(copy.filled, labelled.filled, check_exact=True)
    assert copy.std(3, "c7") == labelled.std(3, "c7")
    assert_array_equal(copy.transform(NEW), labelled.transform(NEW))


def test_a_pickle_leaves_out_what_can_be_rebuilt(fit):
    fresh = pickle.loads(pickle.dumps(fit))
    size = len(pickle.dumps(fresh))
    assert fresh.filled.shape == fresh.x.shape
    assert len(pickle.dumps(fresh)) == size < 4 * DATA.nbytes


@pytest.mark.parametrize(
    ("progress", "terminal", "patience", "drawn"),
    [
        (True, False, 1e9, True),
        (False, True, 0, False),
        (None, True, 0, True),
        (None, True, 1e9, False),
        (None, False, 0, False),
    ],
)
def test_when_the_bar_is_drawn(progress, terminal, patience, drawn, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(sys.modules["jaxsvt._fit.progress"], "_PATIENCE", patience)
    complete(DATA[:12, :10], progress=progress)
    out, err = capsys.readouterr()
    assert out == "" and (err.endswith("\n") and "[#" in err if drawn else err == "")


@pytest.mark.long
def test_raw_identifiers_cost_no_accuracy():
    rows, cols = np.nonzero(~np.isnan(DATA))
    with pytest.warns(
        UserWarning, match="Nothing is observed in rows 1, 2, 3, 4, 5 and 2,875 more"
    ):
        fit = complete(sparse.coo_array((DATA[rows, cols], (25 * rows, 50 * cols)), (3000, 2000)))
    at = 25 * HIDDEN[0], 50 * HIDDEN[1]
    assert rms(fit.predict(*at) - SIGNAL[HIDDEN]) < NOISE
    assert_allclose(fit.filled[at], fit.predict(*at), atol=1e-4)
    assert_allclose(fit.x.at(np.arange(3000), 50), fit.predict(np.arange(3000), 50), atol=1e-4)
    assert_allclose(np.sum(np.square(fit.x.u[:, 0])), 1, atol=1e-4)
    new = np.full((20, 2000), np.nan)
    new[:, ::50], new[:, 1:3] = NEW, 7.0
    filled = fit.transform(new)
    assert rms((filled[:, ::50] - SIGNAL[120:])[np.isnan(NEW)]) < NOISE
    assert_array_equal(filled[:, 1:3], 7.0)


CAPPED = """
import resource, sys, warnings
import numpy as np, scipy.sparse, jaxsvt

warnings.simplefilter("ignore")
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
for size in (10**5, 10**9, 10**12):
    at = [0, 5, size - 1]
    fit = jaxsvt.complete(scipy.sparse.coo_array(([2.0, 2.0, 2.0], (at, at)), (size, size)))
    np.testing.assert_allclose(fit.predict([0, 7], [size - 1, 9]), 2, atol=1e-3)
    for ask in (lambda: fit.filled, lambda: fit.x.dense()):
        try:
            ask()
        except ValueError as error:
            assert f"{size:,}" in str(error) or f"{2 * size:,}" in str(error), error
            assert " GB" in str(error) and ".predict" in str(error), error
        else:
            raise AssertionError("not refused")
assert not {"pandas", "sklearn", "matplotlib"} & set(sys.modules)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The memory cap is Linux's.")
@pytest.mark.long
def test_a_huge_shape_is_fitted_under_a_memory_cap_with_no_extras_but_not_filled():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", CAPPED], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
