"""SciPy sparse input. Every stored entry is observed, except a zero that may be padding."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxsvt._base.checks import check_indices, check_shape
from jaxsvt._fit.tables.checks import check_distinct
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.table import Table, floating_type, working_type


def read_sparse(matrix: Any, name: str) -> Table:
    """One copy of the entries, so that a later change to `matrix` cannot reach the fit."""
    shape = check_shape(matrix.shape, name)
    dtype = floating_type(matrix.dtype, name)
    index = np.int32 if max(shape) < 2**31 else np.int64
    distinct = False
    if matrix.format in ("csr", "csc"):
        count, starts = matrix.indptr[-1], matrix.indptr
        minor, values = matrix.indices[:count], matrix.data[:count]
        # A fresh view, because SciPy caches this flag and never checks it again.
        distinct = type(matrix)((values, minor, starts), shape=shape).has_canonical_format
        check_indices(minor, shape[matrix.format == "csr"], f"{name}.indices")
        major = np.repeat(np.arange(len(starts) - 1, dtype=index), np.diff(starts))
        minor = minor.astype(index)
        rows, cols = (major, minor) if matrix.format == "csr" else (minor, major)
    else:
        rows, cols, values = _triplets(matrix)
        check_indices(rows, shape[0], f"{name}.row")
        check_indices(cols, shape[1], f"{name}.col")
        rows, cols = rows.astype(index), cols.astype(index)
    if not distinct:
        check_distinct(rows, cols, shape, name)
    observed = Observed(rows, cols, values.astype(working_type(dtype)), shape)
    padded = matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1))
    if not padded or values.all():
        return Table(observed, dtype)
    remark = (
        f"The {len(values) - np.count_nonzero(values):,} zeros stored in `{name}` are taken as "
        f"gaps, because the {matrix.format.upper()} format pads with zeros. If some are "
        "observed, pass the observed entries as a `coo_array`."
    )
    return Table(observed.subset(values != 0), dtype, remarks=(remark,))


def _triplets(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if matrix.format != "dia":
        coo = matrix.tocoo(copy=False)
        return coo.row, coo.col, coo.data
    # SciPy's conversion of diagonals drops stored zeros, so convert their places instead.
    places = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
    coo = scipy.sparse.dia_array((places, matrix.offsets), shape=matrix.shape).tocoo()
    return coo.row, coo.col, matrix.data.ravel()[coo.data - 1]
