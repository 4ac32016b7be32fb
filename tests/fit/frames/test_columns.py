"""What each column is taken for, and that what was known comes back as it was."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from jaxsvt import complete, masked
from jaxsvt._fit.tables.containers import read
from tests.fit.frames.cases import KINDS, completed, gappy, trees

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in row")
TABLE = gappy(trees(40))
NUMBERS = TABLE[["height", "girth"]]


def numbers_of(*cells):
    return read(pd.DataFrame({"x": list(cells)}), "data").observed.dense()[:, 0]


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["1.5", "-", "2"], [1.5, np.nan, 2]),
        (["3,5", "12,25", "n/a"], [3.5, 12.25, np.nan]),
        (["12%", "7.5 %", "0"], [12, 7.5, 0]),
        (["$1,200.50", "($3)", "-$4"], [1200.5, -3, -4]),
        (["1.234,5", "2 000", "−1"], [1234.5, 2000, -1]),
        (["1e-3", " 4 ", ""], [0.001, 4, np.nan]),
        ([1.5, "-", 2], [1.5, np.nan, 2]),
    ],
)
def test_numbers_stored_as_text_are_read(cells, wanted):
    assert_allclose(numbers_of(*cells), wanted)


@pytest.mark.parametrize(
    ("cells", "quoted"),
    [
        (["1,200", "3,400"], "'1,200'.*decimals or thousands"),
        (["1.5", "2.5", "3.5", "<0.1"], "'<0.1'"),
        (["$3", "4€"], "mixes units"),
        ([1.5, 2.5, "51.2"], "'51.2'"),
        ([f"{k} kg" for k in range(20)] * 3, "'0 kg'"),
    ],
)
def test_numbers_in_doubt_are_refused_with_a_cell_and_the_column(cells, quoted):
    with pytest.raises(ValueError, match=f"Column 'x'.*{quoted}"):
        numbers_of(*cells)


@pytest.mark.parametrize(
    ("levels", "words"),
    [(["0", "1", "2", "3+"], "'3+'"), (["red", "Red ", "tan"], "'Red '"), (["a", "?"], "'?'")],
)
def test_levels_in_doubt_are_named(levels, words):
    table = read(pd.DataFrame({"x": 3 * levels}), "data")
    assert set(table.mixed.columns[0].levels) == set(levels) and words in table.remarks[0]


def test_a_file_with_decimal_commas_and_dashes_is_filled_as_the_plain_one():
    text = NUMBERS.round(2).to_csv(index=False, sep=";", decimal=",", na_rep="-")
    fit = complete(pd.read_csv(io.StringIO(text), sep=";"))
    assert_frame_equal(fit.filled, complete(NUMBERS.round(2)).filled)
    assert "text read as numbers: 'height', 'girth'" in repr(fit)


def test_names_identifiers_and_dates_come_back_untouched_and_the_summary_says_so():
    others = dict(
        name=[f"tree {i}" for i in range(40)],
        tag=pd.Series(2**62 + np.arange(40), dtype="Int64").mask(np.arange(40) == 5),
        plot_id=np.arange(40)[::-1],
        day=pd.date_range("2024", periods=40, tz="UTC"),
    )
    fit, said = completed(table := TABLE.assign(**others))
    assert_frame_equal(fit.filled[list(others)], table[list(others)], check_exact=True)
    assert_frame_equal(fit.filled.mask(TABLE.isna())[list(TABLE)], TABLE, check_exact=True)
    assert "Column 'tag'" in said and np.isnan(fit.errors["tag"]) and fit.errors["name"] == 0
    for words in "'name' (names)", "'plot_id' (identifiers)", "dates: 'day'", "categories: 'kind'":
        assert words in repr(fit)


def test_a_skipped_column_informs_nothing():
    table = NUMBERS.assign(copy=trees(40).height.mask(np.arange(40) == 3))
    assert_frame_equal(
        complete(table, skip="copy").filled, complete(NUMBERS).filled.assign(copy=table["copy"])
    )


def test_booleans_are_shares_unless_they_are_named():
    table = NUMBERS.assign(tall=(trees(40).height > 1).astype("boolean").mask(TABLE.kind.isna()))
    shares = complete(table).filled.tall
    assert shares.between(0, 1).all() and not shares.isin([0, 1]).all()
    levels = complete(table, categorical=["tall"]).filled.tall
    assert levels.dtype == "boolean" and levels.notna().all()


@pytest.mark.parametrize(
    "column",
    [
        TABLE.kind.astype(object),
        TABLE.kind.astype("string"),
        TABLE.kind.astype(pd.CategoricalDtype(["cedar", "unused", "birch", "ash"], ordered=True)),
        TABLE.kind.map(dict(ash=10, birch=20, cedar=50)).astype("Int64").astype("category"),
    ],
    ids=["object", "string", "ordered", "integers"],
)
def test_a_category_keeps_its_type_and_gets_its_own_levels(column):
    found = complete(NUMBERS.assign(kind=column)).filled.kind
    assert_series_equal(found[column.notna()], column.dropna())
    assert set(found) == set(column.dropna())


@pytest.mark.parametrize(
    "make",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).cast({"kind": pl.Enum(KINDS)}),
        lambda frame: pa.Table.from_pandas(frame.astype({"kind": "category"})),
    ],
    ids=["polars", "enum", "arrow"],
)
@pytest.mark.long_except("polars")
def test_other_frames_are_filled_as_pandas_is(make):
    fit, wanted = complete(table := make(TABLE)), complete(TABLE)
    assert fit.filled.schema == table.schema
    assert_array_equal(fit.filled.to_pandas().to_numpy(), wanted.filled.to_numpy())
    assert fit.errors == pytest.approx(wanted.errors.to_dict())
    assert_allclose(fit.probabilities("kind").to_pandas(), wanted.probabilities("kind"))


def test_objects_with_pandas_gaps_and_lists_with_words():
    objects = NUMBERS.astype("Float64").to_numpy(object)
    assert_allclose(complete(objects).filled, complete(NUMBERS).filled)
    assert_array_equal(complete(TABLE.to_numpy().tolist()).filled, complete(TABLE).filled)


def test_an_array_names_its_categories_by_position():
    array = NUMBERS.assign(kind=TABLE.kind.map(dict(ash=1, birch=2, cedar=7))).to_numpy(float)
    fit = complete(array, categorical=[2])
    assert fit.filled.dtype == float and set(fit.filled[:, 2]) == {1, 2, 7}
    assert_allclose(fit.probabilities(2), complete(TABLE).probabilities("kind"))


def test_arrows_decimal_and_null_columns():
    prices = [None if i % 7 == 0 else Decimal(i) / 4 for i in range(40)]
    table = pa.table(dict(NUMBERS, price=pa.array(prices), nothing=pa.nulls(40)))
    for data in table, table.to_pandas(types_mapper=pd.ArrowDtype):
        fit, said = completed(data)
        assert_allclose(np.asarray(fit.filled["price"])[1:7], np.arange(1, 7) / 4)
        assert "column 'nothing'" in said and np.isfinite(np.asarray(fit.filled["price"])).all()


def test_a_column_with_too_many_levels_is_skipped_or_refused_by_name():
    table = gappy(pd.DataFrame(dict(x=1.0, town=[f"t{i % 1100}" for i in range(3300)])), 0.01)
    fit, said = completed(table)
    assert "Column 'town' of `data` is skipped: it has 1,100 levels" in said
    assert_series_equal(fit.filled.town, table.town)
    with pytest.raises(ValueError, match="Column 'town'.*1,100 levels.*1,000"):
        complete(table, categorical=["town"])


@pytest.mark.long
def test_a_list_of_ratings_is_told_what_to_pass():
    user, item = np.nonzero(np.random.default_rng(0).random((12, 9)) < 0.5)
    said = completed(pd.DataFrame(dict(user=user, item=item, stars=1 + user * item % 5)))[1]
    assert "set_index(['user', 'item'])['stars']" in said


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TABLE, dict(categorical=["hue"]), "`categorical` holds the label 'hue'"),
        (TABLE, dict(categorical=["kind"], skip=["kind"]), "'kind'.*both"),
        (TABLE, dict(bounds=dict(kind=(0, 1))), "'kind', which is not modelled as numbers"),
        (TABLE, dict(skip=list(TABLE)), "nothing to fill"),
        (np.ones((3, 3, 3)), dict(categorical=[0]), "two axes"),
        (masked(np.eye(3), np.full((3, 3), 0.5)), dict(skip=[0]), "no weights"),
    ],
)
def test_wrong_wishes_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        complete(data, **options)
