"""The result of `complete`: the fitted model, addressed in the user's own terms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxsvt._base.checks import check_fits
from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.compact import Axis, expand, squeeze
from jaxsvt._fit.containers import is_linear, read
from jaxsvt._fit.labels import locate
from jaxsvt._fit.model import Model
from jaxsvt._fit.table import Table


class Completion:
    """A fitted `(m, n)` table. Made by `complete`. It pickles, with the observed entries.

    Example:
        >>> import numpy as np, jaxsvt
        >>> table = np.outer(np.arange(1.0, 11.0), np.arange(1.0, 9.0))
        >>> table[3, 4] = np.nan
        >>> fit = jaxsvt.complete(table)
        >>> fit.predict([3, 0], [4, 1]).round(1)
        array([20.,  2.])
        >>> bool(fit.std(3, 4) < 0.1)
        True
        >>> fit.transform([[2.5, 5.0, 7.5, None, None, 15.0, 17.5, 20.0]]).round(1)
        array([[ 2.5,  5. ,  7.5, 10. , 12.5, 15. , 17.5, 20. ]])
    """

    def __init__(
        self, table: Table, model: Model, axes: tuple[Axis, Axis], bounds: tuple[float, float]
    ) -> None:
        self._table = table
        self._model = model
        self._axes = axes
        self._bounds = bounds

    @cached_property
    def filled(self) -> Any:
        """The input's container, labels and observed values, with the gaps filled; `(m, n)`.

        It is built when first asked for, and refused if it is too large for memory. Sparse input
        gives a NumPy array, a problem a JAX array, and a Series all m n pairs of its labels.
        """
        down, across = self._axes
        check_fits((down.size, across.size), 8, "Ask `.predict(rows, cols)` for what you need.")
        dense = across.outward(down.outward(self._model.dense(), 0), 1)
        return self._table.fill(self._clip(dense))

    @cached_property
    def x(self) -> LowRank:
        """The whole `(m, n)` model, offsets included. `bounds` do not apply to it."""
        return expand(self._model.x, *self._axes)

    @property
    def rank(self) -> int:
        """The number of components fitted. Offsets can make `x.rank` higher."""
        return int(self._model.rank)

    @property
    def converged(self) -> bool:
        """Whether the fit settled before it ran out of sweeps."""
        return bool(self._model.converged)

    @property
    def error(self) -> float:
        """An estimate of the root-mean-square error on unseen entries, in the data's units."""
        return float(self._model.error)

    def predict(self, rows: Any, cols: Any) -> np.ndarray:
        """The model's estimates at `(rows[i], cols[i])`. No m x n array is formed.

        At an observed entry this is the estimate with the noise removed, not the observation.

        Args:
            rows: Labels if the input had labels, else positions from 0.
            cols: Likewise. The two broadcast against each other.

        Returns:
            float64, in the broadcast shape.
        """
        return self._at(*self._locate(rows, cols))[()]

    def std(self, rows: Any, cols: Any) -> np.ndarray:
        """The predictive standard deviation, noise included. Shapes are as for `predict`.

        About 90% of unseen entries lie within `1.645 * std` of their prediction.
        """
        return self._query(self._model.std, *self._locate(rows, cols))[()]

    def transform(self, new_rows: Any) -> Any:
        """Fill the gaps of unseen rows from the fitted model, with no refit.

        Args:
            new_rows: `(k, n)`, in any container that `complete` takes. If both it and the fitted
                table have labels, columns are matched by label, and some may be left out.

        Returns:
            Its container, labels and observed values, with the gaps filled.
        """
        across, columns = self._axes[1], self._table.labels[1]
        table = read(new_rows, "new_rows", columns)
        observed, theirs = table.observed, table.labels[1]
        if not len(observed.values) and is_linear(new_rows):
            raise ValueError("`new_rows` must hold entries, but it is a `linear` problem.")
        count, width = observed.shape
        check_fits((count, across.size), 8, "Transform fewer rows at a time.")

        order: Any = slice(None)
        if columns is not None and theirs is not None and not theirs.equals(columns):
            if not theirs.is_unique:
                raise ValueError("`new_rows` has the same column label more than once.")
            order = locate(theirs, columns, across.size, "new_rows")
            observed = observed._replace(cols=order[observed.cols])
        elif width != across.size:
            raise ValueError(f"`new_rows` has {width} columns, but the fit has {across.size}.")
        dense = self._model.fold_in(squeeze(observed, Axis(count), across))
        return table.fill(self._clip(across.outward(dense, 1)[:, order]))

    def _locate(self, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
        (down, across), labels = self._axes, self._table.labels
        i, j = (
            locate(rows, labels[0], down.size, "rows"),
            locate(cols, labels[1], across.size, "cols"),
        )
        try:
            shape = np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            raise ValueError(
                f"`rows` has shape {i.shape} and `cols` has shape {j.shape}, which do not "
                "broadcast. They are read in pairs; for a block, give `rows` the shape (k, 1)."
            ) from None
        check_fits(shape, 24, "Ask for fewer entries at a time.")
        return i, j

    def _at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._clip(self._query(self._model.predict, rows, cols))

    def _query(
        self, ask: Callable[[np.ndarray, np.ndarray], np.ndarray], i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        i, j = np.broadcast_arrays(self._axes[0].inward(i), self._axes[1].inward(j))
        return ask(i.ravel(), j.ravel()).reshape(i.shape) if i.size else np.zeros(i.shape)

    def _clip(self, values: np.ndarray) -> np.ndarray:
        values = np.require(values, np.float64, "W")
        return np.clip(values, *self._bounds, out=values)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out `filled` and `x`, which can be far larger than what rebuilds them."""
        return {key: value for key, value in vars(self).items() if key.startswith("_")}

    def __repr__(self) -> str:
        (m, n), count = self._table.observed.shape, len(self._table.observed.values)
        seen = f"{count:,} observed" if count else "linear measurements"
        return f"Completion({m:,} x {n:,}, {seen}: {self._model.summary})"
