"""Each constraint of `svt`, against cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from jaxsvt import AtLeast, Ball, Box, Convex, Equal, SpectralBall
from tests.reference import KINDS, case, error

TAU = 10.0


def constraint(name, c):
    """Ours, and the same for cvxpy."""
    return {
        "equal": (Equal(), lambda x: [c.residual(x) == 0]),
        "at_least": (AtLeast(), lambda x: [c.residual(x) <= 0]),
        "box": (Box(0.2), lambda x: [cp.abs(c.lift(c.residual(x))) <= 0.2]),
        "ball": (Ball(1.0), lambda x: [cp.norm(c.residual(x)) <= 1.0]),
        "spectral": (SpectralBall(0.6), lambda x: [cp.sigma_max(c.lift(c.residual(x))) <= 0.6]),
        "quadratic": (
            Convex(lambda x: jnp.sum(c.residual(x) ** 2) - 1.0),
            lambda x: [cp.sum_squares(c.residual(x)) <= 1.0],
        ),
        "norm": (
            Convex(lambda x: jnp.linalg.norm(x - c.truth) - 2.0),
            lambda x: [cp.norm(x - c.truth, "fro") <= 2.0],
        ),
        "ball_and_box": (
            (Ball(1.5), Box(0.3)),
            lambda x: [cp.norm(c.residual(x)) <= 1.5, cp.abs(c.lift(c.residual(x))) <= 0.3],
        ),
        "ball_and_cap": (
            (Ball(3.0), Convex(lambda x: x - 0.8 * c.truth.max())),
            lambda x: [cp.norm(c.residual(x)) <= 3.0, x <= 0.8 * c.truth.max()],
        ),
    }[name]


def minimum(c, theirs):
    return c.minimise(lambda x: TAU * cp.normNuc(x) + cp.sum_squares(x) / 2, theirs)


LINEAR = ["equal", "at_least", "box", "ball", "spectral"]
OTHERS = ["quadratic", "norm", "ball_and_box", "ball_and_cap"]


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in LINEAR for kind in KINDS] + [(name, "weighted") for name in OTHERS],
)
@pytest.mark.long_except(
    "equal-weighted",
    "at_least-weighted",
    "box-weighted",
    "ball-weighted",
    "ball-entries",
    "spectral-weighted",
    "quadratic-weighted",
)
def test_minimiser_and_certificate_match_cvxpy(name, kind):
    c = case(kind, noise=0.1)
    ours, theirs = constraint(name, c)
    solution = jaxsvt.svt(c.problem, tau=TAU, constraint=ours)
    expected, value = minimum(c, theirs)
    assert solution.converged
    assert error(solution, expected) < 1e-3
    if kind == "weighted":
        certificate = jaxsvt.duality_gap(solution, c.problem)
        assert value * (1 - 1e-4) < certificate.dual < value * (1 + 1e-7)
        assert abs(certificate.gap) < 1e-4 * value


@pytest.mark.parametrize("name", [*LINEAR, "quadratic"])
@pytest.mark.long_except("ball")
@pytest.mark.sweep_except("ball", "box", "quadratic")
def test_a_given_step_size_reaches_the_same_minimiser(name):
    c = case("masked", noise=0.1)
    ours, theirs = constraint(name, c)
    solution = jaxsvt.svt(c.problem, tau=TAU, delta=0.9, constraint=ours, max_steps=50_000)
    assert solution.converged
    assert error(solution, minimum(c, theirs)[0]) < 1e-3


@pytest.mark.parametrize("name", ["box", "ball", "quadratic"])
@pytest.mark.long_except("ball")
def test_float32_reaches_the_minimiser(name):
    with jax.enable_x64(False):
        c = case("masked", noise=0.1)
        ours, theirs = constraint(name, c)
        solution = jaxsvt.svt(c.problem, tau=TAU, constraint=ours)
        assert solution.converged
        assert error(solution, minimum(c, theirs)[0]) < 1e-3


def test_continuation_ends_at_the_same_minimiser():
    c = case("masked", noise=0.1)
    ours, theirs = constraint("ball", c)
    solution = jaxsvt.svt(c.problem, tau=TAU, constraint=ours, continuation=True)
    assert solution.converged and solution.state.tau == TAU
    assert error(solution, minimum(c, theirs)[0]) < 1e-3


@pytest.mark.parametrize("kind", ["masked", "entries"])
def test_box_takes_one_tolerance_per_observation(kind):
    c = case(kind, noise=0.1)
    each = 0.05 + 0.2 * np.abs(c.b)
    given = each if kind == "entries" else np.where(c.lift(each) > 0, c.lift(each), np.nan)
    solution = jaxsvt.svt(c.problem, tau=TAU, constraint=Box(given))
    assert error(solution, minimum(c, lambda x: [cp.abs(c.residual(x)) <= each])[0]) < 1e-3


def test_a_feasible_point_is_not_taken_for_the_optimum():
    c = case("masked", noise=0.1)
    tight = jaxsvt.svt(c.problem, tau=TAU, constraint=Ball(0.5))
    solution = jaxsvt.svt(c.problem, tau=TAU, constraint=Ball(1.0), init=tight)
    assert error(solution, minimum(c, constraint("ball", c)[1])[0]) < 1e-3


def test_constraints_that_cannot_be_met_do_not_converge():
    c = case("weighted", noise=0.1)
    impossible = (Ball(3.0), Convex(lambda x: x + 100))
    assert not jaxsvt.svt(c.problem, tau=TAU, constraint=impossible, max_steps=500).converged


@pytest.mark.long
def test_a_kink_at_the_answer_is_reported_and_its_pieces_are_solved():
    c = case("masked", noise=0.1)
    expected, _ = minimum(c, lambda x: [cp.abs(c.residual(x)) <= 0.3])
    kinked = Convex(lambda x: jnp.max(jnp.abs(c.residual(x))) - 0.3)
    stuck = jaxsvt.svt(c.problem, tau=TAU, constraint=kinked)
    assert stuck.status == jaxsvt.Status.MAX_STEPS and error(stuck, expected) > 1e-3
    pieces = Convex(lambda x: jnp.stack([c.residual(x), -c.residual(x)]) - 0.3)
    solution = jaxsvt.svt(c.problem, tau=TAU, constraint=pieces)
    assert solution.converged and error(solution, expected) < 1e-3


def test_projections_match_cvxpy():
    y = np.array([3.0, -4.0, 1.0])
    for s in (-9.0, -1.0, 2.0, 9.0):
        a, t = cp.Variable(3), cp.Variable()
        cp.Problem(cp.Minimize(cp.sum_squares(a - y) + (t - s) ** 2), [cp.norm(a) <= t]).solve()
        found = np.append(*jaxsvt.project_second_order_cone(y, s))
        np.testing.assert_allclose(found, np.append(a.value, t.value), atol=1e-3)
    np.testing.assert_array_equal(jaxsvt.project_orthant(y), [3, 0, 1])


@pytest.mark.parametrize(("s", "slope"), [(-1.0, 0), (0.0, 0), (1.0, 1)])
def test_projections_have_a_derivative_at_zero(s, slope):
    jacobian = jax.jacrev(lambda y: jaxsvt.project_second_order_cone(y, s)[0])(jnp.zeros(2))
    np.testing.assert_array_equal(jacobian, slope * np.eye(2))
    assert jax.grad(jaxsvt.project_orthant)(s) == slope


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Ball(-1.0), "radius"),
        (SpectralBall(np.nan), "radius"),
        (Box(-0.1), "tolerance"),
        (Box(np.ones((2, 2))), "tolerance"),
        (Convex(3), "fn"),
        (Equal, "constraint"),
        ((), "constraint"),
    ],
)
def test_a_bad_constraint_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        jaxsvt.svt(case("masked").problem, constraint=given)
