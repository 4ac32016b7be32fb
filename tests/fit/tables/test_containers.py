"""`complete` gives back the container that it was given, and the truth in its gaps."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxsvt
from jaxsvt import complete

# Whole numbers of rank 2 with many zeros, so that every type holds them exactly.
RNG = np.random.default_rng(0)
TRUTH = (RNG.integers(-3, 4, (30, 2)) @ RNG.integers(-3, 4, (2, 20))).astype(float)
KNOWN = RNG.random(TRUTH.shape) < 0.7
DATA = np.where(KNOWN, TRUTH, np.nan)
ROWS, COLS = np.nonzero(KNOWN)
CLOSE = {"atol": 0.02}

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("exact_fit_first"),
]


def frame(values=DATA):
    index = pd.Index([f"r{i:02}" for i in range(30)], name="site")
    return pd.DataFrame(values, index, pd.Index(range(119, 99, -1), name="day"))


def coo(order=slice(None)):
    return sparse.coo_array((TRUTH[KNOWN][order], (ROWS[order], COLS[order])), TRUTH.shape)


@pytest.mark.parametrize(
    ("data", "container"),
    [
        (DATA, np.ndarray),
        (np.asfortranarray(DATA), np.ndarray),
        (DATA.astype(">f8"), np.ndarray),
        (DATA.tolist(), np.ndarray),
        (np.where(KNOWN, TRUTH, None).tolist(), np.ndarray),
        (jnp.asarray(DATA), jax.Array),
        (np.ma.array(np.where(KNOWN, TRUTH, np.inf), mask=~KNOWN), np.ma.MaskedArray),
        (np.ma.array(TRUTH.astype(np.int8), mask=~KNOWN), np.ma.MaskedArray),
        (np.ma.array(TRUTH.astype(">i2"), mask=~KNOWN), np.ma.MaskedArray),
        (np.ma.array(np.where(KNOWN, TRUTH.astype(object), "?"), mask=~KNOWN), np.ma.MaskedArray),
        (list(np.ma.array(np.where(KNOWN, TRUTH, -999), mask=~KNOWN)), np.ma.MaskedArray),
        (coo(RNG.permutation(len(ROWS))), np.ndarray),
        (coo().astype(int), np.ndarray),
        (sparse.csr_matrix(coo()), np.ndarray),
    ],
)
def test_gaps_are_filled_in_the_same_container(data, container):
    filled = complete(data).filled
    assert isinstance(filled, container) and filled.dtype == np.float64
    assert not np.ma.is_masked(filled)
    assert_array_equal(np.asarray(filled)[KNOWN], TRUTH[KNOWN])
    assert_allclose(filled, TRUTH, **CLOSE)


@pytest.mark.parametrize("kind", ["masked", "weighted", "entries"])
def test_problems_are_completed(kind):
    problem = {
        "masked": lambda: jaxsvt.masked(DATA),
        "weighted": lambda: jaxsvt.masked(DATA, KNOWN * np.linspace(0.5, 2, 20)),
        "entries": lambda: jaxsvt.entries(ROWS, COLS, TRUTH[KNOWN], TRUTH.shape),
    }[kind]()
    filled = complete(problem).filled
    assert isinstance(filled, jax.Array)
    assert np.linalg.norm(filled - TRUTH) < 0.01 * np.linalg.norm(TRUTH)


@pytest.mark.parametrize("dtype", [np.float32, np.float16, jnp.bfloat16])
@pytest.mark.parametrize("make", [np.asarray, jnp.asarray])
def test_short_floats_keep_their_type(dtype, make):
    filled = complete(make(DATA.astype(dtype))).filled
    assert filled.dtype == dtype
    assert_allclose(np.asarray(filled).astype(float), TRUTH, **CLOSE)


def test_a_float16_gap_past_the_end_of_the_type_stays_finite():
    data = np.outer(np.linspace(100, 260, 30), np.linspace(100, 256, 20))
    data[data > 65000] = np.nan
    assert np.isfinite(complete(data.astype(np.float16)).filled).all()


def test_booleans_are_completed_as_numbers():
    truth = np.outer(np.arange(30) % 2, np.arange(20) % 3 > 0).astype(bool)
    assert_allclose(complete(np.ma.array(truth, mask=~KNOWN)).filled, truth, **CLOSE)


def test_float64_data_keep_their_digits_in_32_bit_mode():
    truth = 1e9 + TRUTH / 7
    with jax.enable_x64(False):
        fit = complete(np.where(KNOWN, truth, np.nan))
        filled, predicted = fit.filled, fit.predict(*np.nonzero(~KNOWN))
        assert not jax.config.jax_enable_x64
    assert filled[KNOWN].tobytes() == truth[KNOWN].tobytes()
    assert_allclose(filled, truth, rtol=0, atol=0.01)
    assert_allclose(predicted, truth[~KNOWN], rtol=0, atol=0.01)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("layout", ["bsr", "dia"])
def test_zeros_that_pad_blocks_and_diagonals_are_gaps_and_a_warning_says_so(layout):
    truth = TRUTH + 20
    matrix = sparse.coo_array(truth * KNOWN)
    matrix = matrix.tobsr((2, 2)) if layout == "bsr" else matrix.todia()
    with pytest.warns(UserWarning, match=f"zeros stored in `data`.*{layout.upper()}"):
        fit = complete(matrix)
    assert f"{KNOWN.sum()} observed" in repr(fit)
    assert_allclose(fit.filled, truth, **CLOSE)
    with pytest.warns(UserWarning, match="zeros stored in `new_rows`"):
        assert_allclose(fit.transform(matrix), truth, **CLOSE)
    assert_array_equal(fit.transform(sparse.coo_array(truth).asformat(layout)), truth)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "lil", "dok"])
@pytest.mark.long_except("coo", "bsr")
def test_stored_zeros_are_observed_in_every_format_that_does_not_pad(layout):
    truth = TRUTH + 5
    truth[0, 0] = 0  # Far from the low-rank model, so only an observation can put it back.
    known = (np.subtract(*np.indices(truth.shape)) % 4) < 3
    matrix = sparse.coo_array((truth[known], np.nonzero(known)), truth.shape)
    matrix = matrix.tobsr((1, 1)) if layout == "bsr" else matrix.asformat(layout)
    fit = complete(matrix)
    assert f"{known.sum()} observed" in repr(fit)
    assert_array_equal(fit.filled[known], truth[known])


def test_a_dataframe_keeps_its_labels():
    pd.testing.assert_frame_equal(complete(frame()).filled, frame(TRUTH), **CLOSE)


def test_each_column_of_a_dataframe_keeps_a_suitable_type():
    given = {100: "float32", 101: "Float32", 102: "Int64", 103: "object", 104: "Float64"}
    wanted = {**given, 102: "Float64", 103: "float64", 105: "int16"}
    data = frame().astype(given)
    data[103] = data[103].where(data[103].notna(), pd.NA)
    data[105] = frame(TRUTH)[105].astype("int16")
    pd.testing.assert_frame_equal(complete(data).filled, frame(TRUTH).astype(wanted), **CLOSE)


def test_repeated_labels_are_filled_but_cannot_be_asked_for():
    labels = ["a", "a", *range(28)]
    fit = complete(frame().set_axis(labels))
    pd.testing.assert_frame_equal(fit.filled, frame(TRUTH).set_axis(labels), **CLOSE)
    assert_allclose(fit.predict(3, 119), TRUTH[5, 0], **CLOSE)
    with pytest.raises(ValueError, match="'a', which occurs more than once"):
        fit.predict("a", 119)


def test_a_long_form_series_comes_back_with_every_pair():
    long = frame().stack().dropna().sample(frac=1, random_state=0).rename("level")
    fit = complete(long)
    wanted = frame(TRUTH).stack().rename("level")
    pd.testing.assert_series_equal(fit.filled.sort_index(), wanted.sort_index(), **CLOSE)
    assert_array_equal(fit.filled[long.index], long)
    assert_allclose(fit.predict(["r03", "r07"], [119, 100]), TRUTH[[3, 7], [0, 19]], **CLOSE)


def test_dates_and_tuples_serve_as_labels():
    days = pd.date_range("2020-01-01", periods=30)
    pairs = pd.MultiIndex.from_product([["x", "y"], range(10)])
    fit = complete(pd.DataFrame(DATA, days, pairs))
    assert_allclose(fit.predict(days[2], ("y", 1)), TRUTH[2, 11], **CLOSE)
    assert_allclose(fit.predict("2020-01-03", [("x", 0), ("y", 0)]), TRUTH[2, [0, 10]], **CLOSE)
    assert_allclose(fit.predict(days[:20], pairs), np.diag(TRUTH), **CLOSE)


@pytest.mark.parametrize("kind", ["array", "frame", "coo", "unsorted csr"])
def test_the_input_is_neither_changed_nor_kept(kind):
    shuffled = np.lexsort((-COLS, ROWS))
    starts = np.r_[0, KNOWN.sum(1).cumsum()]
    data = {
        "array": DATA.copy(),
        "frame": frame(DATA.copy()),
        "coo": coo(shuffled),
        "unsorted csr": sparse.csr_array((TRUTH[KNOWN][shuffled], COLS[shuffled], starts)),
    }[kind]
    stored = (lambda: data.data) if sparse.issparse(data) else (lambda: np.asarray(data))
    before = stored().copy()
    fit = complete(data)
    assert_array_equal(stored(), before)
    (data.iloc if kind == "frame" else stored())[:] = 99
    assert_allclose(fit.filled, TRUTH, **CLOSE)
