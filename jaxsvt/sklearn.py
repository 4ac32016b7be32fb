"""`complete` as a scikit-learn transformer. Needs the `sklearn` extra."""

import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxsvt._fit import complete
from jaxsvt._fit.completion import Unknown, contents
from jaxsvt._fit.new_rows import read_new_rows
from jaxsvt._fit.tables.arrays import as_array
from jaxsvt._fit.tables.bounds import read_bounds
from jaxsvt._fit.tables.checks import check_switch
from jaxsvt._fit.tables.columns import may_identify
from jaxsvt._fit.tables.containers import is_plain, read
from jaxsvt._fit.tables.declared import read_declared
from jaxsvt._fit.tables.mixed import Wishes
from jaxsvt._fit.tables.table import Table

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.impute import MissingIndicator
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxsvt.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["LowRankImputer"]
_FLOATS = [np.float64, np.float32]


def _readable(X: Any) -> Any:
    """scikit-learn would drop a mask and the labels of a DataArray, and fail on `pd.NA`."""
    if isinstance(X, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(X), np.nan, X.data)
    if isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2:
        return as_array(X, "X")
    xarray = sys.modules.get("xarray")
    return X.to_pandas() if xarray and isinstance(X, xarray.DataArray) and X.ndim == 2 else X


def _has_repeating_id(X: Any) -> bool:
    """Whether a column of whole numbers is a category, which only its name can tell."""
    named = any(map(may_identify, getattr(X, "columns", ())))
    mixed = read(X, "X").mixed if named else None
    return bool(mixed and mixed.codes)


def _gaps(table: Table) -> np.ndarray:
    """NaN in the cells that get filled, whatever marked them in the input, and zero elsewhere."""
    found = np.zeros((table.observed.shape[0], table.width))
    found[:, table.mixed.numbers if table.mixed else slice(None)] = 0 * table.observed.dense()
    for position, codes in table.mixed.codes.items() if table.mixed else ():
        found[codes == -1, position] = np.nan
    return found


def _appended(filled: Any, marks: np.ndarray, names: np.ndarray) -> Any:
    if isinstance(filled, np.ndarray):
        return np.hstack([filled, marks])
    columns = dict(zip(names, 1.0 * marks.T, strict=True))
    if hasattr(filled, "iloc"):
        return filled.assign(**columns)
    import narwhals.stable.v2 as nw

    frame = nw.from_native(filled, eager_only=True)
    added = (nw.new_series(*pair, backend=frame.implementation) for pair in columns.items())
    return frame.with_columns(added).to_native()


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill gaps from a model of the training table, which may have text, categories and dates.

    `fit` learns the model, and `transform` fills each row from that row's own known values.
    Every column is kept, also one that was empty in training. Sparse input is refused, because
    scikit-learn reads an absent entry as zero and `jaxsvt.complete` reads it as missing.

    Args:
        rank: The rank of the model. By default it is learned.
        mu: Use the plain nuclear-norm fit with this penalty.
        bounds: `(low, high)`: keep the filled values in this range. Each is None, a number, or one
            for each feature. Or a dict of such pairs, by the features' names or positions.
        screen: Whether to discount gross errors, and to fill codes for missing such as -999.
        categorical: Columns to fill with their own levels, as text and category columns are.
        skip: Columns that pass through untouched and inform nothing.
        missing_values: A value, a list of values, or a dict of either by feature, that is filled as
            NaN is.
        add_indicator: Whether to append a column for each feature that had gaps in `fit`, with a
            one where it was filled.

    Attributes:
        completion_: The `jaxsvt.Completion` of the training table. One of plain numbers is
            addressed by position.
        indicator_: The `MissingIndicator`, or None without `add_indicator`.
        n_features_in_: The number of columns seen in `fit`.
        feature_names_in_: Their names, if they were all strings.

    Examples:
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
        screen: bool = True,
        categorical: Any = None,
        skip: Any = None,
        missing_values: Any = None,
        add_indicator: bool = False,
    ) -> None:
        self.rank = rank
        self.mu = mu
        self.bounds = bounds
        self.screen = screen
        self.categorical = categorical
        self.skip = skip
        self.missing_values = missing_values
        self.add_indicator = add_indicator

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from `X`, of shape `(samples, features)`. `y` is ignored."""
        X, bounds = _readable(X), self.bounds
        indicate = check_switch(self.add_indicator, "add_indicator")
        plain = is_plain(X, "X")
        missing_values = self.missing_values
        stated = Wishes(self.categorical, self.skip).stated
        self._by_column = not plain or stated or _has_repeating_id(X)
        table = self._validate(X, reset=True)
        if not self._by_column:
            # scikit-learn keeps names only if they are strings.
            labels = X.columns if hasattr(X, "iloc") else getattr(self, "feature_names_in_", None)
            bounds = read_bounds(bounds, labels, table.shape[1])
            declared = read_declared(missing_values, labels, table.shape[1])
            missing_values = declared.get(None, declared)
        self.completion_ = complete(
            table,
            rank=self.rank,
            mu=self.mu,
            bounds=bounds,
            progress=False,
            screen=self.screen,
            categorical=self.categorical,
            skip=self.skip,
            missing_values=missing_values,
        )
        fitted = contents(self.completion_).table
        self._floats = plain or fitted.observed.shape[1] == fitted.width
        self.indicator_ = None
        if indicate:
            indicator = MissingIndicator(error_on_new=False).set_output(transform="default")
            self.indicator_ = indicator.fit(_gaps(fitted))
        return self

    def transform(self, X: Any, *, unknown: Unknown = "error") -> Any:
        """A copy of `X` with its gaps filled, and then the indicators.

        It is an array of floats if `fit` saw only numbers, and else the container of `X`. A level
        that `fit` did not see is kept, with a warning unless `unknown` is "average".
        """
        check_is_fitted(self)
        filled = table = self._validate(_readable(X), reset=False)
        fitted = contents(self.completion_)
        coded = fitted.table.coded or fitted.table.declared
        if self._by_column or coded or unknown != "error" or np.isnan(table).any():
            filled = self.completion_.transform(table, unknown=unknown)
        if self._floats and self._by_column:
            filled = check_array(filled, dtype=_FLOATS, ensure_all_finite="allow-nan")
        if self.indicator_ is None:
            return filled
        marks = self.indicator_.transform(
            _gaps(read_new_rows(fitted, table, unknown == "error").table)
        )
        return _appended(filled, marks, self.get_feature_names_out()[self.n_features_in_ :])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Those of the input, and then those of the indicators."""
        names = super().get_feature_names_out(input_features)
        if self.indicator_ is None:
            return names
        return np.concatenate([names, self.indicator_.get_feature_names_out(names)])

    def _validate(self, X: Any, reset: bool) -> Any:
        if self._by_column and hasattr(X, "columns"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if self._by_column and not is_plain(X, "X"):
            return validate_data(self, as_array(X, "X"), reset=reset, skip_check_array=True)
        return validate_data(
            self, X, reset=reset, dtype=_FLOATS, ensure_all_finite="allow-nan", copy=not reset
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What one that was pickled before it had these options did.
        options = dict(
            screen=True, categorical=None, skip=None, missing_values=None, add_indicator=False
        )
        fitted = dict(indicator_=None, _by_column=False, _floats=True)
        super().__setstate__(options | (fitted if "completion_" in state else {}) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
