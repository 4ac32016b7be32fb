"""Complex data: values against cvxpy, and derivatives against finite differences."""

import pickle
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from tests.reference import complex_normal

long = pytest.mark.long
RNG = np.random.default_rng(0)
SHAPE = M, N = 9, 7
LEFT, RIGHT = complex_normal(RNG, M, 2), complex_normal(RNG, 2, N)
TRUTH = LEFT @ RIGHT
NOISY = TRUTH + 0.3 * complex_normal(RNG, M, N)
SPOILED = NOISY + 8 * (RNG.random(SHAPE) < 0.12) * complex_normal(RNG, M, N)
MASK = RNG.random(SHAPE) < 0.75
ROWS, COLS = np.nonzero(MASK)
WEIGHTS = RNG.uniform(0.5, 2, len(ROWS))
PICK = np.eye(M * N)[ROWS * N + COLS]
DIRECT, MIRRORED = (complex_normal(RNG, *PICK.shape) / size for size in (11, 20))
PROBE = complex_normal(RNG, M, N)
TIGHT = dict(tol=1e-11, max_steps=50_000)


def pose(kind, values, weights=WEIGHTS):
    if kind == "masked":
        return jaxsvt.masked(values, jnp.zeros(SHAPE).at[ROWS, COLS].set(weights))
    if kind == "entries":
        return jaxsvt.entries(ROWS, COLS, values[ROWS, COLS], SHAPE, weights)

    def fn(x):  # Linear over the reals alone.
        return weights**0.5 * (DIRECT @ x.ravel() + MIRRORED @ x.conj().ravel())

    return jaxsvt.linear(fn, fn(values), SHAPE)


def minimiser(kind, values, program):
    x = cp.Variable(SHAPE, complex=True)
    d = cp.vec(values - x, order="C")
    seen = DIRECT @ d + MIRRORED @ cp.conj(d) if kind == "linear" else PICK @ d
    objective, *constraints = program(x, cp.multiply(WEIGHTS**0.5, seen))
    posed = cp.Problem(cp.Minimize(objective), constraints)
    posed.solve(solver=cp.SCS, eps=1e-9, max_iters=200_000)
    return x.value, posed.value


def squares(a):
    return (cp.sum_squares(cp.real(a)) + cp.sum_squares(cp.imag(a))) / 2


def penalised(x, r):
    return [1.5 * cp.normNuc(x) + squares(r)]


def with_offsets(x, r):
    mean, a, c = (cp.Variable(shape, complex=True) for shape in ((), (M, 1), (1, N)))
    low = x - mean - a @ np.ones((1, N)) - np.ones((M, 1)) @ c
    return [penalised(low, r)[0] + 0.3 * (squares(a) + squares(c))]


def least_norm(x, r):
    return [cp.normNuc(x), r == 0]


def lifted(r):
    return cp.reshape(PICK.T * WEIGHTS**0.5 @ r, SHAPE, order="C")


class Method(NamedTuple):
    kind: str
    values: np.ndarray
    solve: Callable  # Of the problem, and a real factor on a parameter.
    program: Callable | None = None  # From `x` and the residual to the objective and constraints.

    def __call__(self, values, weights, factor):
        return self.solve(pose(self.kind, values, weights), factor)


def fit(kind, solver, program=penalised, **options):
    return Method(kind, NOISY, lambda p, a: solver(p, 1.5 * a, **TIGHT | options), program)


def bounded(kind, constraint, conditions):
    return Method(
        kind,
        NOISY,
        lambda p, a: jaxsvt.svt(p, tau=6 * a, constraint=constraint(a), **TIGHT),
        lambda x, r: [6 * cp.normNuc(x) + squares(x), *conditions(x, r)],
    )


