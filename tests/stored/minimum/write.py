"""How `format2.pickle.xz` was written: a result of `minimize`, stopped early, and its answers."""

import lzma
import pickle
from pathlib import Path

import jax
import numpy as np

from jaxsvt import minimize, terms

FILE = Path(__file__).with_name("format2.pickle.xz")


def model():
    values = np.cos(np.outer(np.arange(6), np.arange(5)), dtype=np.float32)
    return terms.fit(values, np.eye(6, 5) == 0), terms.low_rank(0.5), terms.bounds(-0.5, 0.5)


if __name__ == "__main__":
    stopped = jax.device_get(minimize(model(), max_steps=8))
    answers = dict(x=stopped.x, objective=stopped.objective, best=np.asarray(minimize(model()).x))
    FILE.write_bytes(lzma.compress(pickle.dumps((stopped, answers))))
