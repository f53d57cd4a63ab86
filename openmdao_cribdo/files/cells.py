"""The numbers in a table's cells, and the decimal mark that they use.

A column is one string with a cell on each line: compact, and quick to search.
"""

import math
import re
from collections.abc import Iterable

import numpy as np

from openmdao_cribdo._typing import Array

_SIGN = "[-+\u2212]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"  # Fortran writes D
_SPACERS = "\u00a0\u2009\u202f'\u2019"  # between thousands, whatever the decimal mark
_OTHER = {".": ",", ",": "."}


def _number(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}]\d{{3}})+"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return rf"{_SIGN}(?:(?:\d+|{grouped})(?:{fraction})?|[{mark}]\d+){_EXPONENT}"


_NUMBER = {mark: re.compile(_number(mark)) for mark in ".,"}
_EITHER_WAY = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}")  # 1.234 or 1,234
_ANY_NUMBER = re.compile(f"{_number('.')}|{_number(',')}")
_NUMBER_LINE = re.compile(rf"^[^\S\n]*(?:{_ANY_NUMBER.pattern})[^\S\n]*$", re.MULTILINE)
_TELLING_LINE = re.compile(
    rf"^(?=.*[.,])(?![^\S\n]*{_EITHER_WAY.pattern}[^\S\n]*$){_NUMBER_LINE.pattern}", re.MULTILINE
)
_WHOLE_LINE = re.compile(rf"^ *{_SIGN}\d+ *$", re.MULTILINE)
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/a|NA|<NA>|null|none|[-?]+|#[A-Z/0]+[!?]|#N/A|#{3,}|=.+", re.I
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}|\d{4}\.\d\d\.\d\d")
_DECORATED = re.compile(  # 5%, $5, 5 kN, (5), 5-, <5
    rf"[-+\u2212\u2013(<>~'$€£ ]*[.,]?\d[\d., {_SPACERS}]*+{_EXPONENT}(?:[^\d:-]*\d?|-)"
)


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or stands in for one, as NaN and #DIV/0! do."""
    cell = cell.strip()
    # Na is sodium and nA a current.
    return is_number(cell) or (cell not in ("Na", "nA") and _MISSING.fullmatch(cell) is not None)


def is_text(column: str) -> bool:
    """Return whether a column holds labels, notes or dates, rather than numbers or damaged ones."""
    if _NUMBER_LINE.search(column):
        return False
    cells = {cell.strip() for cell in column.lstrip().split("\n", 1000)[:1000]}
    cells = {cell for cell in cells if cell and not is_value(cell)}
    nearly = sum(bool(_DECORATED.fullmatch(cell) and not _DATE.fullmatch(cell)) for cell in cells)
    return 2 * nearly < len(cells)


def proven_mark(columns: Iterable[str]) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    for column in columns:
        if ("." in column or "," in column) and (match := _TELLING_LINE.search(column)):
            return "." if _NUMBER["."].fullmatch(match[0].strip()) else ","
    return None


def has_whole_number(column: str) -> bool:
    """Return whether some cell is a number without any mark."""
    return _WHOLE_LINE.search(column) is not None


def numbers(column: str, mark: str | None, *, stated: bool) -> Array:
    """Return a column's values, with NaN or infinity for each cell that is no finite number.

    A cell such as 1,234 is read only if its mark is the decimal ``mark``, or if the user
    ``stated`` that the other one is.
    """
    foreign = ".," if mark is None else _OTHER[mark]
    if not any(character in column for character in foreign + "_"):  # float() accepts 1_0
        try:
            return np.fromiter(map(float, column.replace(",", ".").split("\n")), float)
        except ValueError:
            pass
    return np.array([_value(cell.strip(), mark, stated) for cell in column.split("\n")])


_PLAIN = {mark: str.maketrans(f"{mark}\u2212dD", ".-ee", _OTHER[mark] + _SPACERS) for mark in ".,"}


def _value(cell: str, mark: str | None, stated: bool) -> float:
    if not stated and _EITHER_WAY.fullmatch(cell) and (mark is None or mark not in cell):
        return math.nan
    mark = mark or "."
    return float(cell.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(cell) else math.nan


def complaint(cell: str, mark: str | None, *, stated: bool) -> str:
    """Return what is wrong with a cell that ``numbers`` did not read, and the fix."""
    cell = cell.strip()
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "...")
    if not cell:
        return "the cell is empty. Fill it in, delete the row, or choose others with columns=."
    if _EITHER_WAY.fullmatch(cell) and not stated:
        return (
            f"{shown} is ambiguous: its mark may set off decimals or thousands. "
            "State the decimal mark with decimal='.' or decimal=','."
        )
    if is_number(cell) and not _NUMBER[mark or "."].fullmatch(cell):
        source = "decimal= says" if stated else "other cells show"
        return f"{shown} does not have the decimal mark {mark!r} that {source}. Use one mark."
    if cell.startswith("="):
        return f"{shown} is a formula with no result. Open and save the file in a spreadsheet."
    return f"{shown} is not a finite number. Correct it, or choose others with columns=."
