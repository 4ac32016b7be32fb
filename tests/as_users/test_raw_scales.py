"""On raw scales, `CONVERGED` means that the value and the gradient are right.

`pytest --optimised tests/as_users/test_raw_scales.py -m "long or sweep" -s --cases 200` prints a
tally for each solver and family.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from jaxsvt import Status
from tests import raw_scales
from tests.barrier import minimum
from tests.reference import case, error, low_rank

# The least fraction that must be right. The papers' methods take first-order steps.
SAMPLE = [
    ("solve", "regression", 0.95),
    ("solve", "sensing", 0.95),
    ("solve", "weights", 0.8),
    ("solve", "units", 0.8),
    ("asvt", "exact_weights", 0.4),
]
OTHERS = [
    ("rpca", "outliers", 0.8),
    *((solver, family, 0.7) for solver in ("descent", "fpc") for family in ("weights", "units")),
    ("fpc", "regression", 0.1),
    ("fpc", "sensing", 0.3),
    *((solver, "exact_weights", 0.4) for solver in ("svt", "alm", "bregman", "fpca")),
    *((solver, "exact_measurements", 0.2) for solver in ("svt", "alm", "bregman", "asvt", "fpca")),
]
CASES = [pytest.param(*row, marks=pytest.mark.long) for row in SAMPLE]
CASES += [pytest.param(*row, marks=pytest.mark.sweep) for row in OTHERS]


@pytest.mark.parametrize(("solver", "family", "fraction"), CASES)
def test_what_converges_is_right(solver, family, fraction, request):
    cases, tally = request.config.getoption("--cases"), collections.defaultdict(list)
    for seed in range(cases):
        tally[raw_scales.verdict(getattr(raw_scales, family), seed, solver)].append(seed)
    print(solver, family, {name: len(seeds) for name, seeds in tally.items()}, tally["wrong"])
    assert not tally["wrong"]
    assert len(tally["right"]) >= fraction * cases


def test_the_reference_agrees_with_cvxpy():
    import cvxpy as cp

    c = case("linear", shape=(6, 5), noise=0.1)
    found = minimum(c.operator, c.b, 0.3, (6, 5))[-1].x
    expected, _ = c.minimise(lambda x: 0.3 * cp.normNuc(x) + cp.sum_squares(c.residual(x)) / 2)
    assert error(found, expected) < 1e-6


@pytest.mark.long
def test_rpca_on_noise_finds_its_smallest_outlier_for_the_gradient():
    """That is 1e-6 here, and on the wrong side it changes the slope by a seventh."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 25)) / 2**0.5
    values = truth + 0.01 * rng.normal(size=truth.shape)
    values = np.float32(values + (rng.random(truth.shape) < 0.05) * 5 * rng.normal(size=(30, 25)))

    def loss(lam, **keywords):
        found = jaxsvt.rpca(jaxsvt.masked(values.astype(lam.dtype)), lam=lam, **keywords)
        return jnp.sum((found.x.dense() - truth) ** 2)

    lam = np.float32(30**-0.5)
    found = float(jax.jit(jax.grad(loss))(lam))
    with jax.enable_x64():
        up, down = (float(loss(np.float64(lam) + h, tol=1e-12)) for h in (2e-7, -2e-7))
    assert abs(found / ((up - down) / 4e-7) - 1) < 0.03


@pytest.mark.long
def test_asvt_converges_only_at_a_rank_that_the_data_determine():
    found = collections.Counter()
    for seed in range(16):
        rng = np.random.default_rng(seed)
        u, v = (np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (40, 30))
        solution = jaxsvt.asvt(jaxsvt.masked(np.float32(u @ v.T), rng.random((40, 30)) < 0.4))
        assert not solution.converged or error(solution, u @ v.T) < 1e-3
        found[Status(int(solution.status))] += 1
    assert found[Status.CONVERGED] >= 12


@pytest.mark.long
@pytest.mark.parametrize("keywords", [{}, {"key": jax.random.key(0)}], ids=["asvt", "fpca"])
def test_a_row_with_fewer_entries_than_the_rank_is_reported(keywords):
    solver = jaxsvt.fpca if keywords else jaxsvt.asvt
    values = np.float32(low_rank((14, 10), 2))
    assert solver(jaxsvt.masked(values), **keywords).converged
    values[0, 1:] = np.nan
    assert solver(jaxsvt.masked(values), **keywords).status == Status.UNDETERMINED


@pytest.mark.long
def test_far_from_the_minimum_an_implicit_gradient_is_nan():
    problem = jaxsvt.masked(np.float32(low_rank((14, 10), 2)), np.arange(140).reshape(14, 10) % 3)

    def loss(mu, max_steps):
        found = jaxsvt.fpc(problem, mu, tol=0, max_steps=max_steps)
        return found.x.s.sum(), found.status

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (early, first), (late, second) = gradient(0.1, 3), gradient(0.1, 500)
    assert first == second == Status.MAX_STEPS
    assert np.isnan(early) and late < 0
