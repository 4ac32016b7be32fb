"""Completions of every model and container, the imputer, and what to ask them."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr
from scipy import sparse

import jaxsvt
from jaxsvt import complete
from jaxsvt.sklearn import LowRankImputer
from tests.stored.format2.solvers import dense


def low_rank(rng, m=12, n=9, rank=1, noise=0.1):
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + rng.normal(0, noise, (m, n))


def gappy(rng, full, share=0.2):
    return np.where(rng.random(full.shape) < share, np.nan, full)


def scattered(*shape, share=0.2, then=lambda full: full):
    return lambda rng: gappy(rng, then(low_rank(rng, *shape)), share)


def noiseless(rng):
    return gappy(rng, rng.normal(size=(24, 2)) * [1, 1e-3] @ rng.normal(size=(2, 20)), 0.5)


def panel(rng):
    table = (rng.normal(size=(14, 16)) + rng.normal(size=16)).cumsum(axis=1)
    table[:4, 11:] = np.nan
    return table


def seasons(rng):
    times = np.arange(260)[:, None]  # Too many for curves.
    table = np.sin(times * np.pi / 4 + rng.random(2)) + rng.normal(0, 0.1, (260, 2)).cumsum(axis=0)
    table[20:36, 0] = table[150:168, 1] = table[200:215, 0] = np.nan
    return table


def block(rng):
    table = low_rank(rng, 24, 20, 4, 0.5) + rng.normal(size=(24, 1)) + rng.normal(size=20)
    table[:8, 8:] = np.nan
    return table


def smooth(rng):
    left = rng.normal(size=(24, 1)).cumsum(axis=0)
    return gappy(rng, left * rng.normal(size=14) + rng.normal(0, 0.3, (24, 14)), 0.4)


def symmetric(rng):
    points = rng.normal(size=(12, 2))
    return gappy(rng, np.linalg.norm(points[:, None] - points, axis=2), 0.3)


def constant_lines(rng):
    full = low_rank(rng, 14, 12)
    full[3] = full[:, 5] = 2.0
    return gappy(rng, full, 0.15)


def amounts(rng):
    full = np.exp(1.5 * low_rank(rng, 50, 5))
    full[:, 1] = np.maximum(full[:, 1] - 0.3, 0)
    return gappy(rng, full)


def dirty(rng):
    table = gappy(rng, low_rank(rng, 24, 10))
    table[[2, 7, 11], 3], table[5, 6] = -999, 80
    return table


# name: (a table from a generator, words of the repr that show the model, those that it lacks)
MODELS = dict(
    factors=(scattered(), "rank 1, learned shrinkage and offsets, converged", "blend"),
    rows_scaled=(
        scattered(then=lambda full: full * np.geomspace(1, 1e6, 12)[:, None]),
        "each row scaled",
        "blend",
    ),
    columns_scaled=(
        scattered(then=lambda full: full * np.geomspace(1, 1e6, 9)),
        "each column scaled",
        "blend",
    ),
    linked_factors=(smooth, "offsets, neighbouring rows alike", "blend"),
    tall=(scattered(40, 4, 4), "covariance of the columns", "blend"),
    wide=(scattered(4, 40, 4), "covariance of the rows", "blend"),
    exact=(noiseless, "exact", "blend"),
    constant=(scattered(then=lambda full: 0 * full + 3), "a constant", "blend"),
    curves=(panel, "curves,", "blend"),
    blend=(panel, "% curves of learned shape", None),
    series=(seasons, "series with a", "blend"),
    offsets=(block, "nuclear norm with offsets", None),
    symmetric=(symmetric, "symmetric", None),
    constant_lines=(constant_lines, "learned shrinkage", None),
    logarithms=(amounts, "on a log scale", None),
    dirty=(dirty, "4 discounted", None),
    unchecked=(scattered(5, 4), "unchecked error", None),
)


def chosen(make, words, lacks):
    """The fit of the first random table for which this model is chosen."""
    for seed in range(60):
        fit = complete(make(np.random.default_rng(seed)))
        if words in repr(fit) and not (lacks and lacks in repr(fit)):
            return fit
    raise LookupError(f"No table gave {words!r}. The last gave {fit}.")


def cases():
    yield from ((name, chosen(*model)) for name, model in MODELS.items())
    yield from containers()


def containers():
    """One small table, under each option and in each container."""
    import narwhals.stable.v2 as nw

    small = scattered()(np.random.default_rng(0))
    rows, cols = known = np.nonzero(~np.isnan(small))
    yield "bounds", complete(small, bounds=(-0.5, np.linspace(0.1, 1, 9)))
    yield "rank", complete(small, rank=2)
    yield "nuclear", complete(small, mu=0.5)
    yield "empty_lines", complete(np.insert(np.insert(small, 2, np.nan, 0), 4, np.nan, 1))

    yield "masked_problem", complete(jaxsvt.masked(small, ~np.isnan(small) * np.arange(1, 10)))
    yield "entries_problem", complete(jaxsvt.entries(rows, cols, small[known], small.shape))
    yield "linear_problem", complete(jaxsvt.linear(lambda x: x[known], small[known], small.shape))
    yield "lists", complete(np.where(np.isnan(small), None, small).tolist())
    yield "float16", complete(small.astype(np.float16))
    yield "bfloat16", complete(small.astype(jnp.bfloat16))
    yield "masked_array", complete(np.ma.masked_invalid(small))
    yield "jax", complete(jnp.asarray(small))
    yield "sparse", complete(sparse.csr_array((small[known], known)))
    yield "raw_identifiers", complete(sparse.coo_array((small[known], (100 * rows, cols))))

    frame = pd.DataFrame(small, list("abcdefghijkl"), [f"c{j}" for j in range(9)])
    mixed = frame.astype({"c0": "Float32", "c1": "float32"}).assign(c8=np.arange(12) % 3)
    yield "frame", complete(mixed, bounds={"c2": (-0.2, None)})
    rng = np.random.default_rng(0)
    dated = pd.DataFrame(panel(rng).T, pd.date_range("2020", periods=16)).iloc[rng.permutation(16)]
    yield "dated_frame", complete(dated)
    long = frame.rename_axis(index="user", columns="item").stack().dropna().rename("rating")
    yield "long_series", complete(long)
    arrow = pa.Table.from_pandas(mixed, preserve_index=False).replace_schema_metadata({"by": "us"})
    yield "arrow", complete(arrow)
    yield "polars", complete(pl.from_arrow(arrow))
    yield "narwhals", complete(nw.from_native(pl.from_arrow(arrow)))
    array = xr.DataArray(frame, dims=("site", "gauge"), name="level", attrs={"units": "m"})
    yield "xarray", complete(array)

    yield "imputer", LowRankImputer().fit(small)
    named = LowRankImputer(rank=1, bounds={"c0": (0, None)}).set_output(transform="pandas")
    yield "named_imputer", named.fit(frame)


def contents(table):
    """A container's numbers, and in words its kind, its types and its labels."""
    words = [type(table).__module__.split(".")[0].replace("jaxlib", "jax")]
    table = table.to_native() if hasattr(table, "to_native") else table
    if isinstance(table, pd.Series):
        words += ["Series", table.name, *table.index.names]
        table = table.unstack()
    if isinstance(table, xr.DataArray):
        words += [table.name, table.dims, table.attrs]
        table = table.to_pandas()
    if isinstance(table, pa.Table):
        words += [table.schema.metadata]
        table = pl.from_arrow(table)
    if isinstance(table, pd.DataFrame | pl.DataFrame):
        words += [*getattr(table, "index", ()), *table.columns, *table.dtypes]
        table = table.to_numpy()
    else:
        words += [table.dtype, np.ma.isMaskedArray(table)]
    return np.asarray(table, float), np.array([*map(str, words)])


