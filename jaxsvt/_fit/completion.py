"""The result of `complete`: the fitted model, addressed in the user's own terms."""

import dataclasses
import warnings
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np

from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.memory import check_fits
from jaxsvt._base.stored import Fields, Stored
from jaxsvt._fit.models.average import average
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.sample import Part
from jaxsvt._fit.models.spectrum import spectrum, svd_of
from jaxsvt._fit.screening.discounts import Inspector, outlier_concerns
from jaxsvt._fit.tables.bounds import Bounds, clip
from jaxsvt._fit.tables.compact import Axis, squeeze
from jaxsvt._fit.tables.containers import is_linear, read
from jaxsvt._fit.tables.labels import locate, same_labels
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.table import Table

Unknown = Literal["error", "average"]


class Fitted(Record):
    """A table with its model, asked by the table's positions. One past the end is a new line."""

    table: Table
    model: Model
    axes: tuple[Axis, Axis]  # From the table's lines to the model's.
    bounds: Bounds
    dtype: np.dtype  # That of `x`, where JAX allows it.
    # The table's entries that the model did not see, the worst first.
    outliers: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    inspector: Inspector | None = None

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return clip(self._query(0, rows, cols), self.bounds, cols)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._query(1, rows, cols)

    def _query(self, moment: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        i, j = np.broadcast_arrays(
            *(
                np.where(index < axis.size, axis.inward(np.minimum(index, axis.size - 1)), -1)
                for index, axis in zip((rows, cols), self.axes, strict=True)
            )
        )
        found, new = np.zeros(i.shape), (i < 0) | (j < 0)
        if not new.all():
            found[~new] = (self.model.mean, self.model.std)[moment](i[~new], j[~new])
        if new.any():
            data = squeeze(self.table.observed.without(self.outliers), *self.axes)
            found[new] = average(self.model, data, i[new], j[new])[moment]
        return found


class Completion(Stored):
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

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @cached_property
    def filled(self) -> Any:
        """The input's container, labels and observed values, with the gaps filled; `(m, n)`.

        It is built when first asked for, and refused if it is too large for memory. Sparse input
        gives a NumPy array, a problem a JAX array, and a Series all m n pairs of its labels.
        """
        down, across = self._fitted.axes
        check_fits((down.size, across.size), 8, "Ask `.predict(rows, cols)` for what you need.")
        dense = across.outward(down.outward(self._fitted.model.dense(), 0), 1)
        return self._fitted.table.fill(clip(dense, self._fitted.bounds, slice(across.size)))

    @cached_property
    def x(self) -> LowRank:
        """The whole `(m, n)` model, offsets included. `bounds` do not apply to it."""
        down, across = self._fitted.axes
        u, s, v = spectrum(self._fitted.model)
        if not (down.plain and across.plain):
            # Orthonormalising holds several copies of the factors.
            check_fits((down.size + across.size, len(s)), 32, "Use `.predict(rows, cols)` instead.")
            u, s, v = svd_of(down.outward(u * s, 0), across.outward(v, 0))
        dtype = jax.dtypes.canonicalize_dtype(self._fitted.dtype)
        return LowRank(*(jax.device_put(f.astype(dtype)) for f in (u, s, v)))

    @property
    def rank(self) -> int:
        """The number of components fitted. Offsets can make `x.rank` higher."""
        return int(self._fitted.model.rank)

    @property
    def converged(self) -> bool:
        """Whether the fit settled before it ran out of sweeps."""
        return bool(self._fitted.model.account.converged)

    @property
    def error(self) -> float:
        """An estimate of the root-mean-square error on unseen entries, in the data's units."""
        return float(self._fitted.model.account.error)

    @property
    def outliers(self) -> tuple[Any, Any]:
        """`(rows, cols)` of the observed entries that were taken for gross errors, the worst first.

        They are labels if the input had labels. `.filled` keeps these entries as they were given,
        and `.predict(*outliers)` tells what the model expects there.
        """
        table = self._fitted.table
        wild = table.observed.subset(self._fitted.outliers)
        pairs = zip((wild.rows, wild.cols), table.labels, strict=True)
        rows, cols = (index if labels is None else labels[index] for index, labels in pairs)
        return rows, cols

    def predict(self, rows: Any, cols: Any, *, unknown: Unknown = "error") -> np.ndarray:
        """The model's estimates at `(rows[i], cols[i])`. No m x n array is formed.

        At an observed entry this is the estimate with the noise removed, not the observation.

        Args:
            rows: Labels if the input had labels, else positions from 0.
            cols: Likewise. The two broadcast against each other.
            unknown: What a label that the table lacks, or a position past its end, gives:
                an "error", or the "average" row or column.

        Returns:
            float64, in the broadcast shape.
        """
        return self._fitted.mean(*self._locate(rows, cols, unknown))[()]

    def std(self, rows: Any, cols: Any, *, unknown: Unknown = "error") -> np.ndarray:
        """The predictive standard deviation, noise included. Arguments are as for `predict`.

        About 90% of unseen entries lie within `1.645 * std` of their prediction.
        """
        return self._fitted.std(*self._locate(rows, cols, unknown))[()]

    def transform(self, new_rows: Any) -> Any:
        """Fill the gaps of unseen rows from the fitted model, with no refit.

        Gross errors in them have no say in the fill, and a warning names them.

        Args:
            new_rows: `(k, n)`, in any container that `complete` takes. If both it and the fitted
                table have labels, columns are matched by label, and some may be left out.

        Returns:
            Its container, labels and observed values, with the gaps filled.
        """
        across, columns = self._fitted.axes[1], self._fitted.table.labels[1]
        table = read(new_rows, "new_rows", self._fitted.table)
        observed, theirs = table.observed, table.labels[1]
        if not len(observed.values) and is_linear(new_rows):
            raise ValueError("`new_rows` must hold entries, but it is a `linear` problem.")
        count, width = observed.shape
        check_fits((count, across.size), 8, "Transform fewer rows at a time.")

        order: Any = slice(across.size)
        if columns is not None and theirs is not None and not same_labels(theirs, columns):
            if len(set(theirs)) < len(theirs):
                raise ValueError("`new_rows` has the same column label more than once.")
            order = locate(theirs, columns, across.size, "new_rows")
            observed = observed.replace(cols=order[observed.cols])
        elif width != across.size:
            raise ValueError(f"`new_rows` has {width} columns, but the fit has {across.size}.")
        given, dense = self._sound_part(table, observed), np.zeros((count, across.length))
        # A complete row comes back as it was given.
        if (open_rows := np.bincount(observed.rows, minlength=count) < width).any():
            dense[open_rows] = self._fitted.model.fold_in(Part.of(given, 0, open_rows).data)
        return table.fill(clip(across.outward(dense, 1)[:, order], self._fitted.bounds, order))

    def _sound_part(self, table: Table, new: Observed) -> Observed:
        """New rows at the model's positions, without their gross errors, of which it warns."""
        across, inspector = self._fitted.axes[1], self._fitted.inspector
        given, found = squeeze(new, Axis(new.shape[0]), across), list(table.remarks)
        if inspector and len(given.values) and (wild := inspector.wild(given)).any():
            usable = np.arange(len(new.cols))
            usable = usable if across.used is None else usable[np.isin(new.cols, across.used)]
            worst = usable[wild][np.argsort(-np.abs(given.values[wild]), kind="stable")]
            found += outlier_concerns(table.observed.subset(worst), table.labels, "")
            given = given.subset(~wild)
        if found:
            warnings.warn(" ".join(found), UserWarning, stacklevel=3)
        return given

    def _locate(self, rows: Any, cols: Any, unknown: Unknown) -> tuple[np.ndarray, np.ndarray]:
        if unknown not in ("error", "average"):
            raise ValueError(f'`unknown` must be "error" or "average", but it is {unknown!r}.')
        (down, across), labels = self._fitted.axes, self._fitted.table.labels
        i, j = (
            locate(rows, labels[0], down.size, "rows", unknown == "error"),
            locate(cols, labels[1], across.size, "cols", unknown == "error"),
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

    def _stored_fields(self) -> Fields:
        """Leave out `filled` and `x`, which can be far larger than what rebuilds them."""
        return {"_fitted": self._fitted}

    def __repr__(self) -> str:
        observed, account = self._fitted.table.observed, self._fitted.model.account
        (m, n), count = observed.shape, len(observed.values)
        seen = f"{count:,} observed" if count else "linear measurements"
        seen += f", {account.gaps}" if account.gaps else ""
        seen += f", {wild:,} discounted" if (wild := len(self._fitted.outliers)) else ""
        error = "error" if account.checked else "unchecked error"
        ending = "converged" if account.converged else "not converged"
        margin = f" ± {account.error * account.wobble:.2g}" if account.wobble > 0.05 else ""
        return (
            f"Completion({m:,} x {n:,}, {seen}: rank {self.rank}, {account.description}, "
            f"{ending}, {error} about {account.error:.3g}{margin})"
        )


def contents(completion: Completion) -> Fitted:
    """What lies behind the public members, for the rest of the package."""
    return completion._fitted
