"""Completions of every model and container, with categories, times and cubes, and what to ask."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

from jaxsvt import complete
from jaxsvt.sklearn import LowRankImputer
from tests.stored.format2 import fits
from tests.stored.format2.fits import gappy, low_rank

KINDS = np.array(["ash", "birch", "cedar"])


def shares(rng):
    full = np.exp(0.5 * low_rank(rng, 30, 4))
    return gappy(rng, full / full.sum(axis=1, keepdims=True), 0.15)


def rising(rng):
    return gappy(rng, rng.exponential(size=(12, 16)).cumsum(axis=1))


def counts(rng):
    return gappy(rng, np.clip(np.round(3 + 2 * low_rank(rng, 30, 6)), 1, 5))


def clusters(rng):
    centres = rng.normal(size=(8, 5))
    return gappy(rng, centres[rng.integers(8, size=64)] + rng.normal(0, 0.02, (64, 5)))


def odd_column(rng):
    table = low_rank(rng, 30, 24, 12, 0.05)
    table[:, 3] = 12 + rng.normal(size=30)
    table[rng.permutation(30)[12:], 3] = np.nan
    return table


def woods(rng, rows=60):
    kind = rng.integers(3, size=rows)
    height, girth = (np.array([[0, 0], [3, 0], [0, 3]])[kind] + rng.normal(size=(rows, 2))).T
    soil = np.where((kind == 1) ^ (rng.random(rows) < 0.1), "clay", "sand")
    frame = pd.DataFrame(dict(height=height, girth=100 * girth, kind=KINDS[kind], soil=soil))
    return frame.mask(rng.random(frame.shape) < 0.15)


def as_read(rng):
    frame = woods(rng, 30).astype({"soil": "category"})
    margin = pd.Series([f"{value:.1f}%" for value in 8 + rng.normal(size=30)])
    margin = margin.mask(frame.height > 3)
    return frame.assign(name=[f"plot {i}" for i in range(30)], margin=margin, wet=frame.girth > 0)


def thresholds(rng):
    a, b = rng.normal(size=(2, 120))
    kind = rng.integers(2, size=120)
    c = np.where(kind, 3 * (a > 0), -3 * (a > 0)) + 0.1 * b
    frame = pd.DataFrame(dict(a=a, c=c, kind=KINDS[kind]))
    return frame.assign(c=frame.c.mask(rng.random(120) < 0.2))


def towns(rng):
    town = rng.integers(40, size=200)
    frame = pd.DataFrame(dict(town=[f"town {k}" for k in town], kind=KINDS[town % 3]))
    return frame.assign(kind=frame.kind.mask(rng.random(200) < 0.2))


def uneven(rng):
    hours = rng.integers(1, 30, size=50).cumsum()
    values = np.sin(hours[:, None] / 40 + np.arange(2)) + rng.normal(0, 0.02, (50, 2))
    stamps = pd.Timestamp("2020") + pd.to_timedelta(hours, "h")
    return pd.DataFrame(gappy(rng, values), stamps, ["north", "south"])


def firms(rng):
    index = pd.MultiIndex.from_product([list("ABCDEF"), range(2015, 2023)], names=["firm", "year"])
    paths = 10 * rng.normal(size=(6, 1, 2)) + rng.normal(size=(6, 8, 2)).cumsum(axis=1)
    return pd.DataFrame(gappy(rng, paths.reshape(48, 2), 0.15), index, ["sales", "staff"])


def cube(rng):
    full = np.einsum("i,j,k->ijk", *(1 + rng.random(size) for size in (6, 5, 4)))
    return gappy(rng, full + rng.normal(0, 0.05, full.shape))


def cube_with_runs(rng):
    """The runs are along the middle axis, so they are no runs in the table of the first."""
    full = rng.normal(size=(3, 24, 3)).cumsum(axis=1)
    for site, gauge in np.ndindex(3, 3):
        first = rng.integers(18)
        full[site, first : first + 6, gauge] = np.nan
    return full


# name: (a table from a generator, words of its repr or classes of its pickle that show the model)
MODELS = dict(
    factors=(fits.scattered(), "learned shrinkage"),
    rows_scaled=(fits.MODELS["rows_scaled"][0], "each row scaled"),
    columns_scaled=(fits.MODELS["columns_scaled"][0], "each column scaled"),
    linked_factors=(fits.smooth, "neighbouring rows alike"),
    tall=(fits.scattered(40, 4, 4), "covariance of the columns"),
    wide=(fits.scattered(4, 40, 4), "covariance of the rows"),
    exact=(fits.noiseless, "exact"),
    constant=(fits.MODELS["constant"][0], "a constant"),
    curves=(fits.panel, "curves"),
    series=(fits.seasons, "series"),
    block=(fits.block, "Blend"),
    symmetric=(fits.symmetric, "Mirrored"),
    constant_lines=(fits.constant_lines, "Pinned"),
    logarithms=(fits.amounts, "Logged"),
    dirty=(fits.dirty, "4 discounted"),
    unchecked=(fits.scattered(3, 2), "unchecked error"),
    nearest=(clusters, "Neighbourhood"),
    shares=(shares, "Sums"),
    rising=(rising, "Ruled"),
    counts=(counts, "Ranges"),
    odd_column=(odd_column, "unlike the rest"),
    categories=(woods, "Beside"),
    as_read=(as_read, "text read as numbers"),
    forests=(thresholds, "Forests"),
    many_levels=(towns, "Contingency"),
    uneven_times=(uneven, "Timeline"),
    time_column=(lambda rng: uneven(rng).rename_axis("when").reset_index(), "Timeline"),
    panel=(firms, "a panel of"),
    cube=(cube, "Cube"),
    cube_with_runs=(cube_with_runs, "_Unfolded"),
)
# The rest are tables of numbers with a label for each row and column, like all those of format 2.
NOT_PLAIN = """
categories as_read forests many_levels time_column panel cube cube_with_runs mixed_polars
mixed_arrow mixed_objects only_categories coded_array one_series jax_cube xarray_cube
mixed_imputer
""".split()


def chosen(make, words):
    """The fit of the first random table for which this model is chosen."""
    for seed in range(12):
        fit = complete(make(np.random.default_rng(seed)))
        if words in repr(fit) or words.encode() in pickle.dumps(fit):
            return fit
    raise LookupError(f"No table gave {words!r}. The last gave {fit}.")


def cases():
    yield from ((name, chosen(*model)) for name, model in MODELS.items())
    yield from fits.containers()

    rng = np.random.default_rng(0)
    frame = woods(rng, 40)
    yield "mixed_polars", complete(pl.from_pandas(frame))
    yield "mixed_arrow", complete(pa.Table.from_pandas(frame, preserve_index=False))
    yield "mixed_objects", complete(frame.to_numpy(object))
    yield "only_categories", complete(frame[["kind", "soil"]])
    yield "coded_array", complete(counts(rng), categorical=[0], skip=[1])
    yield "one_series", complete(uneven(rng)["north"])
    yield "jax_cube", complete(jnp.asarray(cube(rng)))
    labels = dict(site=list("abcdef"), day=pd.date_range("2020", periods=5), hour=range(4))
    yield "xarray_cube", complete(xr.DataArray(cube(rng), labels, name="level"))
    yield "mixed_imputer", LowRankImputer(add_indicator=True).fit(frame)
    yield "unfitted_imputer", LowRankImputer(rank=2, skip=["name"])


def cells(table, key):
    """A container's cells, as numbers where they are and in words elsewhere, and its kind."""
    kind = [type(table).__module__.split(".")[0].replace("jaxlib", "jax")]
    table = table.to_native() if hasattr(table, "to_native") else table
    if isinstance(table, pa.Table | pl.DataFrame):
        table = table.to_pandas()
    if isinstance(table, dict):
        table = pd.Series(table)
    if isinstance(table, pd.DataFrame | pd.Series):
        kind += [label for axis in table.axes for label in axis]
    values = np.asarray(table, object)
    is_number = np.vectorize(lambda cell: isinstance(cell, int | float | np.number), "?")(values)
    return {
        f"{key}.kind": np.array([*map(str, kind)]),
        f"{key}.numbers": np.where(is_number, values, np.nan).astype(float),
        f"{key}.words": np.array([*map(str, values[~is_number])], str),
    }


