"""`complete` as a scikit-learn transformer. Needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np

from jaxsvt._fit import complete

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxsvt.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN from a low-rank model of the training table.

    `fit` learns the model, and `transform` fills each row from that row's own known values.
    Every column is kept, also one that was empty in training. Sparse input is refused, because
    scikit-learn reads an absent entry as zero and `jaxsvt.complete` reads it as missing.

    Args:
        rank: The rank of the model. By default it is learned.
        mu: Use the plain nuclear-norm fit with this penalty.
        bounds: `(low, high)`: keep the filled values in this range.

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
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        self.rank = rank
        self.mu = mu
        self.bounds = bounds

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from `X`, of shape `(samples, features)`. `y` is ignored."""
        table = self._validate(X, reset=True)
        self.completion_ = complete(
            table, rank=self.rank, mu=self.mu, bounds=self.bounds, progress=False
        )
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of `X`, of shape `(samples, features)`, with its gaps filled."""
        check_is_fitted(self)
        table = self._validate(X, reset=False)
        gappy = np.isnan(table).any(axis=1)
        if gappy.any():
            table[gappy] = self.completion_.transform(table[gappy])
        return table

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