METHODS = {
    "solve": fit("masked", jaxsvt.solve),
    "linear": fit("linear", jaxsvt.solve),
    "offsets": Method(
        "entries",
        NOISY + 5j,
        lambda p, a: jaxsvt.solve(p, 1.5, offsets=True, offset_penalty=0.3 * a, **TIGHT),
        with_offsets,
    ),
    "fpc": fit("entries", jaxsvt.fpc),
    "debias": fit("masked", jaxsvt.fpc, None, debias=True),
    "unrolled": fit("masked", jaxsvt.solve, grad="unrolled", max_steps=600),
    "newton": fit("masked", jaxsvt.solve, method="newton"),
    "svt": bounded("masked", lambda a: None, lambda x, r: [r == 0]),
    "box": bounded("entries", lambda a: jaxsvt.Box(a / 2), lambda x, r: [cp.abs(lifted(r)) <= 0.5]),
    "ball": bounded("linear", lambda a: jaxsvt.Ball(2 * a), lambda x, r: [cp.norm(r) <= 2]),
    "spectral": bounded(
        "masked", lambda a: jaxsvt.SpectralBall(a), lambda x, r: [cp.sigma_max(lifted(r)) <= 1]
    ),
    "convex": bounded(
        "masked",
        lambda a: (jaxsvt.Ball(5.0), jaxsvt.Convex(lambda x: (x * x.conj()).real - 9 * a)),
        lambda x, r: [cp.norm(r) <= 5, cp.abs(x) <= 3],
    ),
    "alm": Method("masked", NOISY, lambda p, a: jaxsvt.alm(p, **TIGHT), least_norm),
    "bregman": Method("entries", NOISY, lambda p, a: jaxsvt.bregman(p, **TIGHT), least_norm),
    "rpca": Method(
        "masked",
        SPOILED,
        lambda p, a: jaxsvt.rpca(p, lam=0.4 * a, **TIGHT),
        lambda x, r: [cp.normNuc(x) + 0.4 * cp.sum(cp.abs(r))],
    ),
    "asvt": Method("entries", TRUTH, lambda p, a: jaxsvt.asvt(p, **TIGHT)),
    "fpca": Method("masked", TRUTH, lambda p, a: jaxsvt.fpca(p, jax.random.key(0), **TIGHT)),
}
CONVEX = [name for name, method in METHODS.items() if method.program]
RECOVERING = ["asvt", "fpca"]


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.long_except("solve")
@pytest.mark.sweep_except(
    "solve", "linear", "offsets", "fpc", "box", "spectral", "convex", "alm", "rpca"
)
def test_the_answer_is_that_of_cvxpy_and_is_certified(name):
    method = METHODS[name]
    problem = pose(method.kind, method.values)
    solution = method.solve(problem, 1.0)
    x, least = minimiser(method.kind, method.values, method.program)
    assert solution.converged
    assert_allclose(solution.x.dense(), x, atol=1e-6)
    certificate = jaxsvt.duality_gap(solution, problem)
    assert_allclose([certificate.primal, certificate.dual], least, rtol=1e-7)


@pytest.mark.parametrize("name", RECOVERING)
@long
def test_a_matrix_of_low_rank_is_recovered(name):
    solution = METHODS[name](TRUTH, WEIGHTS, 1.0)
    assert solution.converged
    assert_allclose(solution.x.dense(), TRUTH, atol=1e-7)


def check_derivatives(fn, at, direction, step=1e-4):
    """In both modes. A gradient pairs with a direction without a conjugate, as in JAX."""
    expected = (fn(at + step * direction) - fn(at - step * direction)) / (2 * step)
    _, linear = jax.linearize(fn, at)
    assert_allclose(linear(direction), expected, atol=2e-5)
    (gradient,) = jax.linear_transpose(linear, at)(jnp.asarray(PROBE))
    assert_allclose(np.sum(gradient * direction).real, np.sum(expected * PROBE).real, atol=1e-4)


INPUTS = [
    (name, i) for name in [*CONVEX, "debias"] for i in range(3 - (name in ("alm", "bregman")))
]


@pytest.mark.parametrize(("name", "index"), INPUTS)
@long
@pytest.mark.sweep_except(
    "solve-0", "linear-1", "offsets-2", "debias-0", "unrolled-0", "box-2", "spectral-0", "rpca-0"
)
def test_the_derivative_in_each_input_matches_differences(name, index):
    rng = np.random.default_rng(1)
    inputs = [jnp.asarray(a) for a in (METHODS[name].values, WEIGHTS, np.float64(1))]
    directions = complex_normal(rng, M, N), rng.normal(size=len(ROWS)), np.float64(1)

    def answer(moved):
        return METHODS[name](*inputs[:index], moved, *inputs[index + 1 :]).x.dense()

    check_derivatives(answer, inputs[index], jnp.asarray(directions[index]))


@long
@pytest.mark.parametrize("name", RECOVERING)
def test_a_recovery_follows_a_change_that_keeps_its_rank(name):
    rng = np.random.default_rng(1)
    change = complex_normal(rng, M, 2) @ RIGHT + LEFT @ complex_normal(rng, 2, N)
    _, found = jax.jvp(lambda v: METHODS[name](v, WEIGHTS, 1.0).x.dense(), (TRUTH,), (change,))
    assert_allclose(found, change, atol=1e-6)


