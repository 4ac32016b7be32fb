"""All the categories of a table."""

import numpy as np

from jaxsvt._fit.categories.classifier import Classifier
from jaxsvt._fit.categories.evidence import Evidence
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tables.table import Table


class Categories(Record):
    """Each is known by its position among all columns.

    Attributes:
        table: With no gross error among its numbers.
        learned: The classifiers. That of a complete column is added when it is first needed.
        best: For each category with gaps, the likeliest level in those, and -1 elsewhere.
        errors: For each of these, the share of its fills that is expected to be wrong.
    """

    table: Table
    learned: dict[int, Classifier]
    best: dict[int, np.ndarray]
    errors: dict[int, float]

    @classmethod
    def of(cls, table: Table) -> "Categories":
        found = cls(table, {}, {}, {})
        evidence = found.evidence
        for j, codes in evidence.codes.items():
            if len(gaps := np.flatnonzero(codes < 0)):
                found.best[j] = np.full(len(codes), -1)
                found.best[j][gaps], chances = found.likeliest(evidence, j, gaps)
                found.errors[j] = float(np.clip(1 - chances.mean() + found[j].excess, 0, 1))
        return found

    @property
    def evidence(self) -> Evidence:
        table = self.table
        codes = table.mixed.codes if table.mixed else {}
        return Evidence(table.observed.dense(), codes, table.timelines[0])

    def __getitem__(self, position: int) -> Classifier:
        if position not in self.learned:
            assert self.table.mixed
            size = len(self.table.mixed.columns[position].levels)
            self.learned[position] = Classifier.learn(self.evidence, position, size)
        return self.learned[position]

    def likeliest(
        self, evidence: Evidence, position: int, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The level for each of these rows, and its probability."""
        parts = self[position].probabilities(evidence, rows)
        levels, chances = zip(*((p.argmax(axis=1), p.max(axis=1)) for p in parts), strict=True)
        return np.concatenate(levels), np.concatenate(chances)

    def probabilities(self, position: int, size: int) -> np.ndarray:
        """Rows by levels. A known level has all of its row's."""
        evidence = self.evidence
        codes = evidence.codes[position]
        found = (codes[:, None] == np.arange(size)).astype(float)
        if len(gaps := np.flatnonzero(codes < 0)):
            found[gaps] = np.vstack(list(self[position].probabilities(evidence, gaps)))
        return found

    def draw(self, numbers: np.ndarray, rng: np.random.Generator) -> dict[int, np.ndarray]:
        """Levels for the gaps, given drawn numbers. Each category is given those before it."""
        codes = dict(self.table.mixed.codes) if self.table.mixed else {}
        evidence = Evidence(numbers, codes, self.table.timelines[0])
        for j in self.best:
            gaps, drawn = np.flatnonzero(codes[j] < 0), codes[j].copy()
            parts = self[j].probabilities(evidence, gaps, rng)
            drawn[gaps] = np.concatenate(
                [np.sum(p.cumsum(axis=1)[:, :-1] < rng.random((len(p), 1)), axis=1) for p in parts]
            )
            codes[j] = drawn
        return codes
