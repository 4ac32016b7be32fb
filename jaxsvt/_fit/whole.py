"""What surrounds the fit of a table's entries: exact fits, screening, angles and symmetry."""

from collections.abc import Callable

import numpy as np

from jaxsvt._fit.arrange import Arranged
from jaxsvt._fit.learners.base import Report, Task
from jaxsvt._fit.learners.exact.noiseless import first_look, second_look
from jaxsvt._fit.outliers.detector import Detector
from jaxsvt._fit.outliers.screen import Outcome, screened
from jaxsvt._fit.rules.angles import Angles, Circular
from jaxsvt._fit.rules.constant import fit_constant
from jaxsvt._fit.rules.symmetry import mirrored
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import rms

_ASKED = 10_000  # Missing entries that stand for all.


def _proved(layout: Layout, rank: int | None) -> Outcome | None:
    """A model that the entries prove, so that nothing need be held out."""
    model = fit_constant(layout.data) or first_look(layout, rank)
    return Outcome(model, model) if model else None


def _with_copies(fit: Outcome, arranged: Arranged) -> Outcome:
    if arranged.copies is None:
        return fit
    data = arranged.layout.data
    given = len(data.values) - arranged.copies
    sound = np.setdiff1d(np.arange(given, len(data.values)), fit.outliers)
    gaps = data.cells - len(data.values) + len(fit.outliers)
    model = mirrored(fit.model, data.subset(sound), gaps)
    return fit._replace(model=model, outliers=fit.outliers[fit.outliers < given])


def _on_the_circle(
    fit_entries: Callable[[Layout], Outcome], layout: Layout, angles: Angles
) -> Outcome:
    """The fits to the sines and to the cosines, as one."""
    parts = angles.components(layout.data)
    sines, cosines = (fit_entries(Layout(part, None, layout.orders)) for part in parts)
    model = Circular(sines.model, cosines.model, angles, diagnostics=sines.model.diagnostics)
    rows, cols = np.nonzero(np.isnan(layout.data.dense()))
    if len(rows):
        some = slice(None, None, 1 + len(rows) // _ASKED)
        before, after = (rms(m.std(rows[some], cols[some])) for m in (sines.model, model))
        model = model.noting(error=model.diagnostics.error * after / (before or 1))
    return sines._replace(model=model)


def exact_fit(arranged: Arranged, rank: int | None, screen: bool) -> Outcome | None:
    """The fit that all entries prove, if there is one."""
    if (fit := _proved(arranged.layout, rank)) is None:
        return None
    detector = Detector.unlearned(fit.model, arranged.layout.data.shape) if screen else None
    return _with_copies(fit._replace(detector=detector), arranged)


def screened_fit(
    arranged: Arranged,
    fit_entries: Callable[[Layout], Outcome],
    rank: int | None,
    screen: bool,
    report: Report,
) -> Outcome:
    """The fit to the entries that are no errors, which may then prove to be exact."""
    whole, known = arranged.layout, arranged.known

    def fit_to(layout: Layout) -> Outcome:
        if layout is not whole and (fit := _proved(layout, rank)):
            return fit
        if angles := arranged.angles:
            return _on_the_circle(fit_entries, layout, angles)
        fit = fit_entries(layout)
        exact = second_look(layout, rank, fit.model, fit.typical)
        return Outcome(exact, exact) if exact else fit

    if not screen:
        return _with_copies(fit_to(whole), arranged)
    # Angles jump, and the diagonal of a square table is often unlike the rest.
    diagonal = (known.rows == known.cols) & (known.shape[0] == known.shape[1])
    exempt = arranged.angles.holds(whole.data) if arranged.angles else np.zeros_like(diagonal)
    fit = screened(Task(whole, report), fit_to, exempt, diagonal)
    return _with_copies(fit, arranged)
