"""32-bit gradients at the default tolerance, against differences of 64-bit solves.

`pytest --optimised tests/as_users/test_gradients.py -k seeded -s --cases 2000` prints a tally.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from jaxsvt import Status
from tests.reference import low_rank

norm = np.linalg.norm
# Each frame is compiled once. A case fills a random corner of one, and leaves the rest unobserved.
FRAMES = [(24, 20), (12, 9), (40, 32), (90, 16), (72, 66)]
STEP = 1e-3


def draw(seed, frame):
    """Values, their mask, the entries to score, and `mu`: down to 2e-4 of the spectral norm."""
    rng = np.random.default_rng(seed)
    m, n = shape = [rng.integers(size // 2, size + 1) for size in frame]
    if rng.random() < 0.5:
        values = low_rank(shape, rng.integers(1, 6), seed)
        values += rng.choice([0.01, 0.1, 0.5]) * rng.normal(size=shape)
    else:
        falling = np.arange(1, n + 1) ** -rng.uniform(0.5, 2)
        values = rng.normal(size=shape) * falling @ rng.normal(size=(n, n))
    values = values / values.std() + rng.choice([0, 0, 3, 10, 30])
    gaps = rng.choice(["scattered", "block", "runs"])
    seen = rng.random(shape) < (rng.uniform(0.15, 0.9) if gaps == "scattered" else 0.9)
    if gaps == "block":
        seen[: rng.integers(1, m // 2), rng.integers(n // 4, n - 1) :] = False
    if gaps == "runs":
        length = rng.integers(2, 7)
        seen &= np.repeat(rng.random(shape) > rng.uniform(0.1, 0.5), length, 1)[:, :n]
    seen[-1, 0], seen[0, -1] = True, False
    mu = norm(values * seen, 2) * np.exp(rng.uniform(np.log(2e-4), np.log(0.5)))
    padding = [(0, whole - size) for whole, size in zip(frame, shape, strict=True)]
    return *(np.pad(a, padding) for a in (np.float32(values), seen, ~seen)), np.float32(mu)


@functools.partial(jax.jit, static_argnames="solver")
def gradient(values, seen, mu, weights, truth, solver=jaxsvt.solve):
    def loss(values, mu):
        solution = solver(jaxsvt.masked(values, seen), mu)
        x = solution.x.dense()
        return jnp.sum(weights * (x - truth) ** 2) / 2, (x, solution.status)

    return jax.grad(loss, (0, 1), has_aux=True)(values, mu)


def exactly(values, seen, mu):
    """The 64-bit answer, which must meet the optimality conditions, and its rank."""
    with jax.enable_x64():
        x = jaxsvt.solve(jaxsvt.masked(np.float64(values), seen), float(mu), tol=1e-12).x
        dense, rank = np.asarray(x.dense()), int(x.rank)
    pull = seen * (values - dense) / mu
    assert norm(pull, 2) < 1 + 1e-6 and np.vdot(pull, dense) >= (1 - 1e-6) * norm(dense, "nuc")
    return dense, rank


def is_tied(x, pull, seen):
    """Whether the gaps hide a change within the singular vectors that `pull` has at one."""
    u, s, vt = np.linalg.svd(pull, full_matrices=False)
    (rows, cols), (i, j) = np.nonzero(seen), np.tril_indices(np.sum(s > 1 - 1e-6))
    changes = u[rows][:, i] * vt.T[cols][:, j] + u[rows][:, j] * vt.T[cols][:, i]
    return len(i) > len(rows) or np.linalg.eigvalsh(changes.T @ changes)[0] < 1e-10


def verdict(values, seen, hidden, mu, solver=jaxsvt.solve):
    """Right means within 3%, or a thousandth of what the sizes of error and change would allow.

    A kink is a component within 1e-4 of the threshold, or a change of rank within the differences.
    """
    x, rank = exactly(values, seen, mu)
    # Minimisers that tie share the fit to what is seen, and nothing else.
    pull = seen * (values - x) / mu
    tied = is_tied(x, pull, seen)
    kink = not tied and np.append(np.linalg.svdvals(pull), 0)[rank] > 1 - 1e-4
    scored = seen if tied else hidden
    (in_values, in_mu), (found, status) = gradient(values, seen, mu, scored, values, solver)
    if status != Status.CONVERGED:
        return Status(int(status)).name
    if not (np.isfinite(in_values).all() and np.isfinite(in_mu)):
        return "wrong"
    if norm(scored * (found - x)) > 1e-2 * norm(scored * (x - values)) + 1e-5 * norm(x):
        return "at a kink" if kink else "wrong"
    direction = np.random.default_rng(0).normal(size=x.shape) * seen / np.sqrt(seen.sum())
    error, mu = scored * (x - values), float(mu)
    for change, rise in ((direction, 0), (0 * direction, 1)):
        (up, a), (down, b) = (
            exactly(values + h * mu * change, seen, mu + h * mu * rise) for h in (STEP, -STEP)
        )
        slope = (up - down) / (2 * STEP * mu)
        want, got = np.sum(error * slope), np.sum(in_values * change) + in_mu * rise
        if abs(got - want) > 0.03 * abs(want) + 1e-3 * norm(error) * norm(slope):
            return "at a kink" if kink or not tied and (a, b) != (rank, rank) else "wrong"
    return "right, at a tie" if tied else "right"


@pytest.mark.long
def test_seeded_cases_are_right_whenever_they_converge(request):
    cases, tally = request.config.getoption("--cases"), collections.defaultdict(list)
    frames = FRAMES[:1] if cases < 100 else [*FRAMES[:-1] * 6, FRAMES[-1]]
    for seed in range(cases):
        tally[verdict(*draw(seed, frames[seed % len(frames)]))].append(seed)
    print({name: len(seeds) if "right" in name else seeds for name, seeds in tally.items()})
    assert not tally["wrong"]
    assert len(tally["right"] + tally["right, at a tie"]) >= 0.97 * cases


def panel(mean=100.0):
    """Trends with a slowly falling spectrum, where six rows stop half way."""
    rng, seen = np.random.default_rng(1), np.ones(FRAMES[0], bool)
    seen[:6, 9:] = False
    return np.float32(mean + np.cumsum(rng.normal(size=FRAMES[0]), axis=1) * 3), seen


@pytest.mark.parametrize("solver", [jaxsvt.solve, jaxsvt.fpc])
@pytest.mark.long
def test_a_panel_with_a_large_mean_and_a_block_of_gaps(solver):
    values, seen = panel()
    for share in (1e-2, 1e-3, 2e-4):
        assert verdict(values, seen, ~seen, np.float32(share * norm(values, 2)), solver) == "right"


@pytest.mark.parametrize("solver", [jaxsvt.solve, jaxsvt.fpc])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.long
def test_a_component_just_beside_the_threshold(solver, side):
    values, seen = (
        np.float32(low_rank(FRAMES[0], 4)),
        np.random.default_rng(2).random(FRAMES[0]) < 0.4,
    )
    low, high = 0.1, 30.0
    for _ in range(25):  # The penalty at which the third component goes.
        middle = (low + high) / 2
        low, high = (middle, high) if exactly(values, seen, middle)[1] >= 3 else (low, middle)
    mu = np.float32(low * (1 + side * 2e-4))
    (x, _), (beyond, _) = (exactly(values, seen, float(mu) * (1 + h)) for h in (0, side * 1e-5))
    want = np.sum(~seen * (x - values) * (beyond - x)) / (side * 1e-5 * mu)
    (_, found), (_, status) = gradient(values, seen, mu, ~seen, values, solver)
    assert status == Status.CONVERGED and abs(found / want - 1) < 0.03


@pytest.mark.parametrize("solver", [jaxsvt.solve, jaxsvt.fpc])
@pytest.mark.long
def test_a_penalty_that_float32_cannot_resolve_is_reported(solver):
    for mean in (1e5, 1e6):
        values, seen = panel(mean)
        _, (x, status) = gradient(values, seen, np.float32(0.5), ~seen, values, solver)
        assert status == Status.PRECISION_LIMIT
        assert norm(seen * (x - values)) < 1e-4 * norm(values)


@pytest.mark.long
def test_a_batch_of_thin_masks_has_the_exact_slopes_of_the_objective():
    """By the envelope theorem those are the residual and the nuclear norm, at a tie too."""
    rng = np.random.default_rng(0)
    values = np.float32([low_rank(FRAMES[0], 2, seed) for seed in range(32)])
    seen = rng.random(values.shape) < np.linspace(0.04, 0.15, 32)[:, None, None]

    def losses(values, mu, seen):
        x = jaxsvt.solve(jaxsvt.masked(values, seen), mu).x
        misfit = seen * (values - x.dense())
        both = jnp.stack([mu * x.s.sum() + jnp.sum(misfit**2) / 2, jnp.sum(~seen * x.dense() ** 2)])
        return both, (misfit, x.s.sum(), both[1])

    slopes = jax.jit(jax.vmap(jax.jacrev(losses, (0, 1), has_aux=True), (0, None, 0)))
    (in_values, in_mu), (misfit, nuclear, hidden) = slopes(values, 1.0, seen)
    np.testing.assert_allclose(in_values[:, 0], misfit, atol=5e-3)
    np.testing.assert_allclose(in_mu[:, 0], nuclear, rtol=1e-3)
    assert np.isfinite(in_values).all() and (np.abs(in_mu[:, 1]) < 20 * (hidden + 1)).all()


@pytest.mark.long
def test_a_ball_around_data_with_a_large_mean():
    values, seen = panel()
    c = np.random.default_rng(0).normal(size=values.shape)

    def loss(values, radius, **keywords):
        problem = jaxsvt.masked(values, seen)
        solution = jaxsvt.svt(problem, constraint=jaxsvt.Ball(radius), **keywords)
        return jnp.sum(c * solution.x.dense()), solution.converged

    for radius in (60.0, 15.0):
        found, converged = jax.grad(loss, 1, has_aux=True)(values, radius)
        with jax.enable_x64():
            up, down = (loss(np.float64(values), radius + h, tol=1e-11)[0] for h in (0.01, -0.01))
            assert converged and abs(found / ((up - down) / 0.02) - 1) < 0.03


@pytest.mark.parametrize("max_rank", [None, 19])
@pytest.mark.long
def test_ill_conditioned_cases_are_right_or_say_that_they_are_not(max_rank):
    """Thin masks under a tiny penalty, for each method. These seeds were the hardest of 3,000."""
    frames, solver = (
        [*FRAMES[:-1] * 6, FRAMES[-1]],
        functools.partial(jaxsvt.solve, max_rank=max_rank),
    )
    seeds = 5, 534, 619, 1581, 1648, 2020, 2133, 2371, 2604, 2741, 2758
    found = collections.Counter()
    for seed in seeds:
        *arrays, mu = draw(seed, frames[seed % len(frames)])
        if arrays[0].shape[0] <= 24:
            padding = [(0, a - b) for a, b in zip(FRAMES[0], arrays[0].shape, strict=True)]
            found[verdict(*(np.pad(a, padding) for a in arrays), mu, solver)] += 1
    assert found["right"] >= 3 and found["PRECISION_LIMIT"] and not found["wrong"]
