"""A warm start may save steps, and must change nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from tests.reference import SOLVERS, error, gaps, low_rank

SHAPE = (90, 80)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long_except("svt")
def test_the_verdict_is_on_the_new_data(name):
    old = low_rank(SHAPE, 3)
    earlier = SOLVERS[name](jaxsvt.masked(gaps(old, 0.6)))
    ruined = earlier.state.replace(x=earlier.x.replace(s=earlier.x.s * np.nan))
    nearby = old + 0.1 * old @ low_rank((80, 80), 80) / 80
    for new, init in (
        (low_rank(SHAPE, 3, seed=1), earlier),
        (nearby, earlier),
        (-old, earlier),
        (1e-9 * old, earlier),
        (old, ruined),
    ):
        scale = np.linalg.norm(new) / np.linalg.norm(old)
        solution = SOLVERS[name](jaxsvt.masked(gaps(new, 0.6)), scale, init=init)
        assert solution.converged and error(solution, new) < 1e-4


@pytest.mark.parametrize("name", ["solve", "fpc", "svt", "alm"])
@pytest.mark.long_except("svt")
def test_a_component_outside_the_old_subspace_is_found(name):
    old = np.zeros(SHAPE)
    old[:50, :40] = low_rank((50, 40), 3)
    new = old.copy()
    new[50:, 40:] = 0.1 * low_rank((40, 40), 1)
    solution = SOLVERS[name](jaxsvt.masked(new), init=SOLVERS[name](jaxsvt.masked(old)))
    assert solution.converged and error(solution, new) < 1e-4


@pytest.mark.long
def test_a_fit_of_low_rank_is_not_taken_for_the_least_nuclear_norm():
    truth = low_rank((40, 40), 8)
    problem = jaxsvt.masked(np.float32(gaps(truth, 0.55)))
    start = jaxsvt.asvt(problem)
    assert error(start, truth) < 1e-3
    solution = jaxsvt.bregman(problem, init=start, max_steps=1500)
    assert solution.x.s.sum() < 0.999 * start.x.s.sum()


@pytest.mark.long
def test_an_eager_solution_seeds_a_scan_in_which_the_rank_outgrows_it():
    shape = (200, 180)  # Large enough for the rank capacity to start small.
    problem = jaxsvt.masked(gaps(low_rank(shape, 3) + low_rank(shape, 180, seed=1) / 13, 0.6))
    first = jaxsvt.solve(problem, 30.0)

    def step(last, mu):
        return jaxsvt.solve(problem, mu, init=last), None

    last, _ = jax.lax.scan(step, first, jnp.array([15.0, 10.0]))
    assert last.converged and last.x.rank > len(first.x.s)
    assert error(last, jaxsvt.solve(problem, 10.0).x.dense()) < 1e-6


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long_except("svt")
def test_an_eager_solution_has_the_shapes_of_a_traced_one(name):
    problem = jaxsvt.masked(gaps(low_rank(SHAPE, 3), 0.6))
    eager = SOLVERS[name](problem)
    traced = jax.eval_shape(lambda init: SOLVERS[name](problem, init=init), eager)
    assert jax.tree.structure(traced) == jax.tree.structure(eager)
    assert [a.shape for a in jax.tree.leaves(traced)] == [a.shape for a in jax.tree.leaves(eager)]


@pytest.mark.long
@pytest.mark.parametrize(("name", "parameter"), [("svt", "tau"), ("rpca", "lam")])
def test_a_default_that_another_cpu_rounded_differently_resumes_exactly(name, parameter):
    solver, problem = getattr(jaxsvt, name), jaxsvt.masked(gaps(low_rank((12, 9), 2), 0.7))
    state = solver(problem, max_steps=8).state
    rounded = state.replace(**{parameter: jnp.nextafter(getattr(state, parameter), np.inf)})
    here, there = (solver(problem, init=init, max_steps=3).x.dense() for init in (state, rounded))
    np.testing.assert_allclose(there, here, atol=1e-12)