def labels(filled):
    """What `predict` calls the rows and the columns."""
    if isinstance(filled, pd.Series):
        return filled.index.levels
    if isinstance(filled, xr.DataArray):
        return filled.indexes.values()
    if isinstance(filled, pd.DataFrame):
        return filled.axes
    names = getattr(filled, "column_names", None) or getattr(filled, "columns", None)
    return range(filled.shape[0]), names or range(filled.shape[1])


def history(fit):
    from matplotlib.figure import Figure

    import jaxsvt.plot

    jaxsvt.plot.convergence(fit, ax=(ax := Figure().subplots()))
    return np.asarray(ax.lines[0].get_ydata(), float)


def answers(stored):
    """All that a user can ask, as plain arrays."""
    fit = getattr(stored, "completion_", stored)
    filled, container = contents(fit.filled)
    rows, cols = map(np.asarray, labels(fit.filled))
    # Lines in use and empty ones, of the table that has many.
    some = np.s_[:: 50 if len(rows) > 1000 else 1]
    beyond = dict(i=len(rows), M=np.datetime64("2030-01-01")).get(rows.dtype.kind, "stranger")

    # A row like the first, an empty one, and one with a gross error.
    new = np.where(np.arange(len(cols)) % 3 == 1, np.nan, 1.01 * filled[[0, 1, -1]])
    new[1], new[2, 3 % len(cols)] = np.nan, -999
    if hasattr(stored, "feature_names_in_"):
        new = pd.DataFrame(new, columns=stored.feature_names_in_)
    elif cols.dtype.kind in "OU":
        new = pd.DataFrame(new, columns=cols).iloc[:, ::-1]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        transformed, its_container = contents(stored.transform(new))

    found = dict(
        filled=filled[some],
        container=container,
        predict=fit.predict(rows[some, None], cols),
        std=fit.std(rows[some, None], cols),
        predict_unknown=fit.predict(beyond, cols, unknown="average"),
        std_unknown=fit.std(beyond, cols, unknown="average"),
        transform=transformed,
        transform_container=its_container,
        transform_warns=any("-999" in str(warning.message) for warning in said),
        x=dense(fit.x)[some],
        ranks=[fit.rank, np.count_nonzero(np.asarray(fit.x.s))],
        converged=fit.converged,
        error=fit.error,
        outliers=np.array(fit.outliers, str),
        history=history(fit),
    )
    if stored is not fit:
        found["features"] = stored.get_feature_names_out().astype(str)
        found["parameters"] = [str(stored.get_params()[key]) for key in ("rank", "mu", "bounds")]
    return found
