"""`LowRankImputer` behaves as scikit-learn expects of a transformer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxsvt.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
FACTORS = RNG.normal(size=(120, 3))
TRUTH = FACTORS @ RNG.normal(size=(3, 12)) + 0.05 * RNG.normal(size=(120, 12))
X = np.where(RNG.random(TRUTH.shape) < 0.7, TRUTH, np.nan)
Y = FACTORS @ [1.0, -2.0, 1.5]


@parametrize_with_checks([LowRankImputer()])
@pytest.mark.long
def test_estimator_checks(estimator, check):
    check(estimator)


def test_unseen_rows_are_filled_close_to_the_truth():
    new = X[60:].copy()
    filled, gaps = LowRankImputer().fit(X[:60]).transform(new), np.isnan(new)
    assert_array_equal(new, X[60:])
    assert_array_equal(filled[~gaps], new[~gaps])
    assert np.sqrt(np.mean((filled - TRUTH[60:])[gaps] ** 2)) < 0.15 * TRUTH.std()


def test_a_grid_search_finds_the_rank_and_beats_the_mean():
    pipeline = make_pipeline(LowRankImputer(), Ridge())
    search = GridSearchCV(pipeline, {"lowrankimputer__rank": [1, 3]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"lowrankimputer__rank": 3}
    mean = cross_val_score(make_pipeline(SimpleImputer(), Ridge()), X, Y, cv=2).mean()
    assert search.best_score_ > mean


def test_pandas_output_feature_names_and_pickling():
    frame = pd.DataFrame(X[:60], range(100, 160), list("abcdefghijkl"))
    imputer = LowRankImputer(bounds=(-1, 1)).set_output(transform="pandas").fit(frame)
    filled = pickle.loads(pickle.dumps(imputer)).transform(frame)
    pd.testing.assert_frame_equal(filled, imputer.transform(frame))
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert filled.where(frame.isna()).abs().max(axis=None) == 1
    assert list(imputer.get_feature_names_out()) == list(frame)


def test_a_column_that_is_empty_in_training_is_kept():
    data = np.where(np.arange(12) == 4, np.nan, X[:60])
    with pytest.warns(UserWarning, match="column 4"):
        filled = LowRankImputer().fit_transform(data)
    assert filled.shape == data.shape and np.isfinite(filled).all()


def test_sparse_input_is_refused():
    with pytest.raises(TypeError, match="[Ss]parse"):
        LowRankImputer().fit(sparse.csr_array(TRUTH))
