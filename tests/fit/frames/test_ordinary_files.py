"""What ordinary files hold, and fills that have an obvious answer."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import complete
from jaxsvt._fit.tables.containers import read
from jaxsvt.sklearn import LowRankImputer
from tests.fit.cases import autoregressions, hidden, low_rank, rms, runs, scattered

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


@pytest.mark.long
def test_many_skewed_amounts_beside_a_category_beat_their_means():
    full = pd.DataFrame(np.exp(low_rank(3000, 20, 1, 0.6) / 2))
    gaps = scattered(full.shape, 0.1)
    kind = np.where(full[0] > 1, "large", "small")
    filled = complete(full.mask(gaps).assign(kind=kind)).filled[full.columns]
    assert rms((filled - full).to_numpy()[gaps]) < 0.8 * rms((full.mean() - full).to_numpy()[gaps])


def test_ones_are_kept_though_one_column_of_them_also_holds_small_fractions():
    rng = np.random.default_rng(0)
    full = 1.0 * (rng.random((500, 3)) < [0.12, 0.25, 0.1])
    full[:25, 0] = rng.uniform(0.02, 0.15, 25)
    gaps = scattered(full.shape, 0.2)
    fit = complete(hidden(rng.permutation(full), gaps))
    assert not len(fit.outliers[0])
    assert fit.filled[gaps[:, 1], 1].mean() == pytest.approx(0.25, abs=0.07)


def towns(seed):
    rng = np.random.default_rng(seed)
    people = np.append(3e6, rng.lognormal(10, 0.5, 119))
    return np.outer(people, [1, 0.45, 0.5, 0.4]) * rng.lognormal(0, 0.07, (120, 4))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.long_except("1")
def test_the_largest_row_is_filled_at_its_own_size_also_as_a_new_row(seed):
    full = towns(seed)
    gaps = scattered(full.shape, 0.08)
    gaps[0] = [False, False, True, False]
    given = hidden(full, gaps)
    fit = complete(given)
    assert fit.filled[0, 2] == pytest.approx(full[0, 2], rel=0.3)
    assert fit.std(0, 2) > 0.03 * full[0, 2]
    assert complete(given[1:]).transform(given[:1])[0, 2] == pytest.approx(full[0, 2], rel=0.3)


@pytest.mark.long
def test_errors_that_meet_in_a_row_by_chance_make_no_large_row():
    full = 20 + low_rank(120, 80, 2, 0.1)
    gaps = scattered(full.shape, 0.2)
    wrong = scattered(full.shape, 0.05, seed=2)
    fit = complete(hidden(full + 30 * wrong, gaps))
    assert rms((fit.filled - full)[gaps]) < 0.13


@pytest.mark.parametrize("fraction", [0.13, 0.3])
@pytest.mark.long_except("0.13")
def test_a_second_mode_is_kept_and_counts_in_the_stated_error(fraction):
    rng = np.random.default_rng(0)
    full = 50 + 10 * low_rank(300, 6, 1, 0.8)
    full[:, 0] = rng.normal(7, 0.9, 300) * np.where(rng.random(300) < fraction, 10, 1)
    gaps = scattered(full.shape, 0.2)
    fit = complete(hidden(full, gaps))
    assert not len(fit.outliers[0])
    assert 0.5 < fit.errors[0] / rms((fit.filled - full)[gaps[:, 0], 0]) < 2


@pytest.mark.long
def test_a_fill_outside_the_packing_of_a_netcdf_file_is_saved_as_it_is():
    def saved(array):
        return xr.load_dataarray(io.BytesIO(bytes(array.to_netcdf(engine="scipy"))), engine="scipy")

    values = np.outer(np.linspace(1, 2, 30), np.linspace(1, 2, 10))
    values[-3:, -3:] = np.nan
    array = xr.DataArray(values, name="v")
    step = np.nanmax(values) / 32000
    array.encoding = {"dtype": "int16", "scale_factor": step, "_FillValue": -32767}
    assert float(saved(complete(saved(array)).filled)[-1, -1]) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("columns", ["a", ["a"], ["a", "kind"]])
def test_attrs_are_kept_and_not_shared(columns):
    data = pd.DataFrame({"a": [1, 2, None, 4], "kind": list("xyxy")})[columns]
    data.attrs = {"units": ["m"]}
    fit = pickle.loads(pickle.dumps(complete(data)))
    fit.filled.attrs["units"].append("s")
    assert next(fit.draws(1)).attrs == data.attrs == {"units": ["m"]}


@pytest.mark.parametrize(("length", "gaps"), [(4, [2]), (6, [1]), (6, [3]), (12, [5, 10])])
def test_a_short_straight_series_stays_straight(length, gaps):
    full = pd.Series(10.0 * np.arange(length), pd.date_range("2024", periods=length))
    assert_allclose(complete(full.mask(np.isin(np.arange(length), gaps))).filled, full, atol=1e-6)


def arc(a, b, turn):
    return (a - b + turn / 2) % turn - turn / 2


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-np.pi, 2 * np.pi)])
@pytest.mark.long_except("0-360")
def test_directions_are_filled_drawn_and_transformed_across_the_cut(start, turn):
    rng = np.random.default_rng(0)
    swing = rng.normal(0, 0.08, 300)
    full = np.column_stack([start + (swing + rng.normal(0, 0.01, 300)) % 1 * turn, swing])
    gaps = scattered(full.shape, np.array([0.3, 0]))
    given = hidden(full, gaps)
    fit = pickle.loads(pickle.dumps(complete(given)))
    for found in fit.filled, next(fit.draws(1)), fit.transform(given):
        assert_array_equal(found[~gaps], full[~gaps])
        assert rms(arc(found, full, turn)[gaps]) < 0.03 * turn
        assert start <= found[:, 0].min() and found[:, 0].max() <= start + turn
    errors = arc(fit.predict(*np.nonzero(gaps)), full[gaps], turn)
    assert 0.8 < np.mean(np.abs(errors) < 1.645 * fit.std(*np.nonzero(gaps))) < 0.99
    assert 0.6 < fit.error / rms(errors) < 1.6 and 0.6 < fit.errors[0] / rms(errors) < 1.6


@pytest.mark.long
def test_a_wind_that_turns_full_circle_is_interpolated_on_it():
    full = np.cumsum(np.random.default_rng(0).normal(2, 5, 400)) % 360
    gaps = scattered(full.shape, 0.2)
    assert rms(arc(complete(hidden(full, gaps)).filled, full, 360)[gaps]) < 6


def test_an_identifier_that_repeats_is_a_category_in_complete_and_in_the_imputer():
    rng = np.random.default_rng(0)
    patient = rng.permutation(np.arange(150) % 30)
    height = rng.normal(170, 10, 30)[patient]
    full = pd.DataFrame({"patient_id": rng.permutation(9000)[patient], "height": height})
    given = full.mask(scattered(full.shape, np.array([0, 0.15])))
    filled = complete(given).filled
    assert filled["patient_id"].equals(full["patient_id"]) and rms(filled["height"] - height) < 1
    assert rms(LowRankImputer().fit_transform(given)[:, 1] - height) < 1


def panel():
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product([list("ABCDEFGHIJ"), range(2000, 2012)])
    frame = keys.to_frame(index=False, name=["country", "year"])
    frame["y"] = (rng.normal(0, 10, (10, 1)) + rng.normal(size=(10, 12)).cumsum(axis=1)).ravel()
    frame["entered"] = pd.Timestamp("2020") + pd.to_timedelta(rng.permutation(120), "D")
    return frame.sample(frac=1, random_state=0).assign(y=lambda f: f["y"].mask(f.index % 7 == 0))


@pytest.mark.parametrize("twice", [0, 1, 4])
@pytest.mark.parametrize("form", ["columns", "index", "with a date"])
def test_a_panel_is_found_despite_another_date_and_repeated_rows(form, twice):
    frame = pd.concat([panel(), panel()[:twice]])
    given = frame if form == "with a date" else frame.drop(columns="entered")
    given = given.set_index(["country", "year"]) if form == "index" else given
    timeline = read(given, "data").timelines[0]
    assert_array_equal(timeline.times, frame["year"])
    assert len(set(zip(timeline.units, frame["country"], strict=True))) == 10


def test_monthly_dates_are_no_panel_of_months_by_year():
    dates = pd.date_range("2000", periods=120, freq="MS")
    values = hidden(autoregressions(1, 120, 0.9)[0], scattered(120, 0.1))
    frame = pd.DataFrame({"year": dates.year, "month": dates.month, "date": dates, "y": values})
    assert read(frame, "data").timelines[0].units is None


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.long_except("True")
def test_two_sets_of_dummies_each_add_up_to_one_and_are_drawn_at_their_rates(together):
    rng = np.random.default_rng(0)
    rates = [0.6, 0.25, 0.1, 0.05]
    full = np.hstack([np.eye(4)[rng.choice(4, 300, p=rates)], np.eye(3)[rng.choice(3, 300)]])
    gaps = scattered((300, 7), 0.25)[:, [0, 0, 0, 0, 1, 1, 1] if together else slice(None)]
    fit = complete(hidden(full, gaps))
    drawn = np.array(list(fit.draws(8)))
    for group in np.s_[..., :4], np.s_[..., 4:]:
        assert_allclose(fit.filled[group].sum(axis=-1), 1, atol=1e-3)
        assert_array_equal(drawn[group].sum(axis=-1), 1)
    assert np.isin(drawn, [0, 1]).all() and fit.filled.min() >= 0
    assert_allclose(drawn.mean(axis=(0, 1)), np.nanmean(hidden(full, gaps), axis=0), atol=0.025)


@pytest.mark.long
def test_draws_of_counts_are_whole_and_keep_their_mean_and_their_totals():
    counts = np.random.default_rng(0).poisson([0.4, 3, 20, 8], (200, 4))
    full = np.column_stack([counts, counts[:, :2].sum(axis=1), counts.sum(axis=1)])
    drawn = np.array(list(complete(hidden(full, scattered(full.shape, 0.25))).draws(5)))
    assert_array_equal(drawn, np.rint(drawn).clip(0))
    assert_array_equal(drawn[..., :2].sum(axis=-1), drawn[..., 4])
    assert_array_equal(drawn[..., :4].sum(axis=-1), drawn[..., 5])
    assert_allclose(drawn.mean(axis=(0, 1)), full.mean(axis=0), rtol=0.1)


@pytest.mark.long
def test_the_stated_error_holds_where_every_series_is_missing_at_once():
    shared = low_rank(12, 2, 2) @ autoregressions(2, 600, 0.9)
    full = shared + 0.1 * autoregressions(12, 600, 0.99, seed=1)
    gaps = scattered(full.shape, 0.2) | runs(full.shape, 60, 0.1)
    gaps[:, 100:115] = gaps[:, 400:415] = True
    fit = complete(hidden(full, gaps))
    assert 0.5 < fit.error / rms((fit.filled - full)[gaps]) < 2
