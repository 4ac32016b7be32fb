"""A table as the models see it: with its mirror images, without empty lines, in a set order."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.rules.angles import Angles, find_angles
from jaxsvt._fit.selection.scatter import FEWEST
from jaxsvt._fit.tables.compact import THIN, Axis, squeeze
from jaxsvt._fit.tables.labels import sorted_places
from jaxsvt._fit.tables.mirror import implied, is_symmetric, twins
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.survey import Survey, survey
from jaxsvt._fit.tables.table import Table
from jaxsvt._fit.tables.timeline import Timeline
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.order import Order, canonical_places, order_along


class Arranged(NamedTuple):
    """The table, ready to be fitted.

    Attributes:
        known: The table's entries and then the `copies`, at the user's positions.
        graph: Their pattern.
        axes: From the user's lines to the models'.
        layout: The same entries in the same order, at the models' positions.
        copies: How many of them are only mirror images, if the table is symmetric.
        angles: The variables that wrap around, if there are any.
    """

    known: Observed
    graph: Survey
    axes: tuple[Axis, Axis]
    layout: Layout
    copies: int | None
    angles: Angles | None = None


def _in_order(
    data: Observed, timeline: Timeline | None, line: Axis, axis: int
) -> tuple[Axis, Order | None]:
    """Sort an axis by its times: if they are dates, or if that makes neighbours more alike."""
    found, order = sorted_places(timeline) if line.plain else None, order_along(data, axis)
    # A few entries cannot show an order, so their dates are taken at their word.
    short = len(data.values) < FEWEST and timeline and timeline.dated and timeline.distinct
    assumed = Order(0.0, 0) if short else None
    if found is None:
        return line, order or assumed
    places, dated = found
    moved = data.replace(**{("rows", "cols")[axis]: places[data.lines(axis)]})
    other = order_along(moved, axis)
    if dated or other and other.strength > (order.strength if order else 0):
        return line.replace(places=places), other or assumed
    return line, order


def _twins(data: Observed, copies: int | None) -> np.ndarray | None:
    return None if copies is None else twins(data)


def _lines_in_use(table: Table, known: Observed, graph: Survey, axis: int) -> Axis:
    """An empty line keeps its place if something is known of it: its time, or its neighbours."""
    found = Axis.of(size := known.shape[axis], graph.used[axis])
    if found.plain or table.informs(axis) or known.density >= THIN and order_along(known, axis):
        return Axis(size)
    return found


def arrange(table: Table, may_mirror: bool) -> Arranged:
    """With its lines as they come, which will do for an exact fit."""
    known, copies = table.observed, None
    if may_mirror and is_symmetric(known, table.labels):
        known = known.joined(implied(known))
        copies = len(known.values) - len(table.observed.values)
    graph = survey(known)
    down, across = (_lines_in_use(table, known, graph, axis) for axis in (0, 1))
    data = squeeze(known, down, across)
    layout = Layout(data, _twins(data, copies))
    return Arranged(known, graph, (down, across), layout, copies)


def ordered(arranged: Arranged, timelines: tuple[Timeline | None, ...]) -> Arranged:
    """Lines with no order get one from their contents, so that a shuffle changes nothing."""
    known, copies, data = arranged.known, arranged.copies, arranged.layout.data
    axes, orders = list(arranged.axes), list[Order | None]([None, None])
    for axis in (0, 1) if copies is None else (0,):
        own = timelines[axis] if copies is None else None
        axes[axis], orders[axis] = _in_order(data, own, axes[axis], axis)
    # In a vast sparse table the order of the entries is worth more, as it keeps memory in order.
    if not all(orders) and arranged.layout.holdable:
        for axis, places in enumerate(canonical_places(data)):
            if not orders[axis] and axes[axis].used is None:
                axes[axis] = axes[axis].replace(places=places)
    if copies is not None:
        axes[1], orders[1] = axes[0], orders[0]
    data = squeeze(known, *axes)
    layout = Layout(data, _twins(data, copies), (orders[0], orders[1]))
    return arranged._replace(axes=(axes[0], axes[1]), layout=layout, angles=find_angles(layout))
