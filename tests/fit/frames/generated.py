"""Seeded random frames: any mix of sizes, kinds of column, times and patterns of missing values."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

LARGE_EVERY = 40  # One frame in this many is long enough for costly learners to need a pilot.

# Each turns a standard normal score into a column.
NUMBERS = {
    "signed": lambda z, rng: 10.0 ** rng.integers(-3, 6) * (z + rng.choice([0, 5])),
    "amount": lambda z, rng: np.exp(rng.uniform(0.4, 1.3) * z + rng.uniform(0, 9)).round(2),
    "loss": lambda z, rng: -np.exp(0.7 * z),
    "rain": lambda z, rng: np.maximum(z - 0.3, 0).round(2) ** 2,
    "count": lambda z, rng: rng.poisson(rng.choice([0.3, 2, 50]) * np.exp(0.5 * z)),
    "nullable": lambda z, rng: pd.array(np.rint(40 + 12 * z), "Int64"),
    "rating": lambda z, rng: np.rint(3 + z).clip(1, 5),
    "share": lambda z, rng: (1 / (1 + np.exp(-2 * z))).astype(np.float32),
    "flag": lambda z, rng: pd.array(z > rng.uniform(-1, 1.5), "boolean"),
    "modes": lambda z, rng: z + 15 * (rng.random(len(z)) < 0.3),
    "constant": lambda z, rng: np.full(len(z), rng.choice([0, 1, 99.0])),
}
CATEGORIES = {
    "word": lambda z, rng: np.array(["low", "mid", "high"])[np.digitize(z, [-0.5, 0.7])],
    "declared": lambda z, rng: pd.Categorical(np.digitize(z, [-1, 0, 1])),
    "place": lambda z, rng: pd.Categorical([f"p{k:.0f}" for k in np.floor(6 * z)]),
}
UNTOUCHED = {
    "name": lambda m, rng: [f"row {k}" for k in range(m)],
    "record_id": lambda m, rng: rng.permutation(m) + 1000,
    "entered": lambda m, rng: (
        pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=m), "D")
    ),
}
LAYOUTS = ["plain", "plain", "index", "dates", "text dates", "panel", "panel index"]


class Case(NamedTuple):
    full: pd.DataFrame
    missing: pd.DataFrame  # A mask of the same shape.
    numbers: list[str]
    categories: list[str]

    @property
    def given(self):
        masked = {name: self.full[name].mask(self.missing[name].to_numpy()) for name in self.full}
        return self.full.assign(**{name: column.array for name, column in masked.items()})


def _factors(rng, units, in_time):
    """Three standard normal factors, which may persist in time and within a unit."""
    memory = rng.uniform(0.5, 0.97) if in_time else 0
    shocks = rng.normal(size=(len(units), 3))
    factors = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)
    if not units.any():
        return factors
    return (factors + rng.normal(size=(units.max() + 1, 3))[units]) / np.sqrt(2)


def _mask(rng, m, n):
    rate = rng.uniform(0.02, 0.4)
    rows = np.arange(m)[:, None]
    match rng.choice(["scattered", "scattered", "uneven", "runs", "tails", "together", "one"]):
        case "scattered":
            mask = rng.random((m, n)) < rate
        case "uneven":
            mask = rng.random((m, n)) < rng.uniform(0, 0.9, n) * (rng.random(n) < 0.6)
        case "runs":
            length = max(2, m // 20)
            mask = np.repeat(rng.random((m, n)) < rate, length, axis=0)[:m]
        case "tails":
            mask = (rows >= m * rng.uniform(0.6, 1, n)) & (rng.random(n) < 0.5)
        case "together":
            mask = (rng.random((m, 2)) < rate)[:, rng.integers(2, size=n)]
        case _:
            mask = (rng.random((m, 1)) < 2 * rate) & (np.arange(n) == rng.integers(n))
    if rng.random() < 0.1:
        mask[rng.integers(m)] = True
    for column in np.flatnonzero(np.sum(~mask, axis=0) < 2):
        mask[rng.permutation(m)[:2], column] = False
    return mask


def _with_keys(frame, layout, units, times):
    dates = pd.Timestamp("2015") + pd.to_timedelta(times, "D")
    keys = {"firm": [f"firm {unit}" for unit in units], "year": 1990 + times}
    match layout:
        case "index":
            return frame.set_axis(dates)
        case "dates":
            return frame.assign(date=dates)
        case "text dates":
            return frame.assign(date=dates.strftime("%d %b %Y"))
        case "panel":
            return frame.assign(**keys)
        case "panel index":
            return frame.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(keys)))
    return frame


def random_frame(seed):
    rng = np.random.default_rng(seed)
    large = seed % LARGE_EVERY == LARGE_EVERY - 1
    m = int(rng.integers(3000, 5000) if large else 5 * 70 ** rng.random())
    width = int(rng.integers(4, 24) if large else 12 ** rng.random())

    layout = rng.choice(LAYOUTS)
    length = int(rng.integers(3, max(4, min(m // 2, 30)))) if "panel" in layout else m
    units, times = np.divmod(np.arange(m), length)
    if rng.random() < 0.3:
        times = np.cumsum(rng.integers(1, 4, length))[times]
    factors = _factors(rng, units, layout != "plain")

    def score():
        loadings = rng.normal(size=3)
        angle = rng.uniform(0.1, 1.3)
        signal = factors @ loadings / np.linalg.norm(loadings)
        return np.cos(angle) * signal + np.sin(angle) * rng.normal(size=m)

    kinds = rng.choice(list(NUMBERS), int(rng.integers(1, 6)))
    kinds = ["amount", *kinds[:2]] if large else kinds
    columns = {
        f"{kind}{k}": NUMBERS[kind](score(), rng) for k, kind in enumerate(rng.choice(kinds, width))
    }
    if rng.random() < 0.1:
        level = np.digitize(score(), [-0.5, 0.5])
        columns |= {f"dummy{k}": 1.0 * (level == k) for k in range(3)}
    if rng.random() < 0.1:
        columns["total"] = sum(np.asarray(column, float) for column in [*columns.values()][:3])
    numbers = list(columns)
    categories = [name for name in CATEGORIES if rng.random() < 0.25]
    columns |= {name: CATEGORIES[name](score(), rng) for name in categories}

    mask = _mask(rng, m, len(columns))
    missing = dict(zip(columns, mask.T, strict=True))
    columns |= {name: make(m, rng) for name, make in UNTOUCHED.items() if rng.random() < 0.1}
    full = _with_keys(pd.DataFrame(columns), layout, units, times)
    missing = pd.DataFrame(missing, full.index).reindex(columns=full.columns, fill_value=False)

    rows = rng.permutation(m) if rng.random() < 0.3 else np.arange(m)
    if rng.random() < 0.1:
        rows = np.append(rows, rows[0])
    cols = rng.permutation(full.shape[1])
    return Case(full.iloc[rows, cols], missing.iloc[rows, cols], numbers, categories)
