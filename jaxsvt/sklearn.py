"""`complete` as a scikit-learn transformer. Needs the `sklearn` extra."""

import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxsvt._fit import complete
from jaxsvt._fit.tables.bounds import read_bounds

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxsvt.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["LowRankImputer"]


def _readable(X: Any) -> Any:
    """scikit-learn would drop a mask, and the labels of a DataArray."""
    if isinstance(X, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(X), np.nan, X.data)
    xarray = sys.modules.get("xarray")
    return X.to_pandas() if xarray and isinstance(X, xarray.DataArray) and X.ndim == 2 else X


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN from a low-rank model of the training table.

    `fit` learns the model, and `transform` fills each row from that row's own known values.
    Every column is kept, also one that was empty in training. Sparse input is refused, because
    scikit-learn reads an absent entry as zero and `jaxsvt.complete` reads it as missing.

    Args:
        rank: The rank of the model. By default it is learned.
        mu: Use the plain nuclear-norm fit with this penalty.
        bounds: `(low, high)`: keep the filled values in this range. Each is None, a number, or one
            for each feature. Or a dict of such pairs, by the features' names or positions.

    Attributes:
        completion_: The `jaxsvt.Completion` of the training table, addressed by position.
        n_features_in_: The number of columns seen in `fit`.
        feature_names_in_: Their names, if they were all strings.

    Example:
        >>> import numpy as np
        >>> from jaxsvt.sklearn import LowRankImputer
        >>> train = np.outer(np.arange(1.0, 21.0), [1.0, 2.0, 3.0, 4.0])
        >>> LowRankImputer().fit(train).transform([[5.0, 10.0, np.nan, 20.0]]).round(1)
        array([[ 5., 10., 15., 20.]])
    """

    def __init__(
        self,
        *,
        rank: int | None = None,
        mu: float | None = None,
        bounds: tuple[Any, Any] | Mapping[Any, tuple[float | None, float | None]] | None = None,
    ) -> None:
        self.rank = rank
        self.mu = mu
        self.bounds = bounds

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from `X`, of shape `(samples, features)`. `y` is ignored."""
        table = self._validate(X := _readable(X), reset=True)
        # scikit-learn keeps names only if they are strings.
        labels = X.columns if hasattr(X, "iloc") else getattr(self, "feature_names_in_", None)
        bounds = read_bounds(self.bounds, labels, table.shape[1])
        self.completion_ = complete(
            table, rank=self.rank, mu=self.mu, bounds=bounds, progress=False
        )
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of `X`, of shape `(samples, features)`, with its gaps filled."""
        check_is_fitted(self)
        table = self._validate(_readable(X), reset=False)
        return self.completion_.transform(table) if np.isnan(table).any() else table

    def _validate(self, X: Any, reset: bool) -> np.ndarray:
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            copy=not reset,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
