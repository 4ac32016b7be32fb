"""Gross errors: found, named and discounted; and real extremes left alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets

import jaxsvt
from jaxsvt.sklearn import LowRankImputer
from tests.fit.cases import rms

pytestmark = pytest.mark.filterwarnings("error")


def table(shape=(200, 20), rank=3, noise=0.1, hidden=0.3, seed=0):
    """The whole table, the same with gaps, and its known positions in random order."""
    rng = np.random.default_rng(seed)
    full = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    full += noise * rng.normal(size=shape)
    given = np.where(rng.random(shape) < hidden, np.nan, full)
    return full, given, rng.permutation(np.argwhere(~np.isnan(given))).T


def error(filled, full, given):
    return rms((filled - full)[np.isnan(given)])


def pairs(rows, cols):
    return set(zip(rows, cols, strict=True))


@pytest.mark.parametrize("code", [-999, 1e30])
@pytest.mark.long_except("-999")
def test_one_code_is_named_by_its_labels_and_kept_as_given(code):
    full, given, (i, j) = table()
    clean = jaxsvt.complete(given)
    given[i[0], j[0]] = code
    frame = pd.DataFrame(given, index=np.arange(200) + 1000).add_prefix("c")
    with pytest.warns(UserWarning, match="1 entry looks like a gross error") as said:
        fit = jaxsvt.complete(frame)
    assert f"{code:g} at ({i[0] + 1000}, 'c{j[0]}')" in str(said[0].message)
    assert pairs(*fit.outliers) == {(i[0] + 1000, f"c{j[0]}")} and not len(clean.outliers[0])
    assert fit.filled.iloc[i[0], j[0]] == code and "1 discounted" in repr(fit)
    assert fit.predict(*fit.outliers) == pytest.approx(full[i[0], j[0]], abs=0.5)
    assert error(fit.filled.to_numpy(), full, given) < 1.05 * error(clean.filled, full, given)
    assert abs(fit.predict("new", f"c{j[0]}", unknown="average")) < 1
    assert pairs(*pickle.loads(pickle.dumps(fit)).outliers) == pairs(*fit.outliers)


@pytest.mark.parametrize(
    ("shape", "share", "size"),
    [((200, 20), 0.05, 7), ((20, 300), 0.01, 20), ((600, 100), 0.002, 15), ((1500, 8), 0.01, 30)],
)
@pytest.mark.long_except("shape0-0.05-7")
def test_errors_at_random_places_cost_next_to_nothing(shape, share, size):
    full, given, (i, j) = table(shape, rank=2 if min(shape) < 10 else 3, hidden=0.25)
    clean, wrong = jaxsvt.complete(given), slice(int(share * len(i)))
    given[i[wrong], j[wrong]] += size * (-1) ** i[wrong]
    with pytest.warns(UserWarning, match="look like gross errors"):
        fit = jaxsvt.complete(given)
    planted, gaps = pairs(i[wrong], j[wrong]), np.nonzero(np.isnan(given))
    assert len(pairs(*fit.outliers) ^ planted) <= 0.05 * len(planted)
    assert error(fit.filled, full, given) < 1.3 * error(clean.filled, full, given)
    assert 0.85 < np.mean(np.abs(fit.predict(*gaps) - full[gaps]) < 1.645 * fit.std(*gaps)) < 0.95


@pytest.mark.parametrize(("code", "where"), [(-99, np.s_[::20, 4]), (25, np.s_[::20, 4]), (-99, 7)])
@pytest.mark.long_except("-99-where0")
def test_a_value_that_recurs_is_called_a_code(code, where):
    full, given, _ = table()
    full, given = full + 10, given + 10
    clean, given[where] = jaxsvt.complete(given), code
    with pytest.warns(UserWarning, match=f'The value {code} is .* like a code for "missing"'):
        fit = jaxsvt.complete(given)
    assert pairs(*fit.outliers) == pairs(*np.nonzero(given == code))
    assert error(fit.filled, full, given) < 1.3 * error(clean.filled, full, given)


@pytest.mark.long
def test_a_slipped_decimal_point_in_exact_data_leaves_the_fill_exact():
    full, given, (i, j) = table((80, 60), noise=0)
    given[i[:3], j[:3]] *= 10
    with pytest.warns(UserWarning, match="3 entries"):
        fit = jaxsvt.complete(given)
    assert error(fit.filled, full, given) < 1e-8
    assert (np.diff(np.abs(full[fit.outliers])) < 0).all()


@pytest.mark.long
def test_a_rating_off_the_scale_in_a_sparse_table():
    full, given, (i, j) = table((1500, 900), rank=2, noise=0.5, hidden=0.98)
    values, test = np.clip(np.rint(3 + full[i, j] / 2), 1, 5), slice(-3000, None)

    def fitted(values):
        fit = jaxsvt.complete(
            sparse.coo_array((values[:-3000], (i[:-3000], j[:-3000])), full.shape)
        )
        return fit, rms(fit.predict(i[test], j[test]) - values[test])

    clean = fitted(values)[1]
    values[:3] = 99, -1e4, 45
    with pytest.warns(UserWarning, match="3 entries look like gross errors .*: -10000 at"):
        fit, found = fitted(values)
    assert pairs(*fit.outliers) == pairs(i[:3], j[:3]) and found < 1.02 * clean


@pytest.mark.parametrize("noise", [0.1, 0])
@pytest.mark.long_except("0.1")
def test_new_rows_are_screened_too(noise):
    full, given, _ = table((300, 20), noise=noise)
    imputer, new = LowRankImputer().fit(given[:200]), given[200:].copy()
    clean = imputer.transform(new)
    rows = np.arange(0, 100, 4)
    new[rows, rows % 20] = np.where(rows % 8, -999, full[200 + rows, rows % 20] + 10)
    with pytest.warns(UserWarning, match="25 entries look like gross errors"):
        found = imputer.transform(new)
    np.testing.assert_array_equal(found[~np.isnan(new)], new[~np.isnan(new)])
    assert error(found, full[200:], new) < 1.3 * error(clean, full[200:], new) + 1e-6
    # Rows that are only larger than those of the fit are no errors.
    assert error(imputer.transform(3 * given[200:]) / 3, full[200:], new) < 0.2


def test_a_short_new_row_may_hold_several_codes():
    full, given, _ = table((400, 6), rank=1)
    fit, row = jaxsvt.complete(given), np.array([-999, -999, -999, *full[0, 3:5], np.nan])
    with pytest.warns(UserWarning, match="3 entries"):
        found = fit.transform([row])[0, 5]
    assert found == fit.transform([np.where(row == -999, np.nan, row)])[0, 5]


def test_an_error_in_a_symmetric_table_is_not_copied_to_its_mirror_image():
    points = np.random.default_rng(0).random((60, 2))
    full = np.linalg.norm(points[:, None] - points, axis=-1)
    given = np.where(np.random.default_rng(1).random(full.shape) < 0.5, np.nan, full)
    given[3, 9], given[9, 3] = -999, np.nan
    with pytest.warns(UserWarning, match=r"1 entry .* -999 at \(3, 9\)"):
        fit = jaxsvt.complete(given)
    assert fit.filled[9, 3] == pytest.approx(full[9, 3], abs=0.05)


@pytest.mark.long
def test_the_plain_nuclear_norm_model_discounts_nothing():
    _, given, (i, j) = table((30, 20))
    given[i[0], j[0]] = -999
    assert not len(jaxsvt.complete(given, mu=1.0).outliers[0])


def _extremes(name):
    rng, full = np.random.default_rng(1), table((300, 30), 2, 0)[0]
    match name:
        case "counts":
            return rng.poisson(np.exp(0.7 * full))
        case "rare ones":
            return full + rng.normal(size=full.shape) > 2.5
        case "heavy tails":
            return full + 0.3 * rng.standard_t(4, full.shape)
        case "loud rows":
            return (full + 0.3 * rng.normal(size=full.shape)) * rng.lognormal(size=(300, 1))
        case "a total":
            full = full[:, :6] + 5 + 0.3 * rng.normal(size=(300, 6))
            return np.vstack([full, full.sum(axis=0)])
        case "a step":
            full[-25:, 0] += 20
            return full + 0.3 * rng.normal(size=full.shape)
        case "a small group":
            member = rng.random((300, 1)) < 0.1
            return np.hstack([full[:, :6], member, 20 * member]) + [*[0.3] * 6, 0, 1] * rng.normal(
                size=(300, 8)
            )
        case "correlations":
            return np.corrcoef(full[:60] / 3 + rng.normal(size=(60, 30)))
        case "a bright patch":
            full[100:130, 10:16] += 8
            return full + 0.1 * rng.normal(size=full.shape)
    return datasets.load_digits().data[:500]


@pytest.mark.parametrize(
    "name",
    ["counts", "rare ones", "heavy tails", "loud rows", "a total", "a step", "a small group"]
    + ["correlations", "a bright patch", "digits"],
)
@pytest.mark.long_except("heavy tails", "a total")
def test_real_extremes_are_no_errors(name):
    full = _extremes(name)
    given = np.where(np.random.default_rng(2).random(full.shape) < 0.25, np.nan, full)
    assert not len(jaxsvt.complete(given).outliers[0])
