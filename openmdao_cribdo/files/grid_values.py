"""From columns of text to samples: which columns count, and that each cell is a number."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files import cells
from openmdao_cribdo.files.grid import Grid
from openmdao_cribdo.files.headings import Variable, variables
from openmdao_cribdo.files.table import Request, Table

# What the format says of the point in 1.234, when no other cell shows the decimal mark.
Points = Literal["decimal", "likely decimal", "unknown"]

_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std\.? ?(dev)?|stdev"
    r"|standard deviation|summe|gesamt|mittelwert|moyenne)[.:]?",
    re.IGNORECASE,
)


def to_table(grid: Grid, request: Request, *, points: Points = "decimal", labels: int = 0) -> Table:
    """Return the samples in a grid. The first ``labels`` columns are read only on request."""
    found = variables(grid.headings)
    marked = [name for name, variable in found.items() if variable.is_weight]
    if len(marked) > 1:
        raise ValueError(f"{marked[0]!r} and {marked[1]!r} are both marked as weights. Keep one.")
    if marked and request.weights is None:
        request = replace(request, weights=marked[0])
    if marked and request.weights != marked[0]:
        raise ValueError(f"the file has its own weights in {marked[0]!r}. Leave out weights=.")

    names = request.choose(found)
    if request.columns is None:
        _check_unnamed(grid)
        names = [n for n in names if n == request.weights or _is_input(grid, found[n], labels)]
    used = [position for name in names for position in found[name].positions]
    _check_no_summary(grid, set(used))
    _check_no_comment(grid)
    mark = request.decimal or _decimal_mark(grid, used, points)

    columns = {}
    for name in names:
        positions, shape = found[name].positions, found[name].shape
        if len(positions) > 1 and not shape:
            raise ValueError(
                f"columns {positions[0] + 1} and {positions[1] + 1} are both named {name!r}. "
                "Rename one, or give header_row= if the names are in another row."
            )
        values = [_values(grid, i, mark, request.decimal is not None) for i in positions]
        if name == request.weights and values[0].min() < 0:
            place = grid.place(int(np.argmax(values[0] < 0)), positions[0])
            raise ValueError(f"{place}: the weight is negative. Give a weight of 0 or more.")
        columns[name] = np.stack(values, axis=1).reshape(-1, *shape)
    return request.table(columns, {n: v.unit for n, v in found.items() if v.unit is not None})


def _decimal_mark(grid: Grid, used: list[int], points: Points) -> str | None:
    """Return the decimal mark, or None if it is in doubt. Unused columns only settle a doubt."""
    marked = [c for c in (grid.columns[i] for i in used) if "." in c or "," in c]
    if not marked:
        return "."
    others = [grid.columns[i] for i in sorted(set(range(len(grid.columns))) - set(used))]
    if mark := cells.proven_mark(marked + others):
        return mark
    if points == "likely decimal":  # but 1.250 beside 980 looks like thousands
        return None if any(map(cells.has_whole_number, marked)) else "."
    return "." if points == "decimal" else None


def _is_input(grid: Grid, variable: Variable, labels: int) -> bool:
    return any(i >= labels and not cells.is_text(grid.columns[i]) for i in variable.positions)


def _values(grid: Grid, position: int, mark: str | None, stated: bool) -> Array:
    values = cells.numbers(grid.columns[position], mark, stated=stated)
    bad = ~np.isfinite(values)
    if not bad.any():
        return values
    line = int(bad.argmax())
    cell = grid.columns[position].split("\n", line + 1)[line]
    message = f"{grid.place(line, position)}: {cells.complaint(cell, mark, stated=stated)}"
    if line == 0 and not any(cells.is_number(c.partition("\n")[0]) for c in grid.columns):
        message += (
            f" If this row is the header, give header_row={grid.rows[0]}; if it holds units, "
            "put each in square brackets."
        )
    raise ValueError(message)


def _check_unnamed(grid: Grid) -> None:
    """Refuse numbers without a name, unless they count the rows, as a DataFrame's index does."""
    for position, column in enumerate(grid.columns):
        if grid.headings[position] or not column.strip() or cells.is_text(column):
            continue
        values = cells.numbers(column, None, stated=False)
        if position > 0 or values[0] not in (0, 1) or (np.diff(values) != 1).any():
            line = column.count("\n") - column.lstrip().count("\n")
            raise ValueError(
                f"{grid.place(line, position)}: the column has numbers but no name. Name it, or "
                "choose others with columns=."
            )


def _check_no_comment(grid: Grid) -> None:
    """Refuse a row that is commented out, which a label in the first column would let through."""
    column = "\n" + grid.columns[0]
    if 0 < column.count("\n#") < len(grid.rows) and cells.is_text(grid.columns[0]):
        line = column.count("\n", 0, column.index("\n#"))
        raise ValueError(
            f"{grid.place(line, 0)}: the row starts with '#', so it may not be meant as a "
            "sample. Delete the row, or the sign if it is one."
        )


def _check_no_summary(grid: Grid, used: set[int]) -> None:
    """Refuse a total or a mean below the samples, which would pass for one of them."""
    for position in sorted(set(range(len(grid.columns))) - used):
        column = grid.columns[position]
        last = column.rsplit("\n", 10)[-10:]
        for line, cell in enumerate(last, len(grid.rows) - len(last)):
            if _SUMMARY.fullmatch(cell.strip()) and column.count(cell) == 1:
                raise ValueError(
                    f"{grid.place(line, position)}: {cell.strip()!r} marks a summary, not a "
                    "sample. Delete the row, or change the label if it is a sample."
                )
