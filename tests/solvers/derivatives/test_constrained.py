"""Derivatives of `svt` under each constraint, and of the solvers for exact recovery."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsvt
from jaxsvt import AtLeast, Ball, Box, Convex, Equal, SpectralBall, Status
from tests.layers import (
    LARGE,
    SMALL,
    Inputs,
    assert_close,
    both_modes,
    check,
    inputs,
    layer,
    moved,
    pattern,
    problem,
)
from tests.spectra import gaussian, slope

CONSTRAINTS = {
    "equal": lambda _: Equal(),
    "at least": lambda _: AtLeast(),
    "box": lambda size: Box(size / 3),
    "ball": Ball,
    "spectral ball": SpectralBall,
    "convex": lambda size: (Ball(2.0), Convex(lambda x: jnp.sum((x[0] - 1) ** 2) - 4 * size)),
}


def svt(problem, level, constraint="equal", **keywords):
    """The level holds `tau` and the constraint's size."""
    return jaxsvt.svt(
        problem, tau=level[0], constraint=CONSTRAINTS[constraint](level[1]), **keywords
    )


def fpca(problem, **keywords):
    return jaxsvt.fpca(problem, jax.random.key(0), **keywords)


def sized(shape=SMALL, tau=2.0, size=0.6):
    return inputs(shape)._replace(level=np.array([tau, size]))


@pytest.mark.parametrize(
    ("kind", "constraint"),
    [("masked", name) for name in CONSTRAINTS] + [("entries", "ball"), ("linear", "equal")],
)
@pytest.mark.long_except("masked-ball")
@pytest.mark.sweep_except("masked-ball", "masked-spectral ball")
def test_svt_matches_finite_differences_under_each_constraint(kind, constraint):
    check(both_modes(layer(kind, svt, constraint=constraint, tol=1e-12)), sized())


@pytest.mark.long
def test_svt_matches_finite_differences_on_the_subspace_path():
    fn = layer("masked", svt, constraint="ball", tol=1e-12, max_rank=6)
    check(both_modes(fn), sized(LARGE, 50.0, 25.0))


@pytest.mark.long
def test_the_default_tau_moves_with_the_data():
    def solver(problem, radius):
        return jaxsvt.svt(problem, constraint=Ball(radius), tol=1e-12)

    check(both_modes(layer("masked", solver)), inputs())


@pytest.mark.long
def test_unrolled_svt_matches_finite_differences():
    fn = layer("masked", svt, constraint="ball", tol=1e-12, grad="unrolled", max_steps=2500)
    check(both_modes(fn), sized())


@pytest.mark.long
def test_second_derivatives_of_svt_match_finite_differences():
    p, c, fn = sized(), gaussian(1, SMALL), layer("masked", svt, constraint="ball", tol=1e-12)
    gradient = jax.grad(lambda p: jnp.sum(c * fn(p)[0]))
    orders = jax.jit(lambda p, d: jax.jvp(gradient, (p,), (d,)))
    d = Inputs(*gaussian(2, (2, *SMALL)), np.array([0.5, -0.3]))

    def along(t, i):
        return orders(moved(p, t, d), d)[0][i]

    for i, found in enumerate(orders(p, d)[1]):
        assert_close(found, slope(functools.partial(along, i=i)), 1e-5)


@pytest.mark.long
def test_the_noise_stop_is_unrolled_and_refuses_to_be_implicit():
    def solver(problem, tau, **keywords):
        return jaxsvt.svt(problem, tau=tau, delta=0.6, noise=0.3, **keywords)

    check(both_modes(layer("masked", solver)), inputs(level=10.0))
    with pytest.raises(ValueError, match="unrolled"):
        layer("masked", solver, grad="implicit")(inputs())


def least_squares_derivative(left, right, weights, change):
    """The change along the matrices of this rank that best fits the change of the data."""
    (m, _), (n, _) = left.shape, right.shape
    tangents = np.hstack([np.kron(np.eye(m), right), np.kron(left, np.eye(n))])
    root = np.sqrt(weights).reshape(-1, 1)
    fit = np.linalg.lstsq(root * tangents, root[:, 0] * change.ravel(), rcond=1e-10)[0]
    return (tangents @ fit).reshape(m, n)


SHAPE = (24, 20)
LEFT, RIGHT = gaussian(1, (24, 2)), gaussian(2, (20, 2))
RIGHT[1] = 0  # The column that is never observed.


@functools.cache
def recovery(solver, **keywords):
    def fn(p):
        solution = solver(jaxsvt.masked(p.values, p.weights), **keywords)
        return solution.x.dense(), solution.status

    return both_modes(fn)


