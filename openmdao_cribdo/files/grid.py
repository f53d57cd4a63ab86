"""Rows of text cells, from a text file or a worksheet, gathered into columns under a header."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, compress, islice, repeat
from statistics import mode

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.cells import is_number
from openmdao_cribdo.files.header_row import Row, are_surely_units, find_header, units_in
from openmdao_cribdo.files.headings import with_unit
from openmdao_cribdo.files.table import check_cells

_RULE = re.compile(r"(?i)(units?)?[-=_+|:\u2013\u2014]+")  # below the names: no units, or a line
_BATCH_ROWS = 500  # so few that they are freed before the garbage collector visits them


@dataclass(frozen=True)
class Grid:
    """Headings, columns as strings with a cell on each line, and rows as the file counts them."""

    headings: list[str]
    columns: list[str]
    rows: Array
    empty_rows: Array
    notes: list[str]

    def place(self, line: int, position: int) -> str:
        """Return where a cell is, counted from 1 as in an editor or a spreadsheet."""
        heading = f" ({self.headings[position]!r})" if self.headings[position] else ""
        return f"row {self.rows[line]}, column {position + 1}{heading}"


def read_head(rows: Iterator[Row], header_row: int | None) -> list[Row]:
    """Take from ``rows`` enough to tell the layout of the table."""
    head = list(islice(rows, 30 + (header_row or 0)))
    head += islice(rows, 0 if any(len(row) > 500 for row in head) else 170)
    return [[cell.strip() for cell in row] for row in head]


def gather(rows: Iterator[Row], header_row: int | None, *, spaced: bool = False) -> Grid:
    """Return every row below the header that is not empty, as columns."""
    head = read_head(rows, header_row)
    index = find_header(head, spaced=spaced) if header_row is None else header_row - 1
    if index is None:
        raise ValueError("no row of column names was found. Add one, or give header_row=.")
    if index >= len(head) or not any(head[index]):
        raise ValueError(f"header_row is {header_row}, but that row is empty. Count rows from 1.")
    header = start = index if index and units_in(head[index]) else index + 1
    headings = [" ".join(cell.split()) for cell in head[header - 1]]
    named = max((i for i, heading in enumerate(headings) if heading), default=0) + 1
    for at in range(start, min(start + 2, len(head))):
        if named > 1 and _RULE.fullmatch("".join(head[at])):
            head[at] = []
        elif any(map(is_number, head[at])):
            break
    above, below = head[header - 2] if header > 1 else [], head[start] if start < len(head) else []
    # Letters such as F, N and s are names and units alike.
    doubt = header if len(above) == named and all(above) and units_in(headings, below) else 0
    fits = len(below) >= named and not any(below[len(headings) :])
    if fits and (units := units_in(below, next(filter(any, head[start + 1 :]), None))):
        start += 1
        is_title = re.search(r"\b\d" if named > 1 else r"\b\d| .", " ".join(headings))
        doubt = start if is_title and not are_surely_units(below) else 0
        headings = list(map(with_unit, headings, chain(units, repeat(""))))
    fix = f"It was read as {'names' if doubt == header else 'units'}. Put units in [ ]"
    notes = [f"row {doubt} may hold names or units. {fix}, or give header_row= for the names."]
    # A separator may end the header, the samples, or both.
    fitting = [row for row in head[start:] if len(row) >= named and not any(row[len(headings) :])]
    width = mode([len(row) for row in fitting if any(row)] or [len(headings)])
    columns, filled = _columns(chain(head[start:], rows), width, len(headings), header, start)
    if not any(filled):
        raise ValueError(f"there are no samples below row {header}. Put numbers below the names.")
    used, empty = (np.flatnonzero(np.equal(filled, state)) + start + 1 for state in (True, False))
    if sum(map(bool, headings)) == 1 and empty.size and empty[0] < used[-1]:
        raise ValueError(
            f"row {empty[0]}, column {named} ({headings[named - 1]!r}): the cell is empty, and in "
            "a table of one column that may be a missing sample. Fill it in or delete the row."
        )
    return Grid(
        (headings + [""] * width)[:width],
        columns,
        used,
        empty,
        notes * bool(doubt and not header_row),
    )


def _columns(
    rows: Iterator[Row], width: int, names: int, header: int, start: int
) -> tuple[list[str], list[bool]]:
    """Return the columns of the rows that have content, and for each row whether it has."""
    parts: list[list[str]] = [[] for _ in range(width)]
    filled: list[bool] = []
    while batch := list(islice(rows, _BATCH_ROWS)):
        kept = list(map(bool, map(str.strip, map("".join, batch))))
        for line, row in compress(enumerate(batch, start + len(filled) + 1), kept):
            if len(row) != width or (width > names and "".join(row[names:]).strip()):
                raise _ragged(line, len(row), min(width, names), header)
        filled += kept
        check_cells(len(filled) * width)
        for part, cells in zip(parts, zip(*compress(batch, kept), strict=True), strict=False):
            text = "\n".join(map(str.strip, cells))
            broken = text.count("\n") >= len(cells)  # a cell has several lines
            part.append("\n".join(" ".join(cell.split()) for cell in cells) if broken else text)
    return list(map("\n".join, parts)), filled


def _ragged(row: int, count: int, width: int, header: int) -> ValueError:
    short = f"column {count + 1} is missing. Complete or delete the row; the file may be truncated"
    long = f"column {width + 1} has no name. Name it; if commas are decimal marks, give decimal=','"
    return ValueError(
        f"row {row} has {count} cell(s) where the header in row {header} calls for {width}: "
        f"{short if count < width else long}. If the header is another row, give header_row=."
    )
