"""Arrays of other kinds mean what a plain array with NaN in its gaps means."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsvt
from tests.reference import gaps, low_rank

DATA = gaps(low_rank((6, 5), 2), 0.7)
GAPS, WEIGHTS = np.isnan(DATA), 1 + np.arange(30.0).reshape(6, 5)
HIDDEN = np.ma.array(np.where(GAPS, -999, DATA), mask=GAPS)
ROWS, COLS = np.indices(DATA.shape).reshape(2, -1)


def listed(values, weights=None):
    return jaxsvt.entries(ROWS, COLS, values.ravel(), DATA.shape, weights)


def assert_holds(problem, weights=1.0):
    seen = problem.adjoint(problem.b).dense(), problem.adjoint(problem.root).dense()
    np.testing.assert_allclose(seen, [weights * np.nan_to_num(DATA), weights * ~GAPS], rtol=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        HIDDEN,
        list(HIDDEN),
        DATA.astype(">f8"),
        DATA.astype(">f4"),
        pd.DataFrame(DATA).astype("Float64"),
        pd.DataFrame(DATA).astype({0: "Float32", 1: object}),
        np.where(GAPS, None, DATA).tolist(),
    ],
)
def test_gaps_are_read_from_any_dense_array(values):
    assert_holds(jaxsvt.masked(values))


def test_a_masked_array_keeps_its_mask_beside_weights():
    hidden_weights = np.ma.array(np.where(GAPS, -1, WEIGHTS), mask=GAPS)
    assert_holds(jaxsvt.masked(HIDDEN, WEIGHTS), WEIGHTS)
    assert_holds(jaxsvt.masked(HIDDEN, np.ones(DATA.shape, bool)))
    assert_holds(jaxsvt.masked(HIDDEN.data, hidden_weights), WEIGHTS)
    assert_holds(jax.jit(lambda weights: jaxsvt.masked(HIDDEN, weights))(WEIGHTS), WEIGHTS)
    assert_holds(listed(HIDDEN))
    assert_holds(listed(HIDDEN.data, hidden_weights.ravel()), WEIGHTS)
    assert_holds(listed(WEIGHTS, WEIGHTS.ravel()).with_values(HIDDEN.ravel()), WEIGHTS)


def test_big_endian_positions_and_parameters():
    i, j = (index.astype(">i4") for index in np.nonzero(~GAPS))
    assert_holds(jaxsvt.entries(i, j, DATA[~GAPS].astype(">f8"), DATA.shape))
    found = jaxsvt.soft_threshold(np.diag([3, 1]).astype(">i2"), np.array(2, ">f4"))
    np.testing.assert_allclose(found, np.diag([1, 0]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxsvt.soft_threshold(HIDDEN, 1.0),
        lambda: jaxsvt.linear(lambda x: x, HIDDEN, DATA.shape),
        lambda: jaxsvt.entries(np.ma.array([0, 1], mask=[0, 1]), [0, 1], [1.0, 2.0], (2, 2)),
        lambda: jaxsvt.svt(jaxsvt.masked(DATA), constraint=jaxsvt.Box(abs(HIDDEN))),
    ],
)
def test_a_mask_that_has_no_meaning_is_refused(call):
    with pytest.raises(ValueError, match="masked array"):
        call()


def test_text_among_numbers_is_refused():
    with pytest.raises(ValueError, match="must hold numbers"):
        jaxsvt.masked(pd.DataFrame({"a": [1.0, 2.0], "b": ["3", "4"]}))


def test_entries_are_not_counted_in_one_int32():
    """A matrix of more than 2³¹ entries is too large to make here, so read the program."""
    with jax.enable_x64(False):
        values = jax.ShapeDtypeStruct((2**16, 2**16), np.float32)
        text = jax.jit(lambda v: jaxsvt.masked(v).scales().count).lower(values).as_text()
    sums = [line for line in text.splitlines() if "stablehlo.reduce(" in line and "xi32>" in line]
    assert sums and not [line for line in sums if line.endswith("-> tensor<i32>")]
