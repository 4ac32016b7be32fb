"""What each solver finds, against cvxpy and against matrices that are known."""

import cvxpy as cp
import jax
import numpy as np
import optax
import pytest
from scipy.optimize import nnls

import jaxsvt
from jaxsvt import Status
from tests.reference import KINDS, SOLVERS, case, error, gaps, low_rank, soft


def penalised(c, mu):
    return c.minimise(lambda x: mu * cp.normNuc(x) + cp.sum_squares(c.residual(x)) / 2)


def sparse(values):
    rows, cols = np.nonzero(~np.isnan(values))
    return jaxsvt.entries(rows, cols, values[rows, cols], values.shape)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", [jaxsvt.solve, jaxsvt.fpc])
@pytest.mark.long_except(
    "solve-masked", "solve-weighted", "solve-entries", "fpc-masked", "fpc-weighted"
)
def test_the_penalised_minimum_matches_cvxpy(solver, kind):
    c = case(kind, noise=0.1)
    for mu in (0.02, 1.0):
        solution = solver(c.problem, mu)
        expected, value = penalised(c, mu)
        assert solution.converged
        assert error(solution, expected) < 1e-5
    certificate = jaxsvt.duality_gap(solution, c.problem)
    np.testing.assert_allclose([certificate.primal, certificate.dual], value, rtol=1e-6)


def test_the_gap_bounds_the_excess_of_an_unfinished_solve():
    c = case("masked", noise=0.1)
    certificate = jaxsvt.duality_gap(jaxsvt.fpc(c.problem, 1.0, max_steps=4), c.problem)
    assert certificate.dual < penalised(c, 1.0)[1] < certificate.primal - 1


@pytest.mark.parametrize("rules", [{}, {"xtol": 1e-3, "gtol": 1e-2}])
@pytest.mark.long_except("rules0")
def test_the_papers_fpc_matches_cvxpy(rules):
    c = case("masked", noise=0.1)
    solution = jaxsvt.fpc(c.problem, 0.3, delta=1.0, **rules)
    assert solution.converged
    assert error(solution, penalised(c, 0.3)[0]) < 1e-5


def test_debiasing_is_nonnegative_least_squares():
    c = case("weighted", noise=0.3)
    x = jaxsvt.fpc(c.problem, 0.5).x
    pieces = np.stack([np.outer(x.u[:, i], x.v[:, i]).ravel() for i in range(int(x.rank))], 1)
    expected = (pieces @ nnls(c.operator @ pieces, c.b)[0]).reshape(c.truth.shape)
    assert error(jaxsvt.fpc(c.problem, 0.5, debias=True), expected) < 1e-8


@pytest.mark.parametrize("kind", ["weighted", "linear"])
@pytest.mark.parametrize("solver", [jaxsvt.bregman, jaxsvt.alm])
@pytest.mark.long_except("bregman-weighted", "alm-weighted")
def test_the_least_nuclear_norm_matches_cvxpy_where_it_is_not_the_truth(solver, kind):
    c = case(kind, share=0.4)
    solution = solver(c.problem)
    expected, value = c.minimise(cp.normNuc, lambda x: [c.residual(x) == 0])
    assert error(expected, c.truth) > 0.01
    assert solution.converged
    assert error(solution, expected) < 1e-4
    np.testing.assert_allclose(jaxsvt.duality_gap(solution, c.problem).dual, value, rtol=1e-5)


@pytest.mark.parametrize("kind", ["entries", "linear"])
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long_except("asvt-entries", "fpca-entries")
@pytest.mark.sweep_except(
    "asvt-entries",
    "fpca-entries",
    "svt-entries",
    "svt-linear",
    "bregman-entries",
    "alm-entries",
    "asvt-linear",
    "fpca-linear",
)
def test_every_solver_recovers_every_kind(name, kind):
    c = case(kind, shape=(24, 20), share=0.7)
    solution = SOLVERS[name](c.problem)
    assert solution.converged
    assert error(solution, c.truth) < (1e-11 if name == "bregman" else 1e-4)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long_except("alm")
def test_float32_recovery_does_not_depend_on_the_scale(name):
    truth = low_rank((150, 120), 4)
    values = gaps(truth, 0.4)
    for scale in (1.0, 1e-8, 1e8, 1e-24, 1e24):
        solution = SOLVERS[name](jaxsvt.masked(np.float32(scale * values)), scale=scale)
        assert solution.converged and solution.x.s.dtype == np.float32
        assert error(solution, scale * truth) < 2e-4


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long
@pytest.mark.sweep_except("solve", "svt", "fpca")
def test_every_solver_can_threshold_by_newton(name):
    c = case("masked", shape=(24, 20), share=0.7)
    solution = SOLVERS[name](c.problem, method="newton")
    assert solution.converged
    assert error(solution, c.truth) < 1e-4


@pytest.mark.parametrize("name", ["solve", "svt", "asvt"])
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.long
@pytest.mark.sweep_except("False-solve", "True-solve", "True-svt", "False-asvt")
def test_a_rank_beyond_the_first_room_is_found(name, traced):
    truth = low_rank((140, 150), 18)

    def run(values):
        return SOLVERS[name](jaxsvt.masked(values))

    solution = (jax.jit(run) if traced else run)(gaps(truth, 0.75))
    assert solution.converged
    assert error(solution, truth) < 1e-4


