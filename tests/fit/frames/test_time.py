"""Time as it is recorded, against the interpolation that pandas would do."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxsvt import complete
from jaxsvt._fit.tables.dates import readings
from tests.fit.frames.cases import completed, error, gappy

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2023", periods=120)
WALK = pd.Series(np.random.default_rng(0).normal(size=120).cumsum(), DAYS, name="level")
SERIES = gappy(WALK)


def long(*cases):
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


@pytest.mark.long
def test_one_series_comes_back_as_it_came():
    found = complete(SERIES).filled
    assert found.name == "level" and found.index.equals(DAYS)
    lines = SERIES.interpolate(limit_direction="both")
    assert error(found, WALK, SERIES) < 1.05 * error(lines, WALK, SERIES)
    for data in SERIES.to_numpy(), pl.Series(SERIES.to_numpy()), xr.DataArray(SERIES):
        assert type(other := complete(data).filled) is type(data)
        assert_allclose(other, found)


@pytest.mark.parametrize("place", ["column", *long("index", "shuffled")])
def test_irregular_stamps_are_as_good_as_lines_in_time(place):
    rng = np.random.default_rng(0)
    steps = rng.lognormal(0, 1.5, 300)
    stamps = pd.Timestamp("2024") + pd.to_timedelta(steps.cumsum(), "h")
    full = pd.DataFrame(np.sqrt(steps)[:, None] * rng.normal(size=(300, 2)), stamps).cumsum()
    table = gappy(full)
    if place == "column":
        found = complete(table.reset_index()).filled.set_index("index")
    else:
        found = complete(table if place == "index" else table.sample(frac=1, random_state=0)).filled
    lines = table.interpolate("time", limit_direction="both")
    assert error(found.loc[stamps], full, table) < 1.1 * error(lines, full, table)


@pytest.mark.parametrize(
    "style",
    ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%B %d, %Y", "%d/%m/%Y %H:%M"],
)
def test_dates_as_text_are_read_as_pandas_wrote_them(style):
    (seconds,) = readings(DAYS.strftime(style).tolist())
    assert_allclose(seconds, (DAYS - pd.Timestamp("1970")).total_seconds(), rtol=0)


@pytest.mark.long
def test_dates_as_text_order_shuffled_rows():
    text = SERIES.set_axis(DAYS.strftime("%d.%m.%Y"))
    found = complete(text.sample(frac=1, random_state=0)).filled
    assert_allclose(found[text.index], complete(SERIES).filled, atol=1e-6)


def test_a_day_that_could_be_a_month_is_not_guessed():
    days = [f"{day:02}/{month:02}/2024" for month in (1, 2, 3) for day in range(1, 11)]
    assert "cannot be told apart" in completed(SERIES[:30].set_axis(days))[1]


@pytest.mark.long
def test_a_missing_stamp_in_the_index_is_kept():
    stamps = DAYS.where(np.arange(120) != 50)
    found = complete(SERIES.set_axis(stamps)).filled
    assert found.index.equals(stamps)
    assert_allclose(found, complete(SERIES).filled, atol=0.5)


@pytest.mark.parametrize("form", ["by year", *long("by unit", "swapped", "text", "numbered")])
def test_a_panel_is_as_good_as_lines_within_each_unit(form):
    rng = np.random.default_rng(0)
    values = 3 * rng.normal(size=(25, 1, 2)) + 0.3 * rng.normal(size=(25, 8, 2)).cumsum(axis=1)
    units = range(25) if form == "numbered" else [f"u{i:02}" for i in range(25)]
    index = pd.MultiIndex.from_product([units, range(2001, 2009)], names=["firm", "year"])
    table = gappy(full := pd.DataFrame(values.reshape(-1, 2), index, ["a", "b"]))
    if form in ("text", "numbered"):
        fit = complete(table.sample(frac=1, random_state=0).reset_index())
        found = fit.filled.set_index(["firm", "year"])
    else:
        data = table.sort_index(level=int(form != "by unit"))
        fit = complete(data.swaplevel() if form == "swapped" else data)
        found = fit.filled.reorder_levels(["firm", "year"])
    lines = table.groupby(level=0).transform(lambda s: s.interpolate(limit_direction="both"))
    assert error(found.loc[index], full, table) < 1.1 * error(lines, full, table)
    assert "a panel of 25 units" in repr(fit)
