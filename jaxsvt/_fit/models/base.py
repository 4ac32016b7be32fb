"""What every model answers, and how a kind of model enters the contest to be chosen."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record

# Told the step, the most steps and the error.
Report = Callable[[int, int, float], None]


class Account(Record):
    """What a model says of itself.

    Attributes:
        description: How it was fitted, in words.
        converged: Whether the fit settled before it ran out of sweeps.
        history: The measure of error that the fit watched, after each sweep.
        error: The estimated root-mean-square error in the gaps, in the data's units.
        wobble: The standard error of `error`, as a share of it.
    """

    description: str = ""
    converged: bool = True
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))
    error: float = 0.0
    wobble: float = 0.0


class Model(Record, abc.ABC):
    """A fitted `(m, n)` table. It lives on the host in float64, so asking it compiles nothing."""

    account: Account = dataclasses.field(default_factory=Account, kw_only=True)

    @abc.abstractmethod
    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The predictions at 1-D positions."""

    @abc.abstractmethod
    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The root of the predictive variance there, which itself could overflow."""

    @abc.abstractmethod
    def fold_in(self, new: Observed) -> np.ndarray:
        """Predictions for unseen rows, `(new rows, n)`, each from its own entries alone."""

    @abc.abstractmethod
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Every prediction, as `left @ right.T`."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of components, offsets apart."""

    @property
    @abc.abstractmethod
    def unit(self) -> float:
        """The typical spread of the data, by which an error is large or small."""

    @property
    def faint(self) -> float:
        """The singular value below which a component beyond the rank means nothing."""
        return 0.0

    def dense(self) -> np.ndarray:
        """Every prediction, `(m, n)`, in an array that the caller may overwrite."""
        left, right = self.factors()
        return left @ right.T

    def noting(self, **changes: object) -> Self:
        """The same model with these fields of its account changed."""
        return self.replace(account=self.account.replace(**changes))


class Misses(NamedTuple):
    """A model's errors on entries that it did not see, and the `std` that it gave for them."""

    error: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, model: Model, held: Observed) -> "Misses":
        error = (held.values - model.mean(held.rows, held.cols)) * held.importance()
        return cls(error, model.std(held.rows, held.cols))


class Candidate(NamedTuple):
    """A kind of model: its misses on each fold, and calls that fit it to all entries or again."""

    misses: list[Misses]
    finish: Callable[[], Model]
    test: Callable[[np.ndarray], Misses] | None = None  # Without one more fold.

    @property
    def errors(self) -> np.ndarray:
        return np.concatenate([misses.error for misses in self.misses])


class Contest(NamedTuple):
    """What each kind of model is given.

    Attributes:
        layout: The entries.
        folds: The sets of entries to hold out, one at a time. There may be none.
        ratio: Compares two sets of errors, at the first folds. Below one, the first is better.
        report: To be told of each step.
        rivals: The candidates so far.
    """

    layout: Layout
    folds: list[np.ndarray]
    ratio: Callable[[np.ndarray, np.ndarray], float]
    report: Report
    rivals: list[Candidate]


# Enters one kind of model, in as many variants as suit the data. That may be none.
Learner = Callable[[Contest], list[Candidate]]