@pytest.mark.long
def test_the_subspace_path_meets_the_optimality_conditions_on_noisy_sparse_data():
    truth = low_rank((200, 130), 5)
    values = gaps(truth + np.random.default_rng(5).standard_normal(truth.shape), 0.3)
    for solver in (jaxsvt.solve, jaxsvt.fpc):
        solution = solver(sparse(values), 10.0)
        x = np.asarray(solution.x.dense())
        assert solution.converged and solution.x.rank > 14
        assert error(soft(x + np.nan_to_num(values - x), 10.0), x) < 1e-7


@pytest.mark.long
def test_svt_guards_its_step_on_a_very_uneven_pattern():
    truth = low_rank((300, 300), 2)
    share = np.clip(12 / np.arange(1, 301) ** 0.8, 0.1, 1)
    solution = jaxsvt.svt(sparse(gaps(truth, np.maximum.outer(share, share))))
    assert solution.converged
    assert error(solution, truth) < 1e-4


@pytest.mark.parametrize("name", ["svt", "alm", "fpc", "solve"])
@pytest.mark.long_except("alm")
def test_a_first_step_far_too_long_is_corrected(name):
    # One entry per line: the pattern is thin, yet every entry is a direction of full curvature.
    truth = np.diag(np.linspace(1, 2, 60))
    solution = SOLVERS[name](jaxsvt.masked(truth, truth > 0), scale=1e3)
    assert solution.converged
    assert error(solution, truth) < 1e-3


@pytest.mark.long
def test_the_first_row_of_the_svt_papers_table_1():
    truth, share = low_rank((1000, 1000), 10), 0.1194
    solution = jaxsvt.svt(sparse(np.float32(gaps(truth, share))), tau=5000.0, delta=1.2 / share)
    assert abs(solution.steps - 117) <= 11.7
    assert error(solution, truth) < 2e-4


@pytest.mark.long
def test_noise_stops_at_the_first_step_within_it():
    c = case("masked", shape=(24, 20), noise=0.2)
    options = dict(tau=100.0, delta=1.0)
    solution = jaxsvt.svt(c.problem, noise=0.2, **options)
    before = jaxsvt.svt(c.problem, max_steps=int(solution.steps) - 1, **options)
    misfits = [np.mean(c.residual(np.asarray(s.x.dense())) ** 2) for s in (solution, before)]
    assert solution.converged
    assert misfits[0] <= 0.2**2 < misfits[1]


@pytest.mark.long
def test_asvt_recovers_with_a_schedule():
    truth = low_rank((150, 120), 4)
    schedule = optax.exponential_decay(100.0, 1, np.exp(-0.05))
    solution = jaxsvt.asvt(jaxsvt.masked(gaps(truth, 0.4)), schedule=schedule, delta=0.7 / 0.4)
    assert solution.converged
    assert error(solution, truth) < 1e-5


@pytest.mark.long
def test_fpca_recovers_beyond_the_convex_methods():
    c = case("masked", shape=(40, 40), rank=8, share=0.5)
    assert error(jaxsvt.fpca(c.problem, jax.random.key(0)), c.truth) < 1e-3
    assert error(jaxsvt.alm(c.problem, tol=1e-4), c.truth) > 1e-2


@pytest.mark.parametrize(("seed", "status"), [(1, Status.CONVERGED), (56, Status.FITTED)])
@pytest.mark.long
def test_default_svt_says_when_its_fit_is_not_the_minimum(seed, status):
    """At the minimum, `x` is the dual variable thresholded with no limit on the rank.

    For many seeds rounding decides whether the rank is held. These end alike when perturbed.
    """
    rng, n = np.random.default_rng(seed), 1000
    u, v = rng.normal(size=(2, n, 3))
    i, j = np.divmod(rng.choice(n * n, 24 * (2 * n - 3), replace=False), n)
    problem = jaxsvt.entries(i, j, np.float32((u[i] * v[j]).sum(1)), (n, n))
    found = jaxsvt.svt(problem)
    spectrum = np.linalg.svd(problem.adjoint(found.state.y).dense(), compute_uv=False)
    assert found.status == status and error(found, u @ v.T) < 2e-4
    assert (np.sum(spectrum > found.state.tau) == 3) == bool(found.converged)


def sampled(seed, rank, share, spread=1):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, 80, rank))
    truth = u * np.geomspace(1, 1 / spread, rank) @ v.T
    return truth, rng.random(truth.shape) < share


@pytest.mark.parametrize("drawn", [(4, 3, 0.4, 30), (12, 1, 0.2), (13, 5, 0.35), (14, 10, 0.6)])
@pytest.mark.long
def test_asvt_lets_no_line_have_a_component_of_its_own(drawn):
    truth, mask = sampled(*drawn)
    found = jaxsvt.asvt(jaxsvt.masked(np.float32(truth), mask))
    assert found.converged and found.x.rank == drawn[1] and error(found, truth) < 1e-3


@pytest.mark.long
def test_asvt_keeps_a_weak_component_that_is_truly_in_one_line():
    truth, mask = sampled(0, 2, 0.6)
    truth[5] += np.random.default_rng(1).normal(size=80)
    mask[5] = True
    found = jaxsvt.asvt(jaxsvt.masked(np.float32(truth), mask))
    assert found.converged and found.x.rank == 3 and error(found, truth) < 1e-3