@pytest.mark.parametrize("solver", [jaxsvt.svt, jaxsvt.bregman, jaxsvt.alm, jaxsvt.asvt, fpca])
@pytest.mark.long
@pytest.mark.sweep_except("svt", "asvt")
def test_exact_recovery_has_the_derivative_of_the_least_squares_fit(solver):
    weights, e = pattern(SHAPE, 0.8) * inputs(SHAPE).weights, gaussian(3, SHAPE)
    p = Inputs(LEFT @ RIGHT.T, weights, 0.0)
    _, status, forward, reverse, c = recovery(solver, tol=1e-9)(p, Inputs(e, 0 * e, 0.0))
    expected = least_squares_derivative(LEFT, RIGHT, weights, e)
    assert status == Status.CONVERGED
    assert_close(forward, expected, 1e-5)
    assert_close(np.sum(reverse.values * e), np.sum(c * expected), 1e-5)


@pytest.mark.long
def test_a_fit_that_the_data_do_not_pin_down_has_no_implicit_derivative():
    weights = np.ones(SHAPE)
    weights[1:, 3] = 0  # One observation cannot place a column in a plane.
    p = Inputs(LEFT @ RIGHT.T, weights, 0.0)
    _, _, forward, reverse, _ = recovery(jaxsvt.asvt, tol=1e-9)(p, p)
    assert np.isnan(forward).all() and np.isnan(reverse.values[weights > 0]).all()


# The second converges slowly, so its differences need a longer step to outweigh its error.
@pytest.mark.parametrize(
    ("gaps", "step"), [("one thin column", 1e-3), ("a hidden component", 1e-2)]
)
@pytest.mark.long
@pytest.mark.sweep_except("one thin column-0.001")
def test_svt_follows_low_rank_changes_when_the_data_pin_down_only_a_part(gaps, step):
    # At this density the answer has a third component, which lies wholly in the gaps.
    weights = 1.0 * pattern(SHAPE, 0.7)
    if gaps == "one thin column":
        weights = np.ones(SHAPE)
        weights[1:, 3] = 0
    p = Inputs(LEFT @ RIGHT.T, weights, 0.0)
    d = Inputs(gaussian(3, LEFT.shape) @ RIGHT.T, 0 * weights, 0.0)
    derivatives = recovery(jaxsvt.svt, tol=1e-9)
    _, status, forward, reverse, c = derivatives(p, d)
    expected = slope(lambda t: derivatives(moved(p, t, d), d)[0], step)
    assert status == Status.CONVERGED
    assert_close(forward, expected, 1e-5)
    assert_close(np.sum(reverse.values * d.values), np.sum(c * expected), 1e-5)


STEPS = {
    "svt": lambda data, level: jaxsvt.svt_init(data, tau=level, max_rank=5),
    "cone": lambda data, level: jaxsvt.cone_init(data, SpectralBall(level / 4), tau=level),
    "bregman": lambda data, level: jaxsvt.bregman_init(data, mu=level),
    "alm": lambda data, level: jaxsvt.alm_init(data, mu=1 / level),
    "asvt": lambda data, level: jaxsvt.asvt_init(data, schedule=lambda k: level * 0.9**k),
    "fpca": lambda data, level: jaxsvt.fpca_init(data, jax.random.key(0), mu=level, max_rank=5),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.long
@pytest.mark.sweep_except("svt", "alm")
def test_public_steps_differentiate_in_a_scan(name):
    step = getattr(jaxsvt, f"{name}_step")

    def fn(p):
        data = problem("masked", p.values, p.weights)
        state = lax.scan(lambda s, _: (step(s, data), None), STEPS[name](data, p.level), length=8)[
            0
        ]
        return state.x.dense(), Status.CONVERGED

    derivatives, p = both_modes(fn), inputs(LARGE if name in ("svt", "fpca") else SMALL, 2.0)
    assert np.any(derivatives(p, p)[0])
    check(derivatives, p, step=1e-6)


def test_the_cone_projections_have_finite_derivatives_everywhere():
    def cone(point):
        return jnp.append(*jaxsvt.project_second_order_cone(point[:2], point[2]))

    e = np.array([0.3, -0.7, 0.2])
    for fn in (cone, jaxsvt.project_orthant):
        jacobian = jax.jit(jax.jacrev(fn))
        assert not np.any(jacobian(np.zeros(3)))
        for point in np.array([[3, 4, 1.0], [3, 4, 9], [3, 4, -9], [-3, 4, -1]]):
            assert_close(jacobian(point) @ e, slope(lambda t, f=fn, x=point: f(x + t * e)), 1e-8)
