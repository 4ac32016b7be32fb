"""Wrote `format2.pickle.xz`, when run in a checkout of commit e04d761. The tests use its calls.

These states hold arrays in the layout of a sparse problem, whose padding was shorter then.
"""

import lzma
import pickle
import sys

import jax
import numpy as np

import jaxsvt

ROWS, COLS = np.nonzero((np.arange(12)[:, None] * 2 + np.arange(16) * 3) % 7 > 0)
VALUES = np.cos(1.0 + 2 * ROWS) * (2 + np.sin(3.0 * COLS))
OPTIONS = dict(
    svt=dict(tau=50.0),
    cone=dict(tau=20.0, constraint=(jaxsvt.SpectralBall(1.5), jaxsvt.Box(0.3))),
    bregman={},
    alm={},
    rpca={},
)


def problem():
    return jaxsvt.entries(ROWS, COLS, VALUES, (12, 16))


def solver(name):
    return jaxsvt.svt if name == "cone" else getattr(jaxsvt, name)


def main(path):
    jax.config.update("jax_enable_x64", True)
    stored = {"problem": problem()}
    for name, options in OPTIONS.items():
        step = getattr(jaxsvt, f"{name}_step")
        state = getattr(jaxsvt, f"{name}_init")(problem(), **options)
        for _ in range(4):
            state = step(state, problem())
        part = solver(name)(problem(), **options, max_steps=6)
        later = solver(name)(problem(), **options, max_steps=2, init=part)
        dense = (np.asarray(a.x.dense()) for a in (step(state, problem()), later))
        stored[name] = state, part, *dense, float(jaxsvt.duality_gap(part, problem()).gap)
    with lzma.open(path, "wb") as file:
        pickle.dump(stored, file)


if __name__ == "__main__":
    main(sys.argv[1])
