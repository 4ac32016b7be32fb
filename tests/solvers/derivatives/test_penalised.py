"""Derivatives of `solve` and `fpc`, against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import Status, fpc, solve
from jaxsvt._solvers.derivatives.krylov import shortest_solution
from tests.layers import (
    KINDS,
    LARGE,
    SMALL,
    Inputs,
    assert_close,
    both_modes,
    check,
    directions,
    inputs,
    layer,
    moved,
    pattern,
    problem,
)
from tests.spectra import SPECTRA, TAU, gaussian, matrix, reference, slope, with_values

UNROLLED = {"grad": "unrolled", "max_steps": 900}


@functools.cache
def compiled(kind, solver=solve, **keywords):
    return both_modes(layer(kind, solver, tol=1e-11, **keywords))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long_except("masked")
def test_implicit_derivatives_match_finite_differences(kind):
    check(compiled(kind), inputs())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
@pytest.mark.sweep_except("masked", "entries")
def test_unrolled_derivatives_agree_with_implicit_ones(kind):
    p = inputs()
    for name, tangent in directions(p):
        _, status, forward, reverse, _ = compiled(kind, **UNROLLED)(p, tangent)
        _, _, expected, gradient, _ = compiled(kind)(p, tangent)
        assert status == Status.CONVERGED
        assert_close(forward, expected, 1e-5, name)
        assert_close(getattr(reverse, name), getattr(gradient, name), 1e-5, name)


@pytest.mark.parametrize("keywords", [{}, UNROLLED], ids=["implicit", "unrolled"])
@pytest.mark.long_except("implicit")
def test_what_is_unobserved_has_no_gradient_and_affects_none(keywords):
    p, hidden = inputs(), ~pattern(SMALL)
    _, tangent = next(directions(p))
    gradient = compiled("masked", **keywords)(p, tangent)[3]
    assert not gradient.values[hidden].any() and gradient.values[~hidden].all()
    for filler in (np.inf, 7.0):
        other = p._replace(values=np.where(hidden, filler, p.values))
        assert all(map(np.array_equal, compiled("masked", **keywords)(other, tangent)[3], gradient))


@pytest.mark.parametrize("keywords", [{}, UNROLLED], ids=["implicit", "unrolled"])
@pytest.mark.long_except("implicit")
def test_an_answer_of_rank_zero_has_a_derivative_of_zero(keywords):
    p = inputs(level=100.0)
    for case in (p, p._replace(values=0 * p.values)):
        x, status, forward, reverse, _ = compiled("masked", **keywords)(case, inputs(seed=1))
        assert status == Status.CONVERGED
        assert not any(np.any(a) for a in (x, forward, *reverse))


@pytest.mark.parametrize("keywords", [{}, UNROLLED], ids=["implicit", "unrolled"])
@pytest.mark.long
def test_fully_observed_data_give_the_derivative_of_thresholding_at_every_tie(keywords):
    def fn(p):
        solution = solve(jaxsvt.masked(p.values, p.weights), p.level, tol=1e-11, **keywords)
        return solution.x.at(*np.indices((7, 5))), solution.status

    derivatives, e = both_modes(fn), gaussian(1, (7, 5))
    for name in SPECTRA:
        y = matrix(name, (7, 5))
        p, tangent = Inputs(y, np.ones_like(y), TAU), Inputs(e, 0 * e, 0.4)
        _, _, forward, reverse, c = derivatives(p, tangent)
        expected = slope(lambda t, y=y: reference(y + t * e, TAU + 0.4 * t))
        assert_close(forward, expected, 1e-6, name)
        assert_close(np.sum(reverse.values * e) + 0.4 * reverse.level, np.sum(c * expected), 1e-6)


def twins():
    """Two equal blocks with equal gaps, so that every singular value of the answer is tied."""
    values, weights, _ = inputs((5, 4))
    weights = np.where(np.isnan(values), 0, weights)
    eye = np.eye(2)
    return Inputs(
        np.kron(eye, np.nan_to_num(values)), np.kron(eye, weights - 1) + 1, np.float64(0.5)
    )


@pytest.mark.long
def test_first_and_second_derivatives_are_right_at_a_tie_with_gaps():
    p, c = twins(), gaussian(1, (10, 8))
    mask = p.weights > 0

    def loss(p):
        x = solve(jaxsvt.masked(p.values, mask * p.weights), p.level, tol=1e-12).x
        return jnp.sum(c * x.dense() + x.dense() ** 2), x.s

    @jax.jit
    def orders(p, tangent):
        gradient = jax.grad(lambda p: loss(p)[0])
        return loss(p), *jax.jvp(gradient, (p,), (tangent,)), jax.vjp(gradient, p)[1](tangent)[0]

    for name, d in directions(p):
        (_, s), gradient, *products = orders(p, d)
        assert s[0] > 0.1 and s[0] - s[1] < 1e-10
        expected = slope(lambda t, d=d: orders(moved(p, t, d), d)[0][0], 1e-4)
        assert_close(np.sum(getattr(gradient, name) * getattr(d, name)), expected, 1e-5, name)
        for i in range(3):
            expected = slope(lambda t, d=d, i=i: orders(moved(p, t, d), d)[1][i], 1e-4)
            for product in products:
                assert_close(product[i], expected, 1e-5, name)


@pytest.mark.parametrize(
    ("kind", "keywords"), [("entries", {}), ("masked", {"debias": True}), ("masked", UNROLLED)]
)
@pytest.mark.long
@pytest.mark.sweep_except("entries-keywords0")
def test_second_derivatives_match_finite_differences(kind, keywords):
    p, c, fn = inputs(), gaussian(1, SMALL), layer(kind, fpc, tol=1e-12, **keywords)
    gradient = jax.grad(lambda p: jnp.sum(c * fn(p)[0]))
    orders = jax.jit(lambda p, d: jax.jvp(gradient, (p,), (d,)))
    d = Inputs(*gaussian(2, (2, *SMALL)), 0.5)
    for i, found in enumerate(orders(p, d)[1]):
        assert_close(found, slope(lambda t, i=i: orders(moved(p, t, d), d)[0][i]), 1e-5)


@pytest.mark.long
def test_the_subspace_path_differentiates_in_whichever_room_the_rank_needs():
    for rank in (2, 17):
        p = inputs(LARGE, 4.0, rank=rank)
        check(compiled("masked"), p)
        assert np.linalg.matrix_rank(compiled("masked")(p, p)[0], 1e-8) >= rank


@pytest.mark.long
def test_unrolled_derivatives_pass_from_one_room_to_the_next():
    p, tangent = inputs(LARGE, 12.0, rank=17), Inputs(*gaussian(2, (2, *LARGE)), np.float64(0.5))
    x, status, forward, reverse, _ = compiled("masked", max_rank=24, **UNROLLED)(p, tangent)
    _, _, expected, gradient, _ = compiled("masked")(p, tangent)
    assert status == Status.CONVERGED and np.linalg.matrix_rank(x, 1e-8) >= 17
    for found, implicit in zip((forward, *reverse), (expected, *gradient), strict=True):
        assert_close(found, implicit, 1e-5)


@pytest.mark.long
def test_a_sparse_problem_differentiates_on_the_subspace_path():
    check(compiled("entries", max_rank=4), inputs(LARGE, 4.0))


@pytest.mark.long
def test_a_fit_cut_off_by_max_rank_has_the_derivative_of_that_fit():
    check(compiled("masked", max_rank=1), inputs(), Status.RANK_LIMIT)


@pytest.mark.long
def test_debiasing_tells_close_singular_values_apart_in_float32():
    def dense(values, weights):
        return fpc(jaxsvt.masked(values, weights), 0.5, debias=True, tol=0, max_steps=300).x.dense()

    forward = jax.jit(lambda y, w, e: jax.jvp(lambda y: dense(y, w), (y,), (e,))[1])
    y, w, e = (
        with_values([4.01, 4.0, 0.1], SMALL),
        1 + 0.01 * gaussian(1, SMALL),
        gaussian(2, SMALL),
    )
    value = jax.jit(dense)
    expected = slope(lambda t: value(y + t * e, w), 1e-5)
    assert_close(forward(*np.float32([y, w, e])), expected, 1e-3)


@pytest.mark.long
def test_singular_values_and_vectors_have_their_own_derivatives_where_they_differ():
    def fn(p):
        solution = solve(problem("masked", p.values, p.weights), p.level, tol=1e-11)
        x = solution.x
        parts = [x.s, x.u[:, :2].ravel() ** 2, x.v[:, :2].ravel() ** 2, solution.residual[None]]
        return jnp.concatenate(parts), solution.status

    check(both_modes(fn), inputs())


@pytest.mark.long
def test_an_early_stop_has_the_derivative_of_its_steps():
    fn = layer("masked", fpc, delta=0.5, grad="unrolled", max_steps=5)
    check(both_modes(fn), inputs(), Status.MAX_STEPS)


@pytest.mark.parametrize(
    ("kind", "shape", "method"),
    [("linear", SMALL, "newton"), ("masked", LARGE, "auto")],
)
@pytest.mark.long
def test_public_steps_differentiate_in_a_scan_with_a_step_size_each(kind, shape, method):
    def fn(p):
        data = problem(kind, p.values, p.weights)
        state = jaxsvt.fpc_init(data, 1.0, delta=0.3, max_rank=5, method=method)

        def step(state, delta):
            return jaxsvt.fpc_step(state.replace(delta=delta), data), None

        return lax.scan(step, state, p.level)[0].x.dense(), Status.CONVERGED

    check(both_modes(fn), inputs(shape)._replace(level=np.linspace(0.2, 0.4, 6)))


@pytest.mark.long
def test_steps_on_an_operand_of_lower_rank_than_the_block_have_finite_right_derivatives():
    def fn(values):
        data = jaxsvt.masked(values)
        state = jaxsvt.fpc_init(data, 1.0, delta=1.0, continuation=False, max_rank=5)
        return lax.scan(lambda s, _: (jaxsvt.fpc_step(s, data), None), state, length=12)[
            0
        ].x.dense()

    e = gaussian(1, LARGE)
    pull = jax.jit(lambda y: jax.vjp(fn, y)[1](e)[0])
    diagonal = np.zeros(LARGE)
    diagonal[0, 0] = diagonal[1, 1] = 3
    for y in (with_values([3.0, 3.0, 2.0], LARGE), diagonal, 0 * diagonal):
        assert_close(pull(y), slope(lambda t, y=y: reference(y + t * e, 1.0), 1e-4), 1e-5)


def test_a_tangent_solve_that_fails_gives_nan_for_its_member_only():
    def one(diagonal):
        tol = jnp.array(1e-9)
        return shortest_solution(lambda x: diagonal * x, jnp.ones(3), lambda x: x, tol, tol, 2)[0]

    found = jax.vmap(one)(jnp.array([[1.0, 2.0, 2.0], [1.0, 2.0, 4.0]]))
    assert_allclose(found[0], [1, 0.5, 0.5])
    assert np.isnan(found[1]).all()


def test_a_singular_tangent_solve_gives_the_pseudo_inverse():
    root, rhs = gaussian(1, (9, 6)), gaussian(2, 9)
    tol, flat = jnp.array(1e-10), jnp.array(1e-14)
    found, singular = shortest_solution(lambda x: root @ (root.T @ x), rhs, lambda x: x, tol, flat)
    assert singular
    assert_allclose(found, np.linalg.pinv(root @ root.T) @ rhs, atol=1e-6)
