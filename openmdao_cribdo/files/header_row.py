"""Finding the header, and the row of units below it, among the first rows of a table."""

import re
from collections import Counter

from openmdao_cribdo.files.cells import is_number, is_value
from openmdao_cribdo.files.units import spelled

Row = list[str]  # cells without spaces at their ends
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)|\{(.*)\}")
_SETTING = re.compile(r".*[^\W\d]{3}.*(?<!\d)|.+[:=]")  # Width, beside its value; not S1 or a
_NO_NAME = re.compile(r"[\[({°].*|[GMkcmuµ](m|s|Nm?|Pa|V|W|Hz)\b.*|.+/.+")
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


def are_surely_units(row: Row) -> bool:
    """Return whether a row has units such as kN, and not only those that are names too, as F is."""
    return any(map(_NO_NAME.fullmatch, row))


def first_samples(head: list[Row]) -> tuple[int, list[int]] | None:
    """Return the first row with the layout that holds most values, and their positions."""
    found = [tuple(i for i, c in enumerate(r) if is_value(c)) * bool(_numbers(r)) for r in head]
    words = next((i for i, row in enumerate(head) if any(row) and not found[i]), 0)
    if any(found[words:]):  # Rows above the first that may hold names are no samples of those.
        found[:words] = [()] * words
    counts = Counter(found)
    if not (usual := max(counts, key=lambda p: (counts[p] * len(p), len(p)), default=())):
        return None
    model = head[found.index(usual)]
    for index, (row, below) in enumerate(zip(head, [*head[1:], []], strict=True)):
        fits = found[index] == usual or (set(found[index]) > set(usual) and len(row) == len(model))
        if fits and (all(map(is_value, row)) or not units_in(below, row)):
            return index, list(usual)
    return None


def find_header(head: list[Row], *, spaced: bool = False) -> int | None:
    """Return the index of the row that names the columns, or None if no row does.

    It is the row of text above the numbers that names most of their columns. Of equal rows the
    first is taken, unless units, an empty row or a setting single out another: every row below is
    then checked as a sample, so a doubt becomes an error and not a lost row. In a table that is
    ``spaced``, a title splits into as many cells as it has words.
    """
    if (start := first_samples(head)) is None:
        return next((i for i, row in enumerate(head) if any(row)), None)
    first, positions = start
    ranks, block = {}, 0
    for index, row in enumerate(head[:first]):
        names = [row[i] for i in positions if i < len(row) and row[i]]
        block += not any(row) or (_is_setting(row) and 0 in positions)
        between = [each for each in head[index + 1 : first] if any(each)]
        above_units = len(between) == 1 and bool(units_in(head[index + 1], head[first]))
        # A gauge's number is a name above units. But Rig, 3 above rpm, psi is a title above names.
        numbered = above_units and len(row) == len(between[0])
        if numbered and (spaced or any(map(is_number, row[1:2]))):
            numbered = are_surely_units(between[0])
        is_text = not any(map(is_value, names)) and 2 * len(_numbers(row)) <= len(row)
        if names and (numbered or is_text) and not units_in(row):
            fits = len(row) == len(head[first]) if spaced else not any(head[first][len(row) :])
            has_units = any(name.endswith("]") for name in names)
            ranks[index] = (len(names), fits, above_units, has_units, block, -index)
    header = max(ranks, key=ranks.__getitem__, default=None)
    return None if header is None or _has_samples(head[:header], positions) else header


def _numbers(row: Row) -> list[int]:
    return [position for position, cell in enumerate(row) if is_number(cell)]


def _is_setting(row: Row) -> bool:
    return len(_numbers(row)) == 1 and bool(_SETTING.fullmatch(next(filter(None, row))))


def _has_samples(title: list[Row], positions: list[int]) -> bool:
    """Return whether rows that would pass for a title are samples, or another table."""
    rows = [[] if _is_setting(row) else _numbers(row) for row in title]
    for own, filled in zip(rows, (sum(map(bool, row)) for row in title), strict=True):
        is_part = 2 * len(own) > filled and (len(own) == filled or set(own) <= set(positions))
        if is_part or own == positions:
            return True
    return any(
        name and not is_number(name) and i in first and i in second
        for names, first, second in zip(title, rows[1:], rows[2:], strict=False)
        for i, name in enumerate(names)
    )
