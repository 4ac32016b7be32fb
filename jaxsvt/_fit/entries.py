"""From known entries to a model: screen them, hold the contest, and check the suspects."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.choice.choose import choose
from jaxsvt._fit.models import catalogue
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.contest import Report
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.logged import Logs
from jaxsvt._fit.screening.discounts import Inspector
from jaxsvt._fit.screening.screen import UNSCREENED, screen
from jaxsvt._fit.screening.structure import ceilings
from jaxsvt._fit.tables.mirror import twins
from jaxsvt._fit.tables.observed import Observed


class EntryFit(NamedTuple):
    model: Model
    scaled: Model  # The same, on the scale that it was fitted on.
    alike: bool = True  # Whether the held-out entries were placed like the gaps.
    tail: float = 0.0  # See `Choice`.
    outliers: np.ndarray = np.zeros(0, int)  # The entries that it did not see, the worst first.
    inspector: Inspector | None = None


def _contest(
    layout: Layout,
    copies: Observed | None,
    rank: int | None,
    mu: float | None,
    report: Report,
    logs: Logs | None = None,
) -> EntryFit:
    data, learners = layout.data, catalogue.learners(rank, mu)
    scaled = Layout(logs.forward(data)) if logs else layout
    choice = choose(scaled, learners, report, mix=rank is None)
    model = choice.in_amounts(data, logs) if logs else choice.model
    if mu is None:
        hint = None if choice.holdout.scattered else choice.typical
        if not logs and (proved := catalogue.second_look(layout, rank, model, hint)):
            return EntryFit(proved, proved)
        model = catalogue.amended(model, data, copies)
    return EntryFit(model, choice.model if logs else model, choice.holdout.alike, choice.tail)


def fit_entries(
    data: Observed, copies: Observed | None, rank: int | None, mu: float | None, report: Report
) -> EntryFit:
    """`copies` mark a symmetric table, and are the last of its entries."""
    layout = Layout(data, twins(data) if copies else None)
    if mu is not None:
        return _contest(layout, copies, rank, mu, report)
    if proved := catalogue.certain(layout, rank):
        highest = np.full(data.shape[1], -np.inf)
        inspector = Inspector(proved, data.shape, None, UNSCREENED, np.zeros((2, 0)), highest)
        return EntryFit(proved, proved, inspector=inspector)
    suspects = screen(layout, may_log=rank is None and copies is None)

    def paired(wild: np.ndarray) -> np.ndarray:
        return wild if layout.twins is None else wild | wild[layout.twins]

    def without(wild: np.ndarray) -> EntryFit:
        if not wild.any():
            return _contest(layout, copies, rank, None, report, suspects.logs)
        rest = data.subset(~wild)
        sound = Layout(rest, twins(rest) if copies else None)
        if not suspects.logs and (proved := catalogue.certain(sound, rank)):
            return EntryFit(proved, proved)
        kept = copies and copies.subset(~wild[len(wild) - len(copies.values) :])
        return _contest(sound, kept, rank, None, report, suspects.logs)

    wild = paired(suspects.wild)
    fit, outliers = without(wild), np.zeros(0, int)
    if wild.any():
        misses = suspects.misses(data, fit.scaled)
        confirmed = paired(suspects.confirmed(misses, fit.tail))
        # A few sound entries among many wild ones are not worth a second fit.
        if confirmed.sum() < 0.9 * wild.sum():
            fit, wild = without(confirmed), confirmed
        outliers = np.flatnonzero(wild)[np.argsort(-misses[wild], kind="stable")]
    codes = np.unique([data.cols[suspects.codes], data.values[suspects.codes]], axis=1)
    highest = ceilings(data, ~wild)
    inspector = Inspector(fit.scaled, data.shape, suspects.logs, suspects.limits, codes, highest)
    return fit._replace(outliers=outliers, inspector=inspector)
