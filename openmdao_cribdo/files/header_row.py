"""Finding the header among the first rows of a table."""

import re
from statistics import multimode

from openmdao_cribdo.files.cells import is_number, is_value
from openmdao_cribdo.files.headings import has_unit

Row = list[str]
HEAD_ROWS = 200


def is_blank(row: Row) -> bool:
    """Return whether no cell of a row has content."""
    return not "".join(row).strip()


def is_unit_row(row: Row) -> bool:
    """Return whether a row holds nothing but units in square brackets."""
    units = [re.fullmatch(r"\[(.*)\]", cell.strip()) for cell in row if cell.strip()]
    return bool(units) and all(u and (u[1] in ("-", "1") or not is_value(u[1])) for u in units)


def first_samples(head: list[Row]) -> tuple[int, list[int]] | None:
    """Return the index of the first row with the usual count of values, and their positions."""
    positions = [[i for i, cell in enumerate(row) if is_value(cell)] for row in head]
    counts = [
        len(p) if any(map(is_number, row)) else 0 for p, row in zip(positions, head, strict=True)
    ]
    if not any(counts):
        return None
    usual = max(multimode(filter(None, counts)))
    return next((i, positions[i]) for i, count in enumerate(counts) if count >= usual)


def find_header(head: list[Row], *, spaced: bool = False) -> int | None:
    """Return the index of the row that names the columns, or None if no row does.

    It is the row of text above the numbers that names most of their columns. Of equal rows the
    first is taken, unless an empty row sets it off as a title: every row below is then checked
    as a sample, so a doubt becomes an error and not a lost row. In a table that is ``spaced``,
    a title splits into as many cells as it has words.
    """
    start = first_samples(head)
    if start is None:
        return next((i for i, row in enumerate(head) if not is_blank(row)), None)
    first, positions = start
    ranks = {}
    block = 0
    for index, row in enumerate(head[:first]):
        cells = [cell.strip() for cell in row]
        names = [cells[i] for i in positions if i < len(cells) and cells[i]]
        if is_blank(row):
            block += 1
        elif names and not any(map(is_value, names)) and not is_unit_row(row):
            fits = not spaced or len(row) == len(head[first])
            ranks[index] = (len(names), fits, any(map(has_unit, names)), block, -index)
    if not ranks:
        return None
    header = max(ranks, key=ranks.__getitem__)
    return None if _has_samples(head[:header]) else header


def _has_samples(title: list[Row]) -> bool:
    """Return whether rows that would pass for a title are samples, or another table."""
    for row in title:
        filled = [cell for cell in row if cell.strip()]
        if 2 * sum(map(is_number, filled)) > len(filled):
            return True
    for rows in zip(title, title[1:], title[2:], strict=False):
        for name, first, second in zip(*rows, strict=False):
            if name.strip() and not is_number(name) and is_number(first) and is_number(second):
                return True
    return False
