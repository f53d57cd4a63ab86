"""Finding the header, and the row of units below it, among the first rows of a table."""

import re
from statistics import multimode

from openmdao_cribdo.files.cells import is_number, is_value
from openmdao_cribdo.files.units import spelled

Row = list[str]  # cells without spaces at their ends
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)|\{(.*)\}")
_NO_UNIT = ("", "-", "--", "1")


def units_in(row: Row, samples: Row | None = None) -> Row | None:
    """Return the units in a row, or None if it is not one of units.

    All must be in brackets, or else most of those above the numbers in ``samples`` be usual ones.
    """
    units = [cell[1:-1].strip() if _BRACKETED.fullmatch(cell) else cell for cell in row]
    if any(is_value(unit) for unit in units if unit not in _NO_UNIT):
        return None
    bracketed = [bool(_BRACKETED.fullmatch(cell)) for cell in row if cell not in _NO_UNIT]
    above = (u for u, cell in zip(units, samples or (), strict=False) if is_value(cell))
    usual = [spelled(unit) is not None for unit in above if unit not in _NO_UNIT]
    only_brackets = bracketed and all(bracketed) and "1" not in row
    return units if only_brackets or 2 * sum(usual) > len(usual) else None


def first_samples(head: list[Row]) -> tuple[int, list[int]] | None:
    """Return the index of the first row with the usual count of values, and their positions."""
    found = [[i for i, c in enumerate(r) if is_value(c)] * any(map(is_number, r)) for r in head]
    usual = max(multimode(len(positions) for positions in found if positions), default=1)
    return next(((i, p) for i, p in enumerate(found) if len(p) >= usual), None)


def find_header(head: list[Row], *, spaced: bool = False) -> int | None:
    """Return the index of the row that names the columns, or None if no row does.

    It is the row of text above the numbers that names most of their columns. Of equal rows the
    first is taken, unless units or an empty row single out another: every row below is then
    checked as a sample, so a doubt becomes an error and not a lost row. In a table that is
    ``spaced``, a title splits into as many cells as it has words.
    """
    if (start := first_samples(head)) is None:
        return next((i for i, row in enumerate(head) if any(row)), None)
    first, positions = start
    ranks, block = {}, 0
    for index, row in enumerate(head[:first]):
        names = [row[i] for i in positions if i < len(row) and row[i]]
        block += not any(row)
        if names and not any(map(is_value, names)) and not units_in(row):
            fits = not spaced or len(row) == len(head[first])
            has_units = any(name.endswith("]") for name in names)
            between = [each for each in head[index + 1 : first] if any(each)]
            above_units = len(between) == 1 and bool(units_in(head[index + 1], head[first]))
            ranks[index] = (len(names), fits, above_units, has_units, block, -index)
    header = max(ranks, key=ranks.__getitem__, default=None)
    return None if header is None or _has_samples(head[:header]) else header


def _has_samples(title: list[Row]) -> bool:
    """Return whether rows that would pass for a title are samples, or another table."""
    return any(2 * sum(map(is_number, row)) > sum(map(bool, row)) for row in title) or any(
        name and not is_number(name) and is_number(first) and is_number(second)
        for rows in zip(title, title[1:], title[2:], strict=False)
        for name, first, second in zip(*rows, strict=False)
    )
