"""Degenerate input gets the obvious answer or a warning; bad input gets an error with its cause."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import jaxsvt
from jaxsvt import complete
from jaxsvt._fit.tables import survey
from jaxsvt._fit.tables.observed import Observed

NAN = np.nan
SMALL = np.outer(np.arange(1.0, 7.0), np.arange(1.0, 5.0))


def with_value(value, index=(2, 1)):
    data = SMALL.copy()
    data[index] = value
    return data


def long_form(*pairs):
    return pd.Series(1.0, pd.MultiIndex.from_tuples(pairs))


def twice(shape=(3, 3)):
    return sparse.coo_array(([1.0, 2.0, 3.0], ([1, 0, 1], [2, 0, 2])), shape)


def test_empty_lines_get_fallback_values_and_one_warning_that_names_them():
    data = pd.DataFrame(with_value(NAN, 4), list("uvwxyz"), list("abcd")).assign(c=NAN)
    with pytest.warns(UserWarning, match="row 'y'.*column 'c'") as caught:
        filled = complete(data).filled
    assert len(caught) == 1 and caught[0].filename == __file__
    assert filled.shape == (6, 4) and np.isfinite(filled).all(axis=None)
    assert "disconnected" not in str(caught[0].message)


def test_a_disconnected_pattern_is_reported():
    data = with_value(NAN, np.s_[:3, 2:])
    data[3:, :2] = NAN
    with pytest.warns(UserWarning, match="disconnected.* 2 groups.*columns 0 and 2"):
        assert np.isfinite(complete(data).filled).all()


@pytest.mark.parametrize(("rank", "share"), [(10, 0.2), (None, 0.05)])
def test_too_few_entries_are_reported(rank, share):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 10)) @ rng.normal(size=(10, 60))
    with pytest.warns(UserWarning, match="poorly determined"):
        complete(np.where(rng.random(truth.shape) < share, truth, NAN), rank=rank)


@pytest.mark.parametrize("seed", range(20))
def test_the_sampled_survey_agrees_with_the_whole_graph(seed, monkeypatch):
    monkeypatch.setattr(survey, "_CHUNK", 500)
    rng = np.random.default_rng(seed)
    m, n = rng.integers(150, 250, 2)
    # Dense blocks and empty lines, with a few bridges that a sample is likely to miss.
    left, right = rng.choice(4, m, p=[0.6, 0.2, 0.1, 0.1]), rng.choice(3, n, p=[0.7, 0.2, 0.1])
    known = (left[:, None] == right) & (rng.random((m, n)) < (0.9 if seed % 4 else 0.005))
    known[rng.integers(0, m, seed), rng.integers(0, n, seed)] = True
    rows, cols = np.nonzero(known)
    found = survey.survey(Observed(rows, cols, np.ones(len(rows)), (m, n)))
    graph = np.block([[np.zeros((m, m)), known], [known.T, np.zeros((n, n))]])
    empty = (~graph.any(0)).sum()
    assert len(found.leaders) == connected_components(graph)[0] - empty
    assert_array_equal(found.used[0], np.flatnonzero(known.any(1)))
    assert_array_equal(found.used[1], np.flatnonzero(known.any(0)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [SMALL, SMALL[:1], SMALL[:, :1], SMALL[:1, :1]])
def test_a_table_with_no_gaps_comes_back_as_it_is(data):
    assert_array_equal(complete(data).filled, data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, -7.5, 1e-200, 1e200])
def test_a_constant_table_is_filled_with_the_constant(value):
    fit = complete(np.where(np.isnan(with_value(NAN)), NAN, value))
    assert_allclose(fit.filled, value, rtol=1e-6)
    assert np.isfinite([fit.error, fit.std(2, 1)]).all()


@pytest.mark.filterwarnings("ignore:Nothing is observed in")
def test_a_single_observation_fills_the_table():
    data = np.full((6, 4), NAN)
    data[2, 1] = 3.0
    assert_allclose(complete(data).filled, 3.0, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Nothing is observed in")
def test_the_gap_of_a_single_row_gets_its_mean():
    assert_allclose(complete([[1.0, NAN, 3.0]]).filled, [[1, 2, 3]], atol=1e-3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.full((3, 3), NAN), "Nothing is observed"),
        (sparse.csr_array((3, 3)), "Nothing is observed"),
        (np.zeros((0, 3)), "must not be empty"),
        (pd.DataFrame(), "must not be empty"),
        (np.ones((2, 0, 2)), "must not be empty"),
        (sparse.coo_array(np.ones(3)), "2-D"),
        ("table.csv", "but it is a str"),
        (None, "but it is a NoneType"),
        ([[1, 2], [3]], "not a rectangular array"),
        ([["1", "2"]], "real numbers"),
        ([[None, "2"]], r"'2' at position \(0, 1\)"),
        (SMALL * 1j, "complex"),
        (sparse.csr_array(SMALL * 1j), "complex"),
        (with_value(np.inf), r"inf at position \(2, 1\)"),
        (np.ma.array(with_value(NAN), mask=False), r"nan at position \(2, 1\)"),
        (sparse.csc_array(with_value(NAN)), r"nan at position \(2, 1\)"),
        (pd.DataFrame(with_value(-np.inf), columns=list("abcd")), r"-inf at position \(2, 'b'\)"),
        (pd.DataFrame({"a": [1], "zip": ["0150"]}, dtype=object), "Column 'zip'"),
        (pd.DataFrame({"a": [1.0], "z": [1j]}), "Column 'z'.*complex"),
        (pd.Series([1.0], pd.MultiIndex.from_tuples([(0, 0, 0)])), "3 levels.*to_xarray"),
        (long_form(("a", 1), (None, 2)), "missing label"),
        (long_form(("a", 1), ("b", 2), ("a", 1)), r"\('a', 1\) more than once"),
        (twice(), r"\(1, 2\) more than once"),
        (twice((10**6, 10**6)), r"\(1, 2\) more than once"),
        (twice((10**12, 10**12)), r"\(1, 2\) more than once"),
        (sparse.csr_array(([1.0, 2.0], [2, 2], [0, 0, 2]), (2, 3)), r"\(1, 2\) more than once"),
        (sparse.csc_array(([1.0, 2.0], [2, 2], [0, 0, 2]), (3, 2)), r"\(2, 1\) more than once"),
        (sparse.csr_array(([1.0], [7], [0, 1]), (1, 3)), "out of range.* 7"),
        (sparse.csr_array(([1.0], [-1], [0, 1]), (1, 3)), "out of range.* -1"),
    ],
)
def test_bad_data_are_refused_with_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        complete(data)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("rank", value) for value in (0, -1, 2.5, True, 5)],
        *[("mu", value) for value in (-1, NAN, np.inf, "1", [1, 2])],
        *[("bounds", value) for value in (1, (2, 1), (0, NAN), (1, 2, 3), (np.inf, None))],
    ],
)
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        complete(SMALL, **{name: value})


@pytest.mark.parametrize("make", [lambda x: x, jaxsvt.masked])
def test_a_trace_is_pointed_to_solve(make):
    with pytest.raises(ValueError, match="runs eagerly.*solve"):
        jax.jit(lambda x: complete(make(x)).filled)(SMALL)


def test_a_problem_built_from_bad_input_under_jit_is_refused():
    with pytest.raises(ValueError, match=r"finite.*position \(2, 1\)"):
        complete(jax.jit(jaxsvt.masked)(with_value(np.inf)))
