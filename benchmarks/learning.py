"""Learn `mu` by gradient on real data, in 32-bit mode with default settings, beside a grid.

    python -m benchmarks.learning --data DIR

`DIR` holds `real_cases.py`, as for `benchmarks.accuracy`. The gradient and the grid both minimise
the error on the same held-out entries.
"""

import argparse
import importlib
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsvt
from benchmarks.common import table

STEPS = 20
# name: (solve's other keywords, the grid, where the gradient starts)
CASES = {
    "smoking_block": ({}, np.geomspace(0.5, 300, 29), 100.0),
    "smoking_staggered": ({}, np.geomspace(0.5, 300, 29), 100.0),
    "ratings": (dict(offsets=True, offset_penalty=3.0), np.geomspace(9, 36, 7), 22.0),
}


def learn(name, train, held_out):
    (keywords, grid, start), (rows, cols, truth), seen = CASES[name], held_out, train == train
    sparse = seen.mean() < 0.1
    problem = (
        jaxsvt.entries(*np.nonzero(seen), train[seen], seen.shape)
        if sparse
        else jaxsvt.masked(train)
    )

    def log_error(log_mu):
        solution = jaxsvt.solve(problem, jnp.exp(log_mu), **keywords)
        return jnp.log(jnp.mean((solution.x.at(rows, cols) - truth) ** 2)) / 2, solution.converged

    optimiser = optax.adam(optax.cosine_decay_schedule(0.5, STEPS), b1=0.5, b2=0.7)
    log_mu, began, converged = jnp.log(start), time.perf_counter(), 0
    state = optimiser.init(log_mu)
    for _ in range(STEPS):
        slope, done = jax.grad(log_error, has_aux=True)(log_mu)
        change, state = optimiser.update(slope, state)
        log_mu, converged = log_mu + change, converged + int(done)
    seconds, learned = time.perf_counter() - began, np.exp(float(log_error(log_mu)[0]))
    first, *errors = (np.exp(float(log_error(jnp.log(mu))[0])) for mu in (start, *grid))
    best = np.argmin(errors)
    figures = (
        f"{first:.4g}",
        f"{learned:.4g}",
        np.exp(float(log_mu)),
        f"{errors[best]:.4g}",
        grid[best],
    )
    return name, *figures, f"{learned / errors[best] - 1:+.2%}", f"{converged}/{STEPS}", seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    sys.path.insert(0, args.data)
    load = importlib.import_module("real_cases").load
    header = ["case", "RMSE at first", "learned", "at mu", "the grid's best", "at mu", "excess"]
    rows = (learn(name, *load(name)) for name in args.only)
    table(f"{STEPS} steps of Adam on log mu", [*header, "converged", "seconds"], rows)


if __name__ == "__main__":
    main()
