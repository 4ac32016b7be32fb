"""Arrays with three or more axes."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import complete
from jaxsvt._fit.learners.context.tensor import multilinear, polyadic
from tests.fit.cases import hidden, scattered
from tests.fit.frames.cases import completed, error


def outer(shape, rank, noise=0.1):
    rng = np.random.default_rng(0)
    parts = [np.ix_(*(rng.normal(size=size) for size in shape)) for _ in range(rank)]
    return sum(np.prod(np.broadcast_arrays(*p), axis=0) for p in parts) + noise * rng.normal(
        size=shape
    )


FULL = outer((12, 9, 7), 2)
CUBE = hidden(FULL, scattered(FULL.shape, 0.5))
COORDS = dict(site=list("abcdefghijkl"), day=np.arange("2024-01-01", "2024-01-10", dtype="M8[D]"))
LABELLED = xr.DataArray(CUBE, COORDS, ["site", "day", "depth"], "heat", dict(unit="K"))


@pytest.fixture(scope="module")
def fit():
    return complete(LABELLED)


@pytest.mark.long
def test_a_cube_is_filled_near_its_noise_which_no_unfolding_alone_is(fit):
    assert (
        error(fit.filled, FULL, CUBE)
        < 0.125
        < error(complete(CUBE.reshape(12, -1)).filled.reshape(CUBE.shape), FULL, CUBE)
    )
    assert repr(fit).startswith("Completion(12 x 9 x 7,")


@pytest.mark.long
def test_an_xarray_keeps_its_labels_and_its_known_cells(fit):
    for found in fit.filled, next(fit.draws(1)), pickle.loads(pickle.dumps(fit)).filled:
        xr.testing.assert_identical(found.where(LABELLED.notnull()), LABELLED)
        assert found.notnull().all()
    assert fit.errors.dims == ("day", "depth") and 0.08 < fit.errors.mean() < 0.16


def test_entries_are_asked_by_one_index_for_each_axis(fit):
    i, j, k = np.nonzero(np.isnan(CUBE))
    at = np.array(COORDS["site"])[i], COORDS["day"][j], k
    assert_allclose(fit.predict(*at), fit.filled.values[i, j, k])
    assert 0.8 < np.mean(np.abs(fit.predict(*at) - FULL[i, j, k]) < 1.645 * fit.std(*at)) < 0.98
    assert np.isfinite(fit.predict("a", COORDS["day"][0], 7, unknown="average"))
    with pytest.raises(TypeError, match="give 3 indices"):
        fit.predict("a", 0)
    with pytest.raises(ValueError, match="depth"):
        fit.predict("a", COORDS["day"][0], 7)


def test_new_slices_are_matched_by_dimension_and_label(fit):
    new = LABELLED[:2]
    turned = new.isel(day=slice(None, None, -1)).transpose("depth", "site", "day")
    found = fit.transform(turned)
    assert found.dims == turned.dims
    xr.testing.assert_allclose(found.sortby("day").transpose(*new.dims), fit.transform(new))
    assert error(fit.transform(new), FULL[:2], new) < 0.3
    with pytest.raises(ValueError, match=r"shape \(k, 9, 7\)"):
        fit.transform(CUBE[0])


@pytest.mark.parametrize("axis", [0, *(pytest.param(a, marks=pytest.mark.long) for a in (1, 2))])
@pytest.mark.filterwarnings("error")
@pytest.mark.sweep_except("0", "2")
def test_whole_fibres_are_filled_along_any_axis(axis):
    full = outer((12, 9, 7), 2, noise=0)
    fibres = scattered([1 if a == axis else size for a, size in enumerate(full.shape)], 0.2)
    cube = hidden(full, np.broadcast_to(fibres, full.shape))
    assert error(complete(cube).filled, full, cube) < 0.01


@pytest.mark.long
def test_four_axes_and_a_gross_error_by_its_place():
    full = outer((7, 6, 5, 4), 2)
    cube = hidden(full, scattered(full.shape, 0.3))
    cube[1, 2, 3, 0] = 999
    fit, said = completed(cube)
    assert_array_equal(np.array(fit.outliers)[:, 0], [1, 2, 3, 0])
    assert "(1, (2, 3, 0))" in said and error(fit.filled, full, cube) < 0.14


def test_the_sum_of_outer_products_finds_the_noise():
    found = polyadic(CUBE, 6)
    assert found.noise == pytest.approx(0.01, rel=0.25) and error(found.mean, FULL, CUBE) < 0.125


@pytest.mark.long
def test_minimize_improves_on_too_few_outer_products():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 14, 4))
    full = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(4, 4, 4)) / 8, *factors)
    cube = hidden(full + 0.01 * rng.normal(size=full.shape), scattered(full.shape, 0.5))
    start = polyadic(cube, 6)
    assert error(multilinear(cube, start).mean, full, cube) < 0.5 * error(start.mean, full, cube)
