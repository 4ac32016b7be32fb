"""A file of cases. Each is a pickle, as bytes, beside the plain arrays that it answered.

So a pickle that does not open costs only its own test, and the answers need only NumPy.
"""

import functools
import io
import lzma
import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np


def folder(written):
    """Where the files of this format are."""
    return Path(__file__).with_name(f"format{written}")


class Case(NamedTuple):
    pickled: bytes
    answers: dict[str, np.ndarray]

    @property
    def holds_jaxpr(self):
        return b"Jaxpr" in self.pickled

    def open(self):
        """The object, once it has also been through a pickle of today's format."""
        return pickle.loads(pickle.dumps(pickle.loads(self.pickled)))


def save(written, group, cases):
    arrays = {}
    for name, (pickled, answers) in cases.items():
        arrays[f"{name}/pickle"] = np.frombuffer(pickled, np.uint8)
        arrays |= {f"{name}/{key}": np.asarray(value) for key, value in answers.items()}
    np.savez(file := io.BytesIO(), allow_pickle=False, **arrays)
    # The cases are much alike, so they are compressed together.
    (folder(written) / f"{group}.npz.xz").write_bytes(lzma.compress(file.getvalue()))


@functools.cache
def load(written, group):
    found, packed = {}, (folder(written) / f"{group}.npz.xz").read_bytes()
    with np.load(io.BytesIO(lzma.decompress(packed))) as arrays:
        for path in arrays:
            name, key = path.split("/")
            found.setdefault(name, {})[key] = arrays[path]
    return {name: Case(parts.pop("pickle").tobytes(), parts) for name, parts in found.items()}
