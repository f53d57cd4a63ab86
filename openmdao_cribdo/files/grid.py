"""Rows of text cells, from a text file or a worksheet, gathered into columns under a header."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from statistics import mode

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.header_row import (
    HEAD_ROWS,
    Row,
    find_header,
    is_blank,
    is_unit_row,
)
from openmdao_cribdo.files.table import check_cells

# Small enough that the rows of a batch are freed before the garbage collector visits them.
_BATCH_ROWS = 500


@dataclass(frozen=True)
class Grid:
    """Headings, columns as strings with a cell on each line, and each line's row in the file."""

    headings: list[str]
    columns: list[str]
    rows: Array

    def place(self, line: int, position: int) -> str:
        """Return where a cell is, counted from 1 as in an editor or a spreadsheet."""
        heading = f" ({self.headings[position]!r})" if self.headings[position] else ""
        return f"row {self.rows[line]}, column {position + 1}{heading}"


def read_head(rows: Iterator[Row], header_row: int | None) -> list[Row]:
    """Take from ``rows`` enough to tell the layout of the table."""
    head = list(islice(rows, 30 + (header_row or 0)))
    is_wide = any(len(row) > 500 for row in head)
    return head if is_wide else head + list(islice(rows, HEAD_ROWS - 30))


def gather(rows: Iterable[Row], header_row: int | None, *, spaced: bool = False) -> Grid:
    """Return every row below the header that is not empty, as columns."""
    rows = iter(rows)
    head = read_head(rows, header_row)
    header = find_header(head, spaced=spaced) if header_row is None else header_row - 1
    if header is None:
        raise ValueError(
            "no row of column names was found above the first numbers. Add one, or give its "
            "number as header_row=."
        )
    if header >= len(head) or is_blank(head[header]):
        raise ValueError(f"header_row is {header_row}, but that row is empty. Count rows from 1.")
    headings = [" ".join(cell.split()) for cell in head[header]]
    start = header + 1
    if start < len(head) and len(head[start]) == len(headings) and is_unit_row(head[start]):
        headings = [f"{a} {b.strip()}".strip() for a, b in zip(headings, head[start], strict=True)]
        start += 1

    # A separator may end the header, the samples, or both.
    named = max(i for i, heading in enumerate(headings) if heading) + 1
    fitting = [row for row in head[start:] if len(row) >= named and is_blank(row[len(headings) :])]
    width = mode([len(row) for row in fitting if not is_blank(row)] or [len(headings)])
    columns, numbers = _columns(chain(head[start:], rows), start + 1, width, header + 1)
    grid = Grid((headings + [""] * width)[:width], columns, numbers)
    for position in range(len(headings), width):
        if content := columns[position].lstrip():
            line = columns[position].count("\n") - content.count("\n")
            raise _ragged(numbers[line], width, len(headings), header + 1)
    gaps = np.flatnonzero(np.diff(numbers, prepend=start) > 1)
    if sum(map(bool, headings)) == 1 and gaps.size:
        raise ValueError(
            f"row {start + gaps[0] + 1}, column {named} ({headings[named - 1]!r}): the cell is "
            "empty, and in a table of one column that may be a missing sample. Fill it in or "
            "delete the row."
        )
    return grid


def _columns(rows: Iterator[Row], first: int, width: int, header: int) -> tuple[list[str], Array]:
    parts: list[list[str]] = [[] for _ in range(width)]
    kept = []
    count = 0
    while batch := list(islice(rows, _BATCH_ROWS)):
        numbers = np.arange(first, first + len(batch))
        first += len(batch)
        filled = list(map(str.strip, map("".join, batch)))
        if not all(filled):
            numbers = numbers[[bool(text) for text in filled]]
            batch = [row for row, text in zip(batch, filled, strict=True) if text]
        if not batch:
            continue
        if set(map(len, batch)) != {width}:
            line = next(i for i, row in enumerate(batch) if len(row) != width)
            raise _ragged(numbers[line], len(batch[line]), width, header)
        count += len(batch) * width
        check_cells(count)
        kept.append(numbers)
        for part, cells in zip(parts, zip(*batch, strict=True), strict=True):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            part.append(text)
    if not kept:
        raise ValueError(
            f"there are no samples below row {header}. Give a table with a row of column names "
            "above rows of numbers."
        )
    return ["\n".join(part) for part in parts], np.concatenate(kept)


def _ragged(row: int, count: int, width: int, header: int) -> ValueError:
    problem = (
        f"column {count + 1} is missing. Complete or delete the row; the file may be truncated"
        if count < width
        else f"column {width + 1} has no name. Name it or remove the extra separator; if commas "
        "are decimal marks, give decimal=','"
    )
    return ValueError(
        f"row {row} has {count} cell(s) where the header in row {header} calls for {width}: "
        f"{problem}. If the header is another row, give header_row=."
    )
