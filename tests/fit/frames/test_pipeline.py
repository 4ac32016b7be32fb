"""`LowRankImputer` on tables that hold more than numbers."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from jaxsvt.sklearn import LowRankImputer
from tests.fit.frames.cases import KINDS, gappy, trees

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in row")
FULL = trees(200)
TABLE = gappy(FULL)
Y = FULL.height + FULL.girth / 100 + 3 * (FULL.kind == "ash")


def test_a_pipeline_on_a_mixed_frame_beats_the_commonest_value():
    def score(imputer):
        coded = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
        model = make_pipeline(imputer.set_output(transform="pandas"), coded, Ridge())
        return model.fit(TABLE[:120], Y[:120]).score(TABLE[120:], Y[120:])

    assert score(LowRankImputer()) > score(SimpleImputer(strategy="most_frequent")) + 0.1


def test_the_indicators_are_those_of_scikit_learn():
    train = TABLE[["height", "girth"]][:60].assign(whole=FULL.height[:60] ** 2)
    ours, theirs = (kind(add_indicator=True).fit(train) for kind in (LowRankImputer, SimpleImputer))
    new = gappy(train, 0.3, seed=2)
    assert_array_equal(ours.transform(new)[:, 3:], theirs.transform(new)[:, 3:])
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())


@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas])
def test_a_frame_keeps_its_types_and_gains_indicators(make):
    table = TABLE[:60].assign(tag=2**62 + np.arange(60))
    imputer = pickle.loads(pickle.dumps(LowRankImputer(add_indicator=True).fit(make(table))))
    found = imputer.transform(make(table))
    assert list(found.columns) == list(imputer.get_feature_names_out())
    assert list(found["tag"]) == list(table.tag) and set(found["kind"]) == set(KINDS)
    assert_array_equal(found["missingindicator_kind"], table.kind.isna())


def test_named_categories_of_numbers_come_back_in_an_array_of_floats():
    table = TABLE[:60].assign(kind=TABLE.kind.map(dict(ash=0, birch=1, cedar=5)))
    found = LowRankImputer(categorical=["kind"]).fit_transform(table)
    assert found.dtype == float and set(found[:, 2]) == {0, 1, 5}
    assert_allclose(LowRankImputer(categorical=[2]).fit_transform(table.to_numpy()), found)


def test_a_new_level_passes_and_a_wrong_column_does_not():
    imputer, new = LowRankImputer().fit(TABLE[:60]), TABLE[60:70].assign(kind="oak")
    with pytest.warns(UserWarning, match="'oak'"):
        found = imputer.transform(new)
    assert (found.kind == "oak").all() and found.notna().all(axis=None)
    assert_frame_equal(imputer.transform(new, unknown="average"), found)
    with pytest.raises(ValueError, match="feature names"):
        imputer.transform(new.rename(columns=dict(kind="sort")))


def test_objects_with_words_or_with_pandas_gaps():
    assert set(LowRankImputer().fit_transform(TABLE[:60].to_numpy())[:, 2]) == set(KINDS)
    objects = TABLE[["height", "girth"]][:60].astype("Float64").to_numpy(object)
    assert np.isfinite(LowRankImputer().fit_transform(objects)).all()
