"""Write the completions of format 1 in this folder, each beside the answers that it gave.

Run it with release 0.1.0 (commit d58d23d) first on the path:

    PYTHONPATH=checkout/of/d58d23d python tests/stored/fits/write.py
"""

import pickle
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

import jaxsvt
from jaxsvt.sklearn import LowRankImputer

HERE = Path(__file__).parent


def table(m, n, rank, noise):
    rng = np.random.default_rng(0)
    full = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + noise * rng.normal(size=(m, n))
    return np.where(rng.random((m, n)) < 0.2, np.nan, full)


def fits():
    """The name of each case, words of its repr that show the kind of model, and the fit."""
    small = table(12, 9, 1, 0.1)
    rows, cols = known = np.nonzero(~np.isnan(small))
    frame = pd.DataFrame(small, list("abcdefghijkl"), range(10, 19))
    complete = jaxsvt.complete
    yield "factors", "learned", complete(small, bounds=(-1, 1))
    yield "scaled", "each row scaled", complete(small * np.geomspace(1, 1e6, 12)[:, None])
    yield "tall", "covariance of the columns", first("covariance", tall)
    yield "wide", "covariance of the rows", first("covariance", lambda rng: tall(rng).T)
    yield "exact", "exact", first("exact", noiseless)
    yield "constant", "a constant", complete(small * 0 + 3)
    yield "nuclear", "nuclear norm", complete(small, mu=0.5)
    problem = jaxsvt.linear(lambda x: x[known], small[known], small.shape)
    yield "linear", "linear measurements", complete(problem)
    yield "weighted", "learned", complete(jaxsvt.masked(small, ~np.isnan(small) * np.arange(1, 10)))
    yield "masked", "learned", complete(np.ma.masked_invalid(small))
    yield "jax", "learned", complete(jnp.asarray(small))
    yield "sparse", "learned", complete(sparse.csr_array((small[known], known)))
    yield "squeezed", "learned", complete(sparse.coo_array((small[known], (100 * rows, cols))))
    yield "frame", "learned", complete(frame.astype({10: "Float32"}))
    yield "series", "learned", complete(frame.stack().dropna())
    yield "imputer", "learned", LowRankImputer().fit(small)


def tall(rng):
    full = rng.normal(size=(80, 5)) @ rng.normal(size=(5, 5))
    return np.where(rng.random(full.shape) < 0.2, np.nan, full)


def noiseless(rng):
    full = rng.normal(size=(24, 2)) * [1, 1e-3] @ rng.normal(size=(2, 20))
    return np.where(rng.random(full.shape) < 0.5, np.nan, full)


def first(words, make):
    """The fit of the first random table for which this model is the one chosen."""
    found = (jaxsvt.complete(make(np.random.default_rng(seed))) for seed in range(100))
    return next(fit for fit in found if words in repr(fit))


def answers(stored):
    """All that a user can ask, as plain arrays."""
    fit = getattr(stored, "completion_", stored)
    filled = fit.filled.unstack() if isinstance(fit.filled, pd.Series) else fit.filled
    m, n = filled.shape
    rows, cols = np.arange(m), np.arange(n)
    if isinstance(filled, pd.DataFrame):
        rows, cols = filled.index.to_numpy(), filled.columns.to_numpy()
    # Lines in use and empty ones, of the table that has many.
    some = np.s_[:: 50 if m > 1000 else 1]
    new = np.where(np.arange(n) % 3, np.cos(np.arange(n)), np.nan)[None]
    return {
        "filled": np.asarray(filled, float)[some],
        "predict": fit.predict(rows[some, None], cols),
        "std": fit.std(rows[some, None], cols),
        "transform": stored.transform(new),
        "x": np.asarray(fit.x.dense())[some],
        "figures": np.array([fit.rank, fit.x.rank, fit.converged, fit.error], float),
        "words": np.array([repr(fit), type(fit.filled).__name__, str(fit.x.s.dtype)]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, words, stored in fits():
        found = answers(stored)
        assert words in found["words"][0], found["words"]
        (HERE / f"{name}.pkl").write_bytes(pickle.dumps(stored))
        np.savez_compressed(HERE / f"{name}.npz", pandas=pd.__version__, **found)