@long
@pytest.mark.parametrize("name", ["solve", "ball"])
@pytest.mark.sweep_except("solve")
def test_second_derivatives_match_differences(name):
    slope = jax.grad(lambda v: jnp.sum(METHODS[name](v, WEIGHTS, 1.0).x.dense() * PROBE).real)
    check_derivatives(jax.jit(slope), jnp.asarray(NOISY), jnp.asarray(PROBE), step=1e-5)


@long
@pytest.mark.parametrize("method", ["svd", "newton"])
@pytest.mark.sweep_except("svd")
def test_unrolled_power_steps_match_differences(method):
    rng = np.random.default_rng(2)
    values, mask = complex_normal(rng, 70, 2) @ complex_normal(rng, 2, 66), rng.random((70, 66))

    def corner(v):
        options = dict(max_rank=4, max_steps=6, grad="unrolled", method=method)
        return jaxsvt.alm(jaxsvt.masked(v, mask < 0.5), **options).x.dense()[:M, :N]

    check_derivatives(corner, jnp.asarray(values), jnp.asarray(complex_normal(rng, 70, 66)), 1e-5)


@long
def test_a_matrix_too_large_for_a_full_svd_is_recovered():
    rng = np.random.default_rng(2)
    truth = complex_normal(rng, 70, 2) @ complex_normal(rng, 2, 66)
    solution = jaxsvt.svt(jaxsvt.masked(truth, rng.random(truth.shape) < 0.5), max_rank=4)
    assert solution.converged and not solution.state.search.capacity.exact
    assert_allclose(solution.x.dense(), truth, atol=1e-3)


@long
def test_the_offsets_are_those_of_the_matrix():
    solution = METHODS["offsets"](NOISY + 5j, WEIGHTS, 1.0)
    mean, a, c = solution.offsets
    assert_allclose(solution.state.x.dense() + mean + a[:, None] + c, solution.x.dense(), atol=1e-9)


@long
def test_outliers_are_what_the_low_rank_part_leaves():
    split = METHODS["rpca"](SPOILED, WEIGHTS, 1.0)
    left = WEIGHTS**0.5 * (SPOILED - split.x.dense())[MASK]
    assert_allclose(split.outliers[MASK], left, atol=1e-8)
    assert 0 < np.count_nonzero(split.outliers) < len(ROWS)


@long
def test_a_real_matrix_comes_from_complex_fourier_measurements():
    def fn(x):
        return jnp.fft.fft2(x.real, norm="ortho")[ROWS, COLS]

    b, x = np.asarray(fn(NOISY)), cp.Variable(SHAPE)
    operator = PICK @ np.kron(*(np.fft.fft(np.eye(size), norm="ortho") for size in SHAPE))
    objective = penalised(x, operator @ cp.vec(x, order="C") - b)[0]
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.SCS, eps=1e-9)
    assert_allclose(jaxsvt.solve(jaxsvt.linear(fn, b, SHAPE), 1.5).x.dense(), x.value, atol=1e-6)


@long
def test_real_measurements_of_a_complex_matrix_count_as_halves():
    b = DIRECT @ TRUTH.ravel()
    whole = jaxsvt.linear(lambda x: DIRECT @ x.ravel(), b, SHAPE)
    half = jaxsvt.linear(lambda x: (DIRECT @ x.ravel()).real, b.real + 0j, SHAPE)
    assert whole.scales().count == len(b) == 2 * half.scales().count


def test_a_pickled_solution_resumes():
    problem = pose("masked", NOISY)
    first = jaxsvt.solve(problem, 1.5)
    again = jaxsvt.solve(problem, 1.5, init=pickle.loads(pickle.dumps(first)))
    assert again.converged and again.steps == 1 < first.steps
    assert_allclose(again.x.dense(), first.x.dense(), atol=1e-6)


@long
def test_a_real_solution_starts_a_complex_solve():
    real = jaxsvt.solve(pose("masked", NOISY.real), 1.5)
    warm = jaxsvt.solve(pose("masked", NOISY.real + 0j), 1.5, init=real, max_steps=0)
    assert warm.x.u.dtype == complex
    assert_allclose(warm.x.dense(), real.x.dense(), atol=1e-12)


@long
def test_a_bad_imaginary_part_fails_its_own_member_alone():
    batch = np.stack([NOISY, NOISY, np.where(MASK, NOISY, complex(np.nan, np.inf))])
    batch[1, ROWS[0], COLS[0]] = complex(1, np.inf)

    def score(values):
        solution = jaxsvt.solve(jaxsvt.masked(values, MASK), 1.5)
        return jnp.sum(solution.x.dense() * PROBE).real, solution.status

    gradients, statuses = jax.vmap(jax.grad(score, has_aux=True))(batch)
    assert statuses.tolist() == [0, jaxsvt.Status.BAD_INPUT, 0]
    assert np.isnan(gradients[1][MASK]).any() and np.isfinite(gradients[0]).all()
    assert_allclose(gradients[2], gradients[0], atol=1e-12)


