"""What every fitted model answers."""

import abc
import dataclasses
from typing import Self

import numpy as np

from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record


class Diagnostics(Record):
    """What a model says of itself.

    Attributes:
        description: How it was fitted, in words.
        converged: Whether the fit settled before it ran out of sweeps.
        history: The measure of error that the fit watched, after each sweep.
        error: The estimated root-mean-square error in the gaps, in the data's units.
        uncertainty: The standard error of `error`, as a share of it.
        gaps: The kind of gaps, in words.
        checked: Whether `error` was measured on gaps of that kind, or follows from a proof.
    """

    description: str = ""
    converged: bool = True
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))
    error: float = 0.0
    uncertainty: float = 0.0
    gaps: str = ""
    checked: bool = True


class Model(Record, abc.ABC):
    """A fitted `(m, n)` table. It lives on the host in float64, so asking it compiles nothing."""

    diagnostics: Diagnostics = dataclasses.field(default_factory=Diagnostics, kw_only=True)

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
        """The same model with these fields of its diagnostics changed."""
        return self.replace(diagnostics=self.diagnostics.replace(**changes))


class Wrapper(Model):
    """Answers as the model inside does. A subclass changes some of the answers."""

    model: Model

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.model.mean(rows, cols)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.model.std(rows, cols)

    def fold_in(self, new: Observed) -> np.ndarray:
        return self.model.fold_in(new)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.model.factors()

    @property
    def rank(self) -> int:
        return self.model.rank

    @property
    def unit(self) -> float:
        return self.model.unit

    @property
    def faint(self) -> float:
        return self.model.faint
