"""Codes for missing values are filled, whether recognised or declared. Real values never are."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxsvt import complete
from jaxsvt._fit.outliers.sentinels import find_sentinels
from jaxsvt.sklearn import LowRankImputer
from tests.fit.cases import low_rank, observed, scattered

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FULL = pd.DataFrame(np.rint(50 + 10 * low_rank(80, 3, 1, 0.3)).astype(int), columns=list("abc"))
CODED = scattered(FULL.shape, np.array([0.1, 0.1, 0]))


def test_a_recognised_code_is_filled_and_drawn_as_nan_is_and_still_listed():
    with pytest.warns(UserWarning, match=f"{CODED.sum()} entries are taken as missing.*-999 at"):
        fit = pickle.loads(pickle.dumps(complete(FULL.mask(CODED, -999))))
    wanted = complete(FULL.mask(CODED))
    pd.testing.assert_frame_equal(fit.filled, wanted.filled)
    pd.testing.assert_frame_equal(next(fit.draws(1)), next(wanted.draws(1)))
    pd.testing.assert_series_equal(fit.errors, wanted.errors)
    rows, cols = np.nonzero(CODED)
    assert_array_equal(fit.outliers[0], rows)
    assert_array_equal(fit.outliers[1], FULL.columns[cols])
    assert f"{CODED.sum()} coded as missing" in repr(fit)


def test_a_column_of_integers_in_polars_is_filled_too():
    filled = complete(pl.from_pandas(FULL.mask(CODED, 999))).filled
    assert np.abs(filled.to_numpy() - FULL.to_numpy()).max() < 20
    assert filled["c"].dtype == pl.Int64


def test_the_imputer_fills_and_marks_codes_in_rows_without_nan_and_keeps_other_errors():
    imputer = LowRankImputer(add_indicator=True).fit(FULL.mask(CODED, -999))
    new = pd.DataFrame([[-999, 50, 50], [50, 50, -999], [50, 5000, 50]], columns=FULL.columns)
    found = imputer.transform(new)
    assert_allclose(found[:, :3], [[50, 50, 50], [50, 50, 50], [50, 5000, 50]], atol=5)
    assert_array_equal(found[:, 3:], [[1, 0], [0, 0], [0, 0]])


@pytest.mark.parametrize(
    "options", [{"screen": False}, pytest.param({"mu": 1.0}, marks=pytest.mark.long)]
)
def test_without_screening_a_code_is_data(options):
    given = FULL.mask(CODED, -999)[:30]
    assert_array_equal(complete(given, **options).filled, given)


@pytest.mark.parametrize(
    ("others", "extra", "wanted"),
    [
        (np.arange(60) % 5 + 1, [-9] * 3 + [-8] * 3 + [-7] * 3, True),
        (np.arange(60) % 18, [98] * 3 + [99] * 3, True),
        (np.arange(60) % 2, [99] * 3, True),
        (np.linspace(-5, 30, 60), [-999] * 3 + [999.9] * 3, True),
        (np.linspace(-5, 30, 60), [np.float32(-99.9)] * 3, True),
        (np.linspace(-5, 30, 60), [9.97e36] * 3, True),
        (np.linspace(-5, 30, 60), [-999] * 2, False),
        (np.linspace(0, 0.15, 60), [1] * 9, False),  # Yes, among small fractions.
        (np.linspace(1, 500, 60), [17098] * 9, False),  # The area of one country, in each year.
        (np.linspace(1, 500, 60), [1e6] * 3, False),
        (np.geomspace(5, 400, 60), [999] * 3, False),  # A price.
        (np.linspace(-80, 20, 60), [-1000] * 9, False),  # The rent, among other debits.
        (np.arange(60) % 7 - 3, [-3] * 3, False),
        (np.arange(60) % 2, [-1] * 9, False),
        (np.arange(60) % 5 + 1, [9] * 9, False),
    ],
)
def test_what_is_a_code(others, extra, wanted):
    column = np.append(others, extra).astype(float)
    found = find_sentinels(observed(column[:, None]))
    assert_array_equal(found, wanted & (np.arange(len(column)) >= 60))


def test_a_code_stays_out_of_the_columns_in_which_it_is_a_value():
    steps = np.arange(60.0)
    table = np.column_stack([steps % 5, steps, steps % 3 - 1, 40 + steps, 97 + steps % 3])
    table[:6, 0] = 99
    table[:6, 1] = -1
    table[6:, 1] += 20
    found = find_sentinels(observed(table)).reshape(table.shape)
    assert found[:6, :2].all() and found.sum() == 12


def test_a_code_is_found_beside_a_gross_error_and_in_a_column_that_holds_nothing_else():
    table = 50 + 10 * low_rank(60, 3, 2)
    table[:8, 0] = table[:, 1] = 999
    table[8, 0] = 5000
    assert_array_equal(find_sentinels(observed(table)), table.ravel() == 999)


@pytest.mark.parametrize("declared", [0, [0, None, np.nan, "none"], {"a": 0, "b": [0.0]}])
def test_a_declared_value_is_as_nan_in_the_fit_and_in_new_rows(declared):
    given = FULL.mask(CODED, 0)
    fit = pickle.loads(pickle.dumps(complete(given, missing_values=declared)))
    wanted = complete(FULL.mask(CODED))
    pd.testing.assert_frame_equal(fit.filled, wanted.filled)
    turned = list("cba")
    assert_array_equal(fit.transform(given[turned]), wanted.transform(FULL.mask(CODED)[turned]))
    assert not len(fit.outliers[0])


@pytest.mark.parametrize(
    ("container", "code"),
    [(np.float32, -999.9), (np.asarray, np.inf), (sparse.coo_array, 9), (pl.DataFrame, 9)],
)
def test_any_container_may_declare_one(container, code):
    given = np.where(CODED, code, FULL)
    filled = np.asarray(complete(container(given), missing_values=code, screen=False).filled)
    assert np.abs(filled - FULL.to_numpy()).max() < 20


def test_text_and_categories_may_declare_their_own_and_identifiers_stay_untouched():
    frame = pd.DataFrame(
        {
            "id": np.arange(80),
            "size": FULL["a"].astype(str).mask(CODED[:, 0], "refused"),
            "kind": pd.Series(np.where(FULL["a"] > 50, "big", "small")).mask(CODED[:, 1], "other"),
            "grade": (1 + (FULL["c"] > 50)).mask(CODED[:, 1], 9),
        }
    )
    filled = complete(frame, categorical="grade", missing_values=["refused", "other", 9]).filled
    assert_array_equal(filled["id"], frame["id"])
    assert set(filled["kind"]) == {"big", "small"} and set(filled["grade"]) == {1, 2}
    assert filled["size"].between(20, 80).all()


def test_the_imputer_declares_by_feature_and_only_there():
    given = FULL.mask(CODED, 0)
    found = LowRankImputer(missing_values={"a": 0}, add_indicator=True).fit_transform(given)
    assert found[:, 0].min() > 20
    assert_array_equal(found[:, 1:], np.column_stack([given[["b", "c"]], CODED[:, 0]]))


@pytest.mark.parametrize(
    ("data", "declared", "words"),
    [
        (FULL, {"d": 0}, "`missing_values` holds the label 'd'"),
        (FULL, [[0, 1]], "must hold numbers or text"),
        (np.ones((2, 2, 2)), {0: 0}, "over two axes"),
        (np.zeros((3, 3)), 0, "Nothing is observed"),
    ],
)
def test_a_declaration_that_cannot_be_used_is_refused(data, declared, words):
    with pytest.raises(ValueError, match=words):
        complete(data, missing_values=declared)