@pytest.mark.parametrize("name", ["svt", "fpc", "bregman", "alm", "asvt", "fpca", "rpca"])
def test_public_steps_keep_single_precision_under_strict_promotion(name):
    def step(values):
        problem = jaxsvt.masked(values, MASK)
        given = {"fpc": [0.1], "fpca": [jax.random.key(0)]}.get(name, [])
        return getattr(jaxsvt, f"{name}_step")(
            getattr(jaxsvt, f"{name}_init")(problem, *given), problem
        )

    with jax.numpy_dtype_promotion("strict"):
        state = jax.eval_shape(step, NOISY.astype(np.complex64))
    assert state.x.u.dtype == state.x.v.dtype == np.complex64
    assert state.x.s.dtype == state.error.dtype == state.residual.dtype == np.float32


@pytest.mark.parametrize("kind", ["masked", "entries", "linear"])
def test_the_adjoint_is_that_of_the_real_inner_product(kind):
    problem, x = pose(kind, NOISY), jaxsvt.LowRank(LEFT, np.array([2.0, 1.0]), RIGHT.T)
    with jax.numpy_dtype_promotion("strict"):
        seen, pull = problem.apply(x), problem.adjoint(problem.b)
        product = pull.tdot(jnp.asarray(LEFT))
    assert_allclose(np.vdot(seen, problem.b).real, np.vdot(x.dense(), pull.dense()).real)
    assert_allclose(product, pull.dense().conj().T @ LEFT, atol=1e-12)


def test_factors_mean_the_conjugate_transpose():
    x, expected = jaxsvt.LowRank(LEFT, np.array([2.0, 1.0]), RIGHT.T), LEFT * [2, 1] @ RIGHT.conj()
    assert_allclose(x.dense(), expected)
    assert_allclose(x.at(ROWS, COLS), expected[MASK])


def test_the_projection_onto_the_cone_keeps_phases():
    y, s = jaxsvt.project_second_order_cone([3j, 4.0], 0.0)
    assert_allclose([*y, s], [1.5j, 2, 2.5])


def test_nan_in_either_part_is_a_gap():
    problem = jaxsvt.masked([[1j, complex(1, np.nan)], [np.nan, None]])
    assert_allclose(problem.root_weights(), [[1, 0], [0, 0]])
    assert_allclose(problem.b, [[1j, 0], [0, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jaxsvt.svt(p, constraint=jaxsvt.AtLeast()), "`AtLeast` needs real data"),
        (lambda p: jaxsvt.svt(p, constraint=jaxsvt.Convex(lambda x: x)), "must return real"),
        (lambda p: jaxsvt.svt(p, constraint=jaxsvt.Box(1j)), "`tolerance` is complex"),
        (lambda p: jaxsvt.svt(p, constraint=jaxsvt.Ball(1j)), "`radius` is complex"),
        (lambda p: jaxsvt.solve(p, 1.0, loss=lambda a, b: abs(a - b)), "`loss` needs real data"),
        (lambda p: jaxsvt.solve(p, 1j), "`mu` is complex"),
        (lambda p: jaxsvt.rpca(p, lam=1j), "`lam` is complex"),
        (lambda p: jaxsvt.asvt(p, schedule=lambda step: 1j), "is complex"),
        (lambda p: jaxsvt.complete(p), "`complete` takes only real data"),
        (lambda p: jaxsvt.complete(pose("linear", NOISY)), "`complete` takes only real data"),
        (lambda p: jaxsvt.masked(NOISY, NOISY), "`mask` is complex"),
        (lambda p: pose("entries", NOISY, WEIGHTS + 0j), "`weights` is complex"),
        (lambda p: jaxsvt.masked([[1, complex(1, np.inf)]]), "must be finite"),
        (lambda p: jaxsvt.linear(jnp.fft.fft, NOISY.real, SHAPE), "`b` is real"),
        (lambda p: jaxsvt.linear(lambda x: x.real + abs(x.imag), NOISY, SHAPE), "not linear"),
        (lambda p: jaxsvt.alm(jaxsvt.masked(NOISY.real), init=jaxsvt.alm_init(p)), "`init` is"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(pose("masked", NOISY))
