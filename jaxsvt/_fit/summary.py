"""A fit in one line."""

from jaxsvt._fit.fitted import Fitted
from jaxsvt._fit.tables.labels import describe

_NAMED = 8  # Columns of one kind.


def _numbers(fitted: Fitted) -> str:
    count, diagnostics = len(fitted.table.observed.values), fitted.model.diagnostics
    seen = f"{count:,} observed" if count else "linear measurements"
    seen += f", {diagnostics.gaps}" if diagnostics.gaps else ""
    seen += f", {gross:,} discounted" if (gross := len(fitted.outliers)) else ""
    seen += f", {len(coded.values):,} coded as missing" if (coded := fitted.table.coded) else ""
    error = "error" if diagnostics.checked else "unchecked error"
    ending = "converged" if diagnostics.converged else "not converged"
    unsure = diagnostics.uncertainty > 0.05
    margin = f" ± {diagnostics.error * diagnostics.uncertainty:.2g}" if unsure else ""
    return (
        f"{seen}: rank {fitted.model.rank}, {diagnostics.description}, {ending}, "
        f"{error} about {diagnostics.error:.3g}{margin}"
    )


def _columns(fitted: Fitted) -> list[str]:
    """Those that are not plain numbers, by kind."""
    table, kinds = fitted.table, dict[str, list[str]]()
    wrong = fitted.categories.errors if fitted.categories else {}
    headings = {"numbers": "text read as numbers", "category": "categories"}
    for j, column in enumerate(table.mixed.columns if table.mixed else ()):
        notes = [column.guess] * bool(column.guess and column.role == "skipped")
        notes += [f"about {wrong[j]:.0%} wrong"] if j in wrong else []
        if column.role != "numbers" or column.guess:
            words = describe(table.all_labels, j) + f" ({', '.join(notes)})" * bool(notes)
            kinds.setdefault(headings.get(column.role, column.role), []).append(words)
    return [
        f"{kind}: {', '.join(names[:_NAMED])}"
        + f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
        for kind, names in kinds.items()
    ]


def summary(fitted: Fitted) -> str:
    table = fitted.table
    (m, n), timeline = table.observed.shape, table.timelines[0]
    shape = " x ".join(
        f"{size:,}" for size in (table.cube.shape if table.cube else (m, table.width))
    )
    parts = [shape + (f", {_numbers(fitted)}" if n else ""), *_columns(fitted)]
    if timeline and timeline.units is not None:
        parts.append(f"a panel of {timeline.units.max() + 1:,} units")
    return f"Completion({'; '.join(parts)})"
