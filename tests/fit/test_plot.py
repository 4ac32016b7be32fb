"""The plots draw the numbers that they claim to."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxsvt
from jaxsvt import plot

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(30, 2)) @ RNG.normal(size=(2, 20))
DATA = np.where(RNG.random(TRUTH.shape) < 0.7, TRUTH, np.nan)
NAMES = list("abcdefghijklmnopqrst")


@pytest.fixture(scope="module")
def fit():
    return jaxsvt.complete(pd.DataFrame(DATA, columns=NAMES))


@pytest.fixture(autouse=True)
def every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def pixels(ax):
    return ax.images[0].get_array().filled(np.nan)


def test_gaps_shows_the_data_beside_the_filled_table(fit):
    left, right = plot.gaps(fit).axes[:2]
    assert_array_equal(pixels(left), DATA)
    assert_allclose(pixels(right), TRUTH, atol=0.01)
    assert left.images[0].get_clim() == right.images[0].get_clim()
    assert [label.get_text() for label in right.get_xticklabels()] == NAMES


def test_gaps_standardizes_columns_on_given_axes(fit):
    figure, axes = plt.subplots(2)
    assert plot.gaps(fit, standardize=True, axes=axes) is figure
    assert_allclose(pixels(axes[1]), (TRUTH - TRUTH.mean(0)) / TRUTH.std(0), atol=0.05)


@pytest.mark.filterwarnings("ignore:Nothing is observed in")
@pytest.mark.long
def test_gaps_samples_a_table_too_large_to_fill():
    rows, cols = np.nonzero(~np.isnan(DATA))
    data = sparse.coo_array((DATA[rows, cols], (1000 * rows, 1000 * cols)), (10**6, 10**6))
    shown = pixels(plot.gaps(jaxsvt.complete(data)).axes[0])
    assert shown.shape == (1000, 1000)
    assert_array_equal(shown[:30, :20], DATA)


@pytest.mark.parametrize("axis", ["rows", "cols"])
def test_series_shows_the_known_values_the_fill_and_its_band(axis):
    noisy = DATA + 0.2 * np.random.default_rng(1).normal(size=DATA.shape)
    frame = pd.DataFrame(noisy, pd.date_range("2024", periods=30)[::-1], NAMES)
    fit = jaxsvt.complete(frame if axis == "cols" else frame.T)
    ax = plot.series(fit, **{axis: ["a", "c"]}).axes[1]
    (filled, known), given = ax.lines, frame["c"].sort_index()
    gaps = given.isna().to_numpy()
    at = (given.index[gaps], "c")[:: 1 if axis == "cols" else -1]
    assert ax.get_title("left") == "c"
    assert_array_equal(known.get_xdata(), given.index)
    assert_array_equal(known.get_ydata(), given)
    assert_allclose(filled.get_ydata()[gaps], fit.predict(*at))
    edges = np.concatenate([path.vertices[:, 1] for path in ax.collections[0].get_paths()])
    for sign in (-1, 1):
        wanted = fit.predict(*at) + sign * 1.645 * fit.std(*at)
        assert np.abs(wanted[:, None] - edges).min(axis=1).max() < 1e-9


def test_series_draws_on_given_axes_against_names(fit):
    figure, axes = plt.subplots(2)
    assert plot.series(fit, rows=3, axes=axes) is figure
    assert [label.get_text() for label in axes[0].get_xticklabels()] == NAMES


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either `rows` or `cols`"),
        ({"rows": 1, "cols": "a"}, "either `rows` or `cols`"),
        ({"cols": "z"}, "'z', which is not in"),
        ({"rows": []}, "names 0 lines"),
        ({"rows": range(30)}, "names 30 lines"),
        ({"rows": [0, 1], "axes": [None]}, "`axes` has 1"),
    ],
)
def test_series_refuses_what_it_cannot_draw(fit, options, message):
    with pytest.raises(ValueError, match=message):
        plot.series(fit, **options)


def test_spectrum_shows_the_singular_values(fit):
    for result in (fit, fit.x):
        drawn = plot.spectrum(result).axes[0].lines[0].get_ydata()
        assert_allclose(drawn[:2], np.linalg.svd(TRUTH)[1][:2], rtol=1e-3)


def test_spectrum_of_a_solution_is_the_thresholded_one():
    drawn = plot.spectrum(jaxsvt.solve(jaxsvt.masked(TRUTH), 1.0)).axes[0].lines[0].get_ydata()
    assert_allclose(drawn, np.linalg.svd(TRUTH)[1][:2] - 1, rtol=1e-3)


def test_convergence_shows_residuals_or_the_sweeps_of_a_fit(fit):
    assert_array_equal(plot.convergence([3, 2]).axes[0].lines[0].get_xydata(), [[1, 3], [2, 2]])
    errors = plot.convergence(fit).axes[0].lines[0].get_ydata()
    assert errors[-1] < 0.1 * errors[0]


@pytest.mark.filterwarnings("error")
def test_nothing_positive_is_drawn_without_complaint():
    plot.convergence([0.0, 0.0])
    plot.spectrum(jaxsvt.LowRank(np.eye(2), np.zeros(2), np.eye(2)))


@pytest.mark.parametrize("draw", [plot.gaps, plot.series, plot.spectrum, plot.convergence])
def test_a_bare_matrix_is_refused(draw):
    with pytest.raises(ValueError, match="must be"):
        draw(DATA)
