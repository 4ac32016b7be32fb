"""`jit`, `vmap`, `grad` and `jvp` in any order, on batches with good and bad members."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsvt
from jaxsvt import Status
from tests.layers import SMALL, Inputs, assert_close, inputs, layer, pattern, problem
from tests.spectra import gaussian, slope

C = gaussian(1, SMALL)
MEMBERS = [inputs(level=1.0 + seed, seed=10 * seed) for seed in range(3)]


def ball(data, radius, **keywords):
    return jaxsvt.svt(data, constraint=jaxsvt.Ball(radius), **keywords)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def scalar(fn):
    def loss(p):
        x, status = fn(p)
        return jnp.sum(C.astype(x.dtype) * x), status

    return loss


FIT = scalar(layer("masked", jaxsvt.solve, tol=1e-11))


@functools.cache
def looped():
    one = jax.jit(jax.value_and_grad(FIT, has_aux=True))
    (values, _), gradients = stack([one(p) for p in MEMBERS])
    return values, gradients


def total(fn):
    return lambda p: fn(p)[0].sum()


def by_forward_mode(fn):
    return lambda p: jax.jvp(lambda mu: fn(p._replace(level=mu))[0], (p.level,), (p.level**0,))[1]


ORDERS = {
    "vmap grad": lambda p: jax.vmap(jax.grad(total(FIT)))(p).level,
    "grad vmap jit": lambda p: jax.grad(total(jax.vmap(jax.jit(FIT))))(p).level,
    "jvp vmap": by_forward_mode(jax.vmap(FIT)),
    "vmap jit jvp": jax.vmap(jax.jit(by_forward_mode(FIT))),
    "grad checkpoint scan": lambda p: jax.grad(total(lambda p: lax.map(jax.checkpoint(FIT), p)))(p)[
        2
    ],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.long
@pytest.mark.sweep_except("grad vmap jit", "vmap jit jvp", "grad checkpoint scan")
def test_every_order_gives_what_a_loop_gives(order):
    assert_close(jax.jit(ORDERS[order])(stack(MEMBERS)), looped()[1].level, 1e-8)


@pytest.mark.parametrize(
    ("kind", "solver", "keywords"),
    [
        ("entries", jaxsvt.solve, {}),
        ("masked", jaxsvt.fpc, {"debias": True}),
        ("linear", jaxsvt.fpc, {"grad": "unrolled"}),
        ("masked", ball, {}),
    ],
)
@pytest.mark.long
@pytest.mark.sweep_except(
    "entries-solve-keywords0", "linear-fpc-keywords2", "masked-ball-keywords3"
)
def test_a_bad_member_is_visible_and_leaves_the_others_untouched(kind, solver, keywords):
    loss = scalar(layer(kind, solver, **keywords))

    @jax.jit
    def run(batch, counted):
        values, pull, status = jax.vjp(jax.vmap(loss), batch, has_aux=True)
        return values, status, pull(counted)[0]

    clean = run(stack(MEMBERS), np.ones(3))
    assert (clean[1] == Status.CONVERGED).all()
    p, observed = MEMBERS[1], pattern(SMALL)
    spot = np.cumsum(observed).reshape(SMALL) == 3
    for bad in (
        p._replace(values=np.where(spot, np.inf, p.values)),
        p._replace(weights=np.where(spot, np.nan, p.weights)),
        p._replace(level=-p.level),
    ):
        batch = stack([MEMBERS[0], bad, MEMBERS[2]])
        _, status, gradient = found = run(batch, np.ones(3))
        assert status[1] == Status.BAD_INPUT
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(clean), strict=True):
            assert np.array_equal(a[::2], b[::2])
        assert np.isnan(gradient.weights[1]).any() and np.isnan(gradient.level[1])
        # Left out of the loss, it adds nothing to the gradient of what the batch shares.
        left_out = run(batch, np.array([1.0, 0.0, 1.0]))[2]
        assert left_out.level[1] == 0 and not np.any(left_out.values[1])


@pytest.mark.parametrize("grad", ["implicit", "unrolled"])
@pytest.mark.long
def test_a_run_that_diverges_has_a_derivative_of_nan(grad):
    loss = scalar(layer("masked", jaxsvt.fpc, delta=50.0, grad=grad, max_steps=100))
    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(MEMBERS[0])
    assert status == Status.DIVERGED
    assert np.isnan(gradient.level) and np.isnan(gradient.values[pattern(SMALL)]).all()


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [(jaxsvt.solve, {"offsets": True}), (jaxsvt.fpc, {"debias": True})],
)
@pytest.mark.long
@pytest.mark.sweep_except("solve-keywords0")
def test_a_derivative_of_nan_reaches_every_part_of_the_answer(solver, keywords):
    def parts(mu):
        solution = solver(problem("masked", *MEMBERS[0][:2]), mu, **keywords)
        offsets = solution.offsets if "offsets" in keywords else ()
        return jnp.stack([a.sum() for a in jax.tree.leaves((solution.x, offsets))])

    both = jax.jit(lambda mu: (jax.jacfwd(parts)(mu), jax.jacrev(parts)(mu)))
    assert np.isnan(both(-1.0)).all() and np.isfinite(both(1.0)).all()


@pytest.mark.long
def test_a_large_batch_of_mixed_ranks_gives_what_a_loop_gives():
    """Large enough to be solved in chunks, at two widths of the factors."""
    shape = (20, 18)
    batch = stack([inputs(shape, rank=2 + seed % 11, seed=seed) for seed in range(37)])
    fn = layer("masked", jaxsvt.solve, tol=1e-11)
    gradient = jax.grad(lambda p: jnp.sum(fn(p)[0] ** 2))
    together, in_turn = jax.jit(lambda p: (jax.vmap(gradient)(p), lax.map(gradient, p)))(batch)
    for found, expected in zip(together, in_turn, strict=True):
        assert_close(found, expected, 1e-8)


@pytest.mark.long
def test_a_warm_start_changes_no_derivative():
    def twice(data, mu):
        return jaxsvt.fpc(data, mu, init=jaxsvt.fpc(data, mu, tol=1e-12), tol=1e-11)

    found = jax.jit(jax.grad(total(scalar(layer("masked", twice)))))(MEMBERS[0])
    assert_close(found.values, looped()[1].values[0], 1e-7)


def test_new_values_mu_and_tol_cause_no_retrace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def gradient(p, tol):
        return jax.grad(total(scalar(layer("masked", jaxsvt.solve, tol=tol))))(p)

    for p, tol, expected in zip(MEMBERS, (1e-9, 1e-10, 1e-11), looped()[1].level, strict=True):
        assert_close(gradient(p, tol).level, expected, 1e-6)


@pytest.mark.long
def test_a_gradient_needs_no_jit_and_compiles_only_once(caplog):
    def gradient(p, tol):
        return jax.grad(total(scalar(layer("masked", jaxsvt.solve, tol=tol))))(p)

    assert_close(gradient(MEMBERS[0], 1e-11).values, looped()[1].values[0], 1e-8)
    with jax.log_compiles():
        gradient(MEMBERS[1], 1e-10)
    assert not [r.getMessage()[:80] for r in caplog.records if "Compiling" in r.getMessage()]


@pytest.mark.parametrize("solver", [jaxsvt.solve, ball])
@pytest.mark.long
def test_float32_gradients_are_accurate_at_every_scale(solver):
    p, exact = MEMBERS[0], jax.jit(total(scalar(layer("masked", solver, tol=1e-12))))
    e = gaussian(2, SMALL)
    expected = float(slope(lambda t: exact(p._replace(values=p.values + t * e)), 1e-4))
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(total(scalar(layer("masked", solver)))))
        for scale in (1e-15, 1, 1e15):
            found = gradient(Inputs(*map(np.float32, (p.values * scale, p.weights, scale))))
            assert_close(np.sum(np.asarray(found.values, float) * e), expected, 3e-3, scale)


@pytest.mark.parametrize(("kind", "grad"), [("entries", "implicit"), ("linear", "unrolled")])
@pytest.mark.long
def test_float32_stays_float32_in_64_bit_mode(kind, grad):
    fn, p = layer(kind, jaxsvt.solve, grad=grad), Inputs(*map(np.float32, MEMBERS[0]))
    with jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(jax.value_and_grad(total(fn)), p)
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(np.float32)}


@pytest.mark.parametrize(
    ("solver", "grad"), [(jaxsvt.solve, "implicit"), (jaxsvt.solve, "unrolled"), (ball, "implicit")]
)
@pytest.mark.long_except("solve-implicit")
def test_a_sparse_gradient_forms_no_dense_matrix(solver, grad):
    m, n = 1009, 1013
    rows, cols = np.divmod(np.random.default_rng(0).choice(m * n, 5000, replace=False), n)

    def loss(values, weights, level):
        problem = jaxsvt.entries(rows, cols, values, (m, n), weights)
        return solver(problem, level, max_rank=4, grad=grad).x.at(rows[::-1], cols).sum()

    text = str(jax.make_jaxpr(jax.grad(loss, (0, 1, 2)))(np.ones(5000), np.ones(5000), 1.0))
    assert f"{m},4]" in text
    assert not any(shape in text for shape in (f"{m},{n}]", f"{n},{m}]", f"{m * n}]"))
