"""From columns of text to samples: which columns count, and that each cell is a number."""

import re
from dataclasses import replace

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files import cells
from openmdao_cribdo.files.grid import Grid
from openmdao_cribdo.files.headings import spaced_units, variables
from openmdao_cribdo.files.summary_rows import check_first_row, check_no_summary
from openmdao_cribdo.files.table import Request, Table

_BELOW_A_THOUSAND = re.compile(r"^\W?[1-9]\d{0,2}$", re.M)
_SERIAL_DATE = re.compile(r"(?i)(date|day|datum) [34]\d{4}\b")  # as a spreadsheet counts days


def to_table(grid: Grid, request: Request, separator: str = ",", labels: int = 0) -> Table:
    """Return the samples in a grid. The first ``labels`` columns are read only on request."""
    found = variables(spaced_units(grid.headings, request.names))
    for name in (name for name, variable in found.items() if variable.is_weight):
        if request.weights not in (None, name):
            raise ValueError(f"the file has its own weights in {name!r}. Give no others.")
        request = replace(request, weights=name)
    names, notes = request.choose(found), list[str]()
    if request.columns is None:
        inputs, notes = _numeric_columns(grid, labels)
        names = [n for n in names if n == request.weights or inputs & set(found[n].positions)]
    _check_no_comment(grid)
    read = {position: name for name in names for position in found[name].positions}
    if request.decimal:
        marks = dict.fromkeys(read, request.decimal)
    else:
        marks = _decimal_marks(grid, read, request, separator, notes)
    values, columns = dict[int, Array](), {}
    for name in names:
        positions, shape = found[name].positions, found[name].shape
        if len(positions) > 1 and not shape:
            both = f"columns {positions[0] + 1} and {positions[1] + 1} are both named {name!r}"
            raise ValueError(f"{both}. Rename one, or give header_row= for another row of names.")
        values |= {i: _values(grid, i, name, request, marks[i]) for i in positions}
        columns[name] = np.stack([values[i] for i in positions], axis=1).reshape(-1, *shape)
        if name == request.weights and (negative := values[positions[0]] < 0).any():
            place = grid.place(int(negative.argmax()), positions[0])
            raise ValueError(f"{place}: the weight is negative. Give a weight of 0 or more.")
    table = request.table(columns, {n: v.unit for n, v in found.items() if v.unit is not None})
    notes += grid.notes + check_first_row(grid, values) + check_no_summary(grid, values)
    return replace(table, notes=notes)


def _decimal_marks(
    grid: Grid, read: dict[int, str], request: Request, separator: str, notes: list[str]
) -> dict[int, str]:
    """Return the mark of each column that is ``read``, by the manual's rule, and note any doubt."""
    texts = list(grid.columns)
    for position, name in read.items():  # A code for a missing value shows nothing.
        numbers, words = request.codes(name)
        if codes := words | {f"{number:.15g}" for number in numbers}:
            lines = texts[position].split("\n")
            texts[position] = "\n".join(cell for cell in lines if cell.lower() not in codes)
    shown = list(map(cells.shown_mark, texts))
    open_ = {i: m for i in read if not shown[i] and (m := cells.EITHER_WAY.search(texts[i]))}
    marks = {i: shown[i] or "." for i in read} | {i: match[1] for i, match in open_.items()}
    near = {marks[i] for i in read if shown[i] or i in open_}
    usual = set() if separator == ";" else {"."}
    evidence = set(filter(None, shown)) or (usual if separator == "," else set())
    for i, match in open_.items():
        if len(near) > 1 or (evidence and match[1] not in evidence):
            marks[i] = "," if match[1] == "." else "."  # so that the cell is refused
        elif (evidence or usual) != {match[1]} or _BELOW_A_THOUSAND.search(texts[i]):
            place = grid.place(grid.columns[i].split("\n").index(match[0]), i)
            doubt = f"the mark in {match[0]!r} was read as decimal, but may set off thousands"
            notes.append(f"{place}: {doubt}. {cells.STATE_MARK}")
    return marks


def _values(grid: Grid, position: int, name: str, request: Request, mark: str) -> Array:
    """Return a column's numbers, with NaN for each code that the user declared."""
    column, stated = grid.columns[position], request.decimal is not None
    numbers, texts = request.codes(name)
    absent = np.array([cell in texts for cell in column.lower().split("\n")] if texts else False)
    values = cells.numbers(column, mark, stated=stated)
    if (bad := ~np.isfinite(values) & ~absent).any():
        line = int(bad.argmax())
        problem = cells.complaint(column.split("\n", line + 1)[line], mark, stated=stated)
        if line == 0 and not any(cells.is_number(c.partition("\n")[0]) for c in grid.columns):
            problem += f" For names in this row, give header_row={grid.rows[0]}; put units in [ ]."
        raise ValueError(f"{grid.place(line, position)}: {problem}")
    return np.where(absent | np.isin(values, numbers), np.nan, values)


def _numeric_columns(grid: Grid, first: int) -> tuple[set[int], list[str]]:
    """Return the positions of the columns of numbers, and a note on each that only looks so."""
    positions, notes = set(), []
    for position, column in list(enumerate(grid.columns))[first:]:
        kind, content = cells.kind(column), column.lstrip()
        place = grid.place(min(len(column) - len(content), len(grid.rows) - 1), position)
        if kind == "like numbers":
            cell = content.partition("\n")[0]
            notes.append(f"{place}: {cell!r} is no number, so the column is left out. Correct it.")
        elif kind == "numbers" and grid.headings[position]:
            positions.add(position)
            if _SERIAL_DATE.match(f"{grid.headings[position]} {content[:20]}"):
                notes.append(f"{place} may be a date. Choose the inputs with columns=.")
        elif kind == "numbers" and content:  # A DataFrame's index counts the rows, with no name.
            values = cells.numbers(column, ".")
            if position > 0 or values[0] not in (0, 1) or (np.diff(values) != 1).any():
                raise ValueError(f"{place}: the column has no name. Name it, or give columns=.")
    return positions, notes


def _check_no_comment(grid: Grid) -> None:
    """Refuse a row that is commented out, which a label in the first column would let through."""
    column = "\n" + grid.columns[0]
    if 0 < column.count("\n#") < len(grid.rows) and cells.kind(grid.columns[0]) != "numbers":
        place = grid.place(column.count("\n", 0, column.index("\n#")), 0)
        raise ValueError(f"{place}: '#' may mean that it is no sample. Delete the row or the sign.")