def keys(fit):
    """For each axis, what `predict` calls its lines, shaped to broadcast."""
    filled = fit.filled
    if isinstance(filled, xr.DataArray):
        return np.ix_(*(np.asarray(index) for index in filled.indexes.values()))
    if isinstance(getattr(filled, "index", None), pd.MultiIndex):
        return filled.index, np.asarray(filled.columns)
    if np.ndim(filled) > 2:
        return np.ix_(*map(np.arange, filled.shape))
    if isinstance(filled, pd.Series):
        return np.asarray(filled.index)[:, None], np.array([filled.name])
    return np.ix_(*map(np.asarray, fits.labels(filled)))


def attempt(key, ask):
    """An answer, or the kind of error with which it is refused."""
    try:
        return cells(ask(), key)
    except (TypeError, ValueError) as error:
        return {f"{key}.refusal": type(error).__name__}


def with_new_gaps(filled):
    """Its first rows, with one more gap in each."""
    if isinstance(filled, pl.DataFrame | pa.Table):
        filled = filled.to_pandas()
    first = filled[:4]
    gaps = (np.indices(first.shape).sum(axis=0) % 3 == 1) | (np.ndim(first) == 1)
    if isinstance(first, pd.DataFrame):
        return first.mask(gaps & [dtype.kind not in "Mb" for dtype in first.dtypes])
    return np.where(gaps, np.nan, first)


def answers(name, stored):
    """All that a user can ask, as plain arrays."""
    if name == "unfitted_imputer":
        return dict(parameters=[str(stored.get_params()[key]) for key in ("rank", "skip")])
    fit = getattr(stored, "completion_", stored)
    found = attempt("errors", lambda: fit.errors)
    if len(fit.filled) < 1000:
        found |= attempt("draw", lambda: next(fit.draws(1)))
    if name not in NOT_PLAIN:
        return found | fits.answers(stored)

    rows, *others = keys(fit)
    found |= cells(fit.filled, "filled")
    for j, column in enumerate(others[0].ravel()):
        where = rows, column, *others[1:]
        found |= attempt(f"predict{j}", lambda where=where: fit.predict(*where))
        found |= attempt(f"std{j}", lambda where=where: fit.std(*where))
        found |= attempt(f"probabilities{j}", lambda column=column: fit.probabilities(column))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found |= attempt("transform", lambda: stored.transform(with_new_gaps(fit.filled)))
    found |= attempt("x", lambda: np.asarray(fit.x.dense()))
    found |= dict(rank=fit.rank, converged=fit.converged, error=fit.error)
    found["outliers"] = np.array([[*map(str, index)] for index in fit.outliers], str)
    if stored is not fit:
        found["features"] = stored.get_feature_names_out().astype(str)
    return found
