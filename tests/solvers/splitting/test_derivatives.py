"""Derivatives of `minimize` in 32-bit mode, against differences of 64-bit answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import maps, minimize, minimize_init, minimize_step, penalties, terms
from tests.models import SHAPE, model, ours, plain, theirs

long = pytest.mark.long
RNG = np.random.default_rng(0)
TARGET = RNG.normal(size=SHAPE)


def score(x):
    return jnp.sum(jnp.abs(x - TARGET[: x.shape[0], : x.shape[1]]) ** 2)


def direction(a, rng):
    """A change that leaves zeros, which stand for gaps, as they are."""
    phase = 1j * rng.normal(size=np.shape(a)) if np.iscomplexobj(a) else 0
    return a * (rng.normal(size=np.shape(a)) + phase)


def assert_slopes(loss, point, slopes, rtol=0.01):
    """In each input on its own, against central differences of `loss`, a 64-bit function."""
    rng = np.random.default_rng(0)
    for name, slope in slopes.items():
        d = direction(point[name], rng)
        up, down = (loss(point | {name: point[name] + h * d}) for h in (1e-4, -1e-4))
        assert abs(up - down) > 1e-9, name
        assert_allclose(np.sum(slope * d).real, (up - down) / 2e-4, rtol=rtol, err_msg=name)


def check(solve, point):
    """`solve(point, **keywords)` gives a result."""
    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(lambda p: score(solve(p).x)))(point)
    assert_slopes(jax.jit(lambda p: score(solve(p, tol=1e-12).x)), point, slopes)


def some(data, *names):
    return {name: data[name] for name in names}


ALL = "values", "weights", "mu", "stiffness", "low", "high"


def by_cvxpy(letters):
    return lambda data: float(score(theirs(letters, data)[0]))


def test_the_gradient_in_every_input_matches_differences_of_cvxpy():
    data = plain()
    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(lambda p: score(ours("fnsb", data | p).x)))(some(data, *ALL))
    assert_slopes(by_cvxpy("fnsb"), data, slopes)


@long
@pytest.mark.parametrize(
    ("name", "mode"), [("mu", jax.jacfwd), ("stiffness", jax.grad), ("high", jax.grad)]
)
def test_one_input_at_a_time(name, mode):
    data = plain()
    with jax.enable_x64(False):
        slopes = mode(lambda p: score(ours("fnsb", data | p).x))(some(data, name))
    assert_slopes(by_cvxpy("fnsb"), data, slopes)


@long
def test_multipliers_that_are_not_unique():
    """The total variation makes rows constant, which the low rank implies in part."""
    data = plain(lam=1.0, mu=1.0)
    check(lambda p, **kw: ours("fntr", data | p, **kw), some(data, "values", "inside"))


@long
def test_a_stiff_term():
    data = plain(stiffness=1e3)
    check(lambda p, **kw: ours("hns", data | p, **kw), some(data, "values", "mu"))


@long
def test_arrays_that_a_map_a_loss_and_a_penalty_hold():
    data = plain()

    def solve(p, **keywords):
        def loss(a, b):
            return jnp.sqrt(p["delta"] + (a - b) ** 2)

        return minimize(
            terms.fit(data["values"], data["weights"], loss=loss),
            terms.low_rank(0.7, penalty=penalties.log(p["scale"]), of=lambda x: p["rows"] * x),
            terms.sparse(p["lam"]),
            **keywords,
        )

    rows, lam = RNG.uniform(1, 2, (SHAPE[0], 1)), RNG.uniform(0.05, 0.2, SHAPE[1])
    check(solve, dict(delta=0.5, scale=3.0, rows=rows, lam=lam))


@long
def test_weights_that_pool_singular_values():
    data = plain()

    def solve(p, **keywords):
        ranks = terms.low_rank(1.0, penalty=penalties.weighted(p["w"]))
        return minimize(terms.fit(p["values"], data["weights"]), ranks, **keywords)

    check(solve, dict(w=np.array([4, 0.3, 0.2, 0.1, 0.1, 0.05, 0.05]), values=data["values"]))


@long
def test_complex_and_semidefinite():
    given = RNG.normal(size=(5, 5)) + 1j * RNG.normal(size=(5, 5))

    def solve(p, **keywords):
        ranks = terms.low_rank(p["mu"], of=lambda x: maps.hankel(2)(x)[:3])
        return minimize(terms.fit(p["values"]), terms.psd(), terms.sparse(0.1), ranks, **keywords)

    check(solve, dict(values=given, mu=np.array([0.1, 0.2, 0.3])))


@long
def test_a_denoiser_has_a_fixed_point_and_its_derivative():
    """Its Jacobian is not symmetric, and it ignores the step."""
    values, n = TARGET[:, :1] + 1, SHAPE[0]
    blur = 0.5 * np.eye(n) + 0.3 * np.roll(np.eye(n), 1, 0) + 0.1 * np.roll(np.eye(n), -1, 0)

    def solve(p, **keywords):
        denoiser = terms.prox(lambda y, step: p["blur"] @ y)
        return minimize(terms.fit(p["values"], np.full((n, 1), 0.2)), denoiser, **keywords)

    point = dict(values=values, blur=blur)
    check(solve, point)
    best = np.linalg.solve(np.linalg.inv(blur) - 0.8 * np.eye(n), 0.2 * values)
    assert_allclose(solve(point).x, best, atol=1e-6)


@long
def test_the_slope_of_the_objective_in_a_weight_is_the_value_of_its_term():
    data = plain()

    def objective(p):
        return (found := ours("fnt", data | p)).objective, found.x

    slopes, x = jax.jit(jax.grad(objective, has_aux=True))(some(data, "mu", "lam"))
    assert_allclose(slopes["mu"], np.linalg.norm(x, "nuc"), rtol=1e-5)
    assert_allclose(slopes["lam"], np.abs(np.diff(x)).sum(), rtol=1e-5)


@long
def test_the_second_derivative():
    slope = jax.grad(lambda mu: score(ours("fn", plain(mu=mu), tol=1e-12).x))
    both = jax.jit(lambda mu: jax.jvp(slope, (mu,), (1.0,)))
    assert_allclose(both(0.5)[1], (both(0.5001)[0] - both(0.4999)[0]) / 2e-4, rtol=1e-4)


@long
def test_unrolled_steps_give_the_same_gradient():
    data = plain()

    def loss(p):
        return score(ours("fnsb", data | p, grad="unrolled", max_steps=200).x)

    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(loss))(some(data, *ALL))
    assert_slopes(by_cvxpy("fnsb"), data, slopes)


@long
def test_a_users_own_loop_of_steps_has_a_gradient():
    data = plain()

    def loss(p):
        parts = model("fnsb", data | p)
        first = minimize_init(*parts)
        last, _ = jax.lax.scan(lambda s, _: (minimize_step(s, *parts), None), first, length=60)
        return score(last.x)

    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(loss))(some(data, "mu", "values"))
    assert_slopes(by_cvxpy("fnsb"), data, slopes)


@long
def test_tied_minimisers_take_the_shortest_change():
    """Any two numbers of this sum are a minimiser, and the shortest change moves them alike."""

    def answer(total):
        return minimize(
            terms.fit(total[None], of=lambda x: x.sum(keepdims=True)), like=np.ones(2)
        ).x

    _, pull = jax.vjp(answer, jnp.array(3.0))
    assert_allclose(pull(jnp.array([1.0, 1.0])), 1, rtol=1e-6)
    assert_allclose(pull(jnp.array([1.0, 0.0])), 0.5, rtol=1e-6)


def test_memory_does_not_grow_with_the_steps():
    def kept(max_steps):
        def loss(mu):
            return score(ours("fn", plain(mu=mu), max_steps=max_steps).x)

        pull = jax.eval_shape(lambda mu: jax.vjp(loss, mu)[1], 1.0)
        return sum(a.size for a in jax.tree.leaves(pull))

    assert 0 < kept(10) == kept(10_000)
