"""polars, Arrow and xarray: what was given comes back, and columns go by name."""

import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import complete, plot
from jaxsvt.sklearn import LowRankImputer
from tests.fit.cases import hidden, low_rank, scattered, walks

TRUTH = low_rank(60, 8, 2)
DATA = hidden(TRUTH, scattered(TRUTH.shape, 0.15))
NAMES = list("hbcadefg")
CLOSE = {"atol": 0.02}

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("exact_fit_first"),
]


def polars(values, names=NAMES):
    return pl.DataFrame(values, schema=names, orient="row").fill_nan(None)


def arrow(values, names=NAMES):
    return pa.table([pa.array(c, mask=np.isnan(c)) for c in values.T], names)


def xarray(values, names=NAMES):
    return xr.DataArray(values, {"site": names}, ("day", "site"))


def pandas(values, names=NAMES):
    return pd.DataFrame(values, columns=names)


@pytest.fixture(scope="module", params=[polars, arrow, xarray])
def made(request):
    return request.param, pickle.loads(pickle.dumps(complete(request.param(DATA))))


def test_the_container_comes_back_filled_and_is_asked_by_name(made):
    make, fit = made
    assert type(fit.filled) is type(make(DATA))
    assert_allclose(np.asarray(fit.filled), TRUTH, **CLOSE)
    assert_array_equal(np.asarray(fit.filled)[DATA == DATA], DATA[DATA == DATA])
    assert_allclose(fit.predict([[2], [5]], ["a", "h"]), TRUTH[[[2], [5]], [3, 0]], **CLOSE)
    assert_allclose(
        fit.predict(pl.Series([1, 2]), pa.array(["h", "b"])), TRUTH[[1, 2], [0, 1]], **CLOSE
    )
    assert fit.std(2, "a") < 0.02
    with pytest.raises(ValueError, match="label 'z', which is not in"):
        fit.predict(0, ["a", "z"])


@pytest.mark.parametrize("make", [polars, arrow, xarray, pandas])
def test_new_rows_are_matched_by_name_across_libraries(made, make):
    new = make(DATA[:9, :0:-1], NAMES[:0:-1])
    found = made[1].transform(new)
    assert type(found) is type(new)
    assert_allclose(np.asarray(found), TRUTH[:9, :0:-1], **CLOSE)


def test_the_imputer_and_the_plots_take_it(made):
    make, fit = made
    imputer = LowRankImputer().fit(make(DATA))
    assert list(imputer.feature_names_in_) == NAMES
    assert_allclose(imputer.transform(make(DATA[:9])), TRUTH[:9], **CLOSE)
    with pytest.raises(ValueError, match="feature names"):
        imputer.transform(make(DATA[:, ::-1], NAMES[::-1]))
    assert [tick.get_text() for tick in plot.gaps(fit).axes[0].get_xticklabels()] == NAMES
    assert_array_equal(plot.series(fit, cols="a").axes[0].lines[1].get_ydata(), DATA[:, 3])
    assert_array_equal(plot.series(fit, rows=1).axes[0].lines[1].get_ydata(), DATA[1])
    plt.close("all")


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.DataFrame.to_arrow])
def test_each_column_keeps_a_suitable_type(convert):
    given = polars(DATA * 100).cast({"h": pl.Float32, "b": pl.Int32, "c": pl.Decimal(10, 2)})
    given = given.with_columns(id=pl.int_range(60) % 2 + 2**60, up=TRUTH[:, 0] > 0, none=None)
    with pytest.warns(UserWarning, match="column 'none'"):
        filled = pl.DataFrame(complete(convert(given)).filled)
    assert filled.dtypes == [pl.Float32, *[pl.Float64] * 7, pl.Int64, pl.Boolean, pl.Float64]
    assert filled["id", "up"].equals(given["id", "up"])
    assert np.isfinite(filled.to_numpy()).all()


def test_an_arrow_table_keeps_its_metadata_and_a_batch_is_not_misread_silently():
    table = arrow(DATA).replace_schema_metadata({"source": "lab"})
    assert complete(table).filled.schema.equals(table.schema, check_metadata=True)
    with pytest.warns(UserWarning, match="columns by position.*RecordBatch"):
        assert_allclose(complete(table.to_batches()[0]).filled, TRUTH, **CLOSE)


def test_a_data_array_keeps_all_but_its_gaps_and_may_come_turned():
    days = pd.date_range("2024", periods=60)
    array = xarray(DATA.astype(">f4")).assign_coords(day=days, height=("site", range(8)), run=3)
    array = array.rename("heat").assign_attrs(units="K")
    fit = complete(array)
    xr.testing.assert_identical(fit.filled.where(array.notnull()), array)
    assert fit.filled.dtype == np.float32
    assert_allclose(fit.predict("2024-01-03", "a"), TRUTH[2, 3], **CLOSE)
    assert_allclose(fit.predict(array.day[2], array.site[3]), TRUTH[2, 3], **CLOSE)
    assert_allclose(fit.predict(array.day[:8], array.site), np.diag(TRUTH), **CLOSE)
    xr.testing.assert_allclose(fit.transform(array[:8].T), fit.filled[:8].T, **CLOSE)


@pytest.mark.parametrize("make", [polars, xarray])
@pytest.mark.long
def test_dates_are_fitted_in_their_own_order(make):
    data = hidden(walks(12, 20), scattered((12, 20), 0.2))
    days = pd.date_range("2024", periods=20)
    days = days.strftime("%Y-%m-%d") if make is polars else days
    order = np.random.default_rng(0).permutation(20)
    found = complete(make(data[:, order], list(days[order]))).filled
    assert_allclose(np.asarray(found), complete(data).filled[:, order], atol=1e-3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pa.table({"a": [1.0], "zip": ["0150"]}), "Column 'zip'"),
        (pl.DataFrame({"a": [1.0, np.inf]}), r"inf at position \(1, 'a'\)"),
        (pl.DataFrame(), "must not be empty"),
        (polars(DATA).lazy(), "lazy frame"),
        (xr.DataArray(1.0), "must have a dimension"),
        (xarray(DATA).to_dataset(name="heat"), "Pick one variable"),
        (xr.DataArray([["a"]]), "real numbers"),
    ],
)
def test_what_is_no_table_of_numbers_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        complete(data)


WITHOUT = """
import pickle, sys, warnings

class Absent:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import jaxsvt, polars, pyarrow

columns = {"a": [1, 2, 3, 4], "b": [2.0, None, 6.0, 8.0], "c": [3, 6, None, 12]}
for make in (polars.DataFrame, pyarrow.table):
    fit = pickle.loads(pickle.dumps(jaxsvt.complete(make(columns))))
    assert fit.transform(make(columns).select(["c", "a"])).shape == (4, 2)
    assert type(fit.filled) is type(make(columns)) and fit.predict(1, "b") > 0

sys.modules["narwhals"] = None
with warnings.catch_warnings(record=True) as said:
    assert jaxsvt.complete(polars.DataFrame(columns)).filled.shape == (4, 3)
assert "narwhals is not installed" in str(said[0].message)
"""


@pytest.mark.long
def test_neither_pandas_nor_narwhals_has_to_be_installed():
    subprocess.run([sys.executable, "-c", WITHOUT], cwd=Path(__file__).parents[3], check=True)
