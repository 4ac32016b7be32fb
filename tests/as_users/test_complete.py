"""`complete`, its result, the imputer and the plots, in JAX's default 32-bit mode."""

import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsvt
from jaxsvt import plot
from jaxsvt.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
# Large enough for the compiled sweeps, and far enough from zero to strain float32.
SIGNAL = RNG.normal(size=(220, 3)) @ RNG.normal(size=(3, 150)) + 1000
FULL = SIGNAL + 0.1 * RNG.normal(size=SIGNAL.shape)
GAPPY = np.where(RNG.random(FULL.shape) < 0.7, FULL, np.nan)
DATA, NEW = GAPPY[:200], GAPPY[200:]
GAPS = np.nonzero(np.isnan(DATA))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.fixture(scope="module")
def fit(default_precision):
    return jaxsvt.complete(DATA)


def test_the_members_of_a_fit_are_true_to_the_data(fit):
    assert fit.rank == 3 and fit.converged and fit.error == pytest.approx(0.1, rel=0.1)
    assert rms(fit.predict(*GAPS) - SIGNAL[GAPS]) < 0.03
    assert_allclose(fit.filled[GAPS], fit.predict(*GAPS), rtol=1e-12)
    assert fit.x.s.dtype == np.float32
    assert_allclose(fit.x.dense()[GAPS], fit.filled[GAPS], atol=0.01)
    assert 0.88 < np.mean(np.abs(fit.predict(*GAPS) - FULL[GAPS]) < 1.645 * fit.std(*GAPS)) < 0.92


def test_a_stored_fit_fills_new_rows(fit):
    filled = pickle.loads(pickle.dumps(fit)).transform(NEW)
    assert rms((filled - SIGNAL[200:])[np.isnan(NEW)]) < 0.03


def test_noiseless_float32_data_are_recovered():
    truth = SIGNAL[:200] - 1000
    fit = jaxsvt.complete(jnp.where(np.isnan(DATA), jnp.nan, truth))
    assert "exact" in repr(fit) and fit.filled.dtype == np.float32
    assert_allclose(fit.filled, truth, atol=1e-3)


def test_the_imputer_keeps_float32():
    filled = LowRankImputer().fit(DATA[:, :30].astype("f")).transform(NEW[:, :30].astype("f"))
    assert filled.dtype == np.float32
    assert rms((filled - SIGNAL[200:, :30])[np.isnan(NEW[:, :30])]) < 0.06


def test_the_plots_draw_the_fit(fit):
    assert_array_equal(plot.gaps(fit).axes[0].images[0].get_array().filled(np.nan), DATA)
    drawn = plot.spectrum(fit).axes[0].lines[0].get_ydata()
    assert_allclose(drawn[:4], np.linalg.svdvals(SIGNAL[:200])[:4], rtol=0.01)
    assert plot.convergence(fit).axes[0].lines[0].get_ydata()[-1] == pytest.approx(0.1, rel=0.1)
    assert_array_equal(plot.series(fit, rows=2).axes[0].lines[1].get_ydata(), DATA[2])
    plt.close("all")
