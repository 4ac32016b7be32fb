"""The result of `complete`: the fitted model, addressed in the user's own terms."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np

from jaxsvt._base.checks import check_count
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.memory import check_fits
from jaxsvt._base.stored import Fields, Stored
from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.models.spectrum import spectrum, svd_of
from jaxsvt._fit.new_rows import fill_new_rows
from jaxsvt._fit.summary import summary
from jaxsvt._fit.tables.labels import describe, labelled, locate

Unknown = Literal["error", "average"]


class Completion(Stored):
    """A fitted `(m, n)` table. Made by `complete`. It pickles, with the observed entries.

    Examples:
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
        fitted = self._fitted
        codes = fitted.categories.best if fitted.categories else None
        return fitted.table.fill(fitted.fill(fitted.model.dense), codes)

    @cached_property
    def x(self) -> LowRank:
        """The whole model of the numbers, offsets included. `bounds` and rules do not apply.

        It has JAX's precision: for data far from zero in 32-bit mode, use `predict`. A model of
        logarithms has full rank. A symmetric table of over 4,096 rows has fitted values at the
        entries that were copied from their mirror images.
        """
        down, across = self._fitted.axes
        if not across.size:
            raise ValueError("`.x` is the model of the numbers, and this table has none.")
        u, s, v = spectrum(self._fitted.model)
        if down.used is None and across.used is None:
            u, v = down.outward(u, 0), across.outward(v, 0)
        else:
            # Orthonormalising holds several copies of the factors.
            check_fits((down.size + across.size, len(s)), 32, "Use `.predict(rows, cols)` instead.")
            u, s, v = svd_of(down.outward(u * s, 0), across.outward(v, 0))
        dtype = jax.dtypes.canonicalize_dtype(self._fitted.dtype)
        return LowRank(*(jax.device_put(f.astype(dtype)) for f in (u, s, v)))

    @property
    def rank(self) -> int:
        """The number of components, of a blend's heaviest member. `x.rank` can be higher."""
        return int(self._fitted.model.rank)

    @property
    def converged(self) -> bool:
        """Whether the fit settled before it ran out of sweeps."""
        return bool(self._fitted.model.diagnostics.converged)

    @property
    def error(self) -> float:
        """An estimate of the root-mean-square error on the gaps, in the data's units.

        The repr calls it "unchecked" if no entries like the gaps could be held out. It leaves out
        empty variables, and the empty rows of a table with under 1% known.
        """
        return float(self._fitted.model.diagnostics.error)

    @cached_property
    def errors(self) -> Any:
        """The error in the gaps of each column, in its own units: a Series for pandas and xarray,
        a dict for polars and Arrow, and else an array.

        For numbers it is the root mean square, and for a category the share expected to be wrong.
        It is zero for a column with no gap, and NaN for one whose gaps are left open.
        """
        table, found = self._fitted.table, self._fitted.errors()
        return table.cube.by_column(found) if table.cube else labelled(found, table.all_labels)

    def draws(self, count: int, seed: int = 0) -> Iterator[Any]:
        """Whole tables like `.filled`, with their gaps drawn at random, for multiple imputation.

        The gaps of a table are drawn jointly, with the uncertainty of the parameters, and obey the
        same bounds and rules as the fill. Analyse each, and pool the results by Rubin's rules.

        Args:
            count: How many. They are made one at a time, as they are asked for.
            seed: The same seed gives the same tables, and a larger `count` adds to them.

        Examples:
            >>> import numpy as np, jaxsvt
            >>> table = np.random.default_rng(0).normal(size=(50, 3))
            >>> table[:10, 0] = np.nan
            >>> means = [drawn[:, 0].mean() for drawn in jaxsvt.complete(table).draws(20)]
            >>> bool(0.03 < np.std(means) < 0.15)
            True
        """
        count, seed = check_count(count, "count", 0), check_count(seed, "seed", 0)
        draw = self._fitted.drawer
        return (draw(np.random.default_rng([seed, k])) for k in range(count))

    def probabilities(self, column: Any) -> Any:
        """Rows by the levels of a category. Each row sums to one, and a known level has it all.

        It is a frame of the input's kind with the levels as its columns. For an array it is an
        array, with the levels in sorted order.
        """
        table, categories = self._fitted.table, self._fitted.categories
        position = locate(column, table.all_labels, table.width, "column")
        if position.ndim:
            raise ValueError(f"`column` must name one column, but it is {column!r}.")
        if not (table.mixed and categories and int(position) in table.mixed.codes):
            raise ValueError(
                f"Column {describe(table.all_labels, position)} is not a category. "
                "Name it in `categorical` to make it one."
            )
        levels = table.mixed.columns[position].levels
        check_fits((table.observed.shape[0], len(levels)), 24, "Merge the rare levels.")
        found = categories.probabilities(int(position), len(levels))
        return table.mixed.frame.by_level(found, levels)

    @property
    def outliers(self) -> tuple[Any, ...]:
        """`(rows, cols)` of the codes for missing, and then of the gross errors, the worst first.

        They are labels if the input had labels. `.filled` replaces a code, such as a -999 that
        recurs, and keeps a gross error as it was given. `.predict(*outliers)` tells what the model
        expects there. An array with more axes has an index for each.
        """
        table = self._fitted.table
        gross = table.suspects(self._fitted.outliers)
        if table.cube:
            return table.cube.keys(gross.rows, gross.cols)
        pairs = zip((gross.rows, gross.cols), table.labels, strict=True)
        rows, cols = (index if labels is None else labels[index] for index, labels in pairs)
        return rows, cols

    def predict(self, rows: Any, cols: Any, *more: Any, unknown: Unknown = "error") -> np.ndarray:
        """The model's estimates at `(rows[i], cols[i])`. No m x n array is formed.

        At an observed entry a factor model removes the noise, and others give about the entry.

        Args:
            rows: Labels if the input had labels, else positions from 0.
            cols: Likewise. The two broadcast against each other.
            more: For an array with more than two axes, likewise along each further one.
            unknown: What a label that the table lacks, or a position past its end, gives:
                an "error", or the "average" row or column.

        Returns:
            float64, in the broadcast shape. If a category is among the columns, objects: its
            known level, or else the likeliest.
        """
        i, j = self._locate(rows, (cols, *more), unknown)
        mixed, categories = self._fitted.table.mixed, self._fitted.categories
        if not (mixed and categories and np.isin(j, list(mixed.codes)).any()):
            return self._fitted.mean(i, self._fitted.table.among_numbers(j))[()]
        i, j = np.broadcast_arrays(i, j)
        found, numbers = np.empty(i.shape, object), ~np.isin(j, list(mixed.codes))
        if numbers.any():
            found[numbers] = self._fitted.mean(
                i[numbers], self._fitted.table.among_numbers(j[numbers])
            )
        for position in np.unique(j[~numbers]).tolist():
            codes = np.maximum(mixed.codes[position], categories.best.get(position, -1))
            codes = np.append(codes, np.bincount(codes).argmax())  # That of an average row.
            found[j == position] = mixed.levels(position, codes[i[j == position]])
        return found[()]

    def std(self, rows: Any, cols: Any, *more: Any, unknown: Unknown = "error") -> np.ndarray:
        """The predictive standard deviation, noise included. Arguments are as for `predict`.

        About 90% of unseen entries lie within `1.645 * std` of their prediction.
        """
        i, j = self._locate(rows, (cols, *more), unknown)
        return self._fitted.std(i, self._fitted.table.among_numbers(j))[()]

    def transform(self, new_rows: Any, *, unknown: Unknown = "error") -> Any:
        """Fill the gaps of unseen rows from the fitted model, with no refit.

        Gross errors in them have no say in the fill, and the codes for missing that the fit
        recognised are filled. A warning names both.

        Args:
            new_rows: `(k, n)`, in any container that `complete` takes. If both it and the fitted
                table have labels, columns are matched by label, and some may be left out. For an
                array with more axes, they are new slices along the first.
            unknown: What a column that the table lacks gives: an "error", or the "average" column.
                A level that it lacks is kept and has no say in the fill. "error" warns of it.

        Returns:
            Its container, labels and observed values, with the gaps filled.
        """
        filled, concerns = fill_new_rows(self._fitted, new_rows, _is_strict(unknown))
        if concerns:
            warnings.warn(" ".join(concerns), UserWarning, stacklevel=2)
        return filled

    def _locate(self, rows: Any, rest: tuple[Any, ...], unknown: Unknown) -> tuple[Any, Any]:
        table, strict = self._fitted.table, _is_strict(unknown)
        if 1 + len(rest) != (axes := len(table.cube.shape) if table.cube else 2):
            raise TypeError(
                f"The data have {axes} axes, so give {axes} indices, not {1 + len(rest)}."
            )
        i = locate(rows, table.labels[0], table.observed.shape[0], "rows", strict)
        if table.cube:
            j = table.cube.columns(rest, strict)
        else:
            j = locate(rest[0], table.all_labels, table.width, "cols", strict)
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
        return summary(self._fitted)


def _is_strict(unknown: Unknown) -> bool:
    if unknown not in ("error", "average"):
        raise ValueError(f'`unknown` must be "error" or "average", but it is {unknown!r}.')
    return unknown == "error"


def contents(completion: Completion) -> Fitted:
    """What lies behind the public members, for the rest of the package."""
    return completion._fitted
