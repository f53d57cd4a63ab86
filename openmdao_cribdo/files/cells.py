"""The numbers in a table's cells, and the decimal mark that they use.

A column is one string with a cell on each line: compact, and quick to search.
"""

import math
import re
from typing import Literal

import numpy as np

from openmdao_cribdo._typing import Array

# What the format says of the point in 1.234, when no cell of its column shows the decimal mark.
Points = Literal["decimal", "likely decimal", "unknown"]

_SIGN = "[-+\u2212]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"  # Fortran writes D
_NO_LETTER = r"[-+]?\d?\.\d+[-+][1-3]\d\d"  # and no letter before an exponent of three digits
_SPACERS = "\u00a0\u2009\u202f'\u2019"  # between thousands, whatever the decimal mark
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: str.maketrans(f"{mark}\u2212dD", ".-ee", _OTHER[mark] + _SPACERS) for mark in ".,"}


def _number(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}]\d{{3}})+"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return rf"{_SIGN}(?:(?:\d+|{grouped})(?:{fraction})?|[{mark}]\d+){_EXPONENT}"


_NUMBER = {".": re.compile(f"{_number('.')}|{_NO_LETTER}"), ",": re.compile(_number(","))}
_EITHER_WAY = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}")  # 1.234 or 1,234
_ANY_NUMBER = re.compile(f"{_NUMBER['.'].pattern}|{_NUMBER[','].pattern}")
_NUMBER_LINE = re.compile(f"^(?:{_ANY_NUMBER.pattern})$", re.M)
_TELLING_LINE = re.compile(rf"^(?=.*[.,])(?!{_EITHER_WAY.pattern}$){_NUMBER_LINE.pattern}", re.M)
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/a|(?-i:NA|na)|<NA>|null|none|[-?]+|#[A-Z/0]+[!?]|#N/A|[#*]{3,}|=.+",
    re.I,
)
_DATE = re.compile(
    r"(\d\d?([-./])\d\d?\2\d{2,4}|\d{4}([-./]\d\d?){2}|\d{4}-\d\d|\d+:\d\d|\d{8}T\d+"
    r"|\d\d?\.?[ -][^\W\d]{3,9}\.?[ -]\d{2,4})(?![.,]?\d).*|\d+(:\d\d)+[.,]\d+"
)
_DECORATED = re.compile(  # 5%, $5, 5 kN, (5), 5-, <5
    rf"[-+\u2212\u2013(<>~'$€£ ]*[.,]?\d[\d., {_SPACERS}]*+{_EXPONENT}(?:[^\d:-]*\d?|-)"
)
_NUMERIC = re.compile(r"\W*\d.*|.*[ =]\W?\d+[.,]\d.*")  # 3/4, 1.5-2.5, 5 ± 1, ca. 5.5


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or stands in for one, as NaN and #DIV/0! do."""
    return is_number(cell) or _MISSING.fullmatch(cell) is not None


def kind(column: str) -> Literal["numbers", "like numbers", "text"]:
    """Return what a column holds. Damaged numbers are numbers; labels and dates are text."""
    if _NUMBER_LINE.search(column):
        return "numbers"
    cells = {c for c in column.lstrip().split("\n", 1000)[:1000] if c and not is_value(c)}
    undated = [cell for cell in cells if not _DATE.fullmatch(cell)]
    if 2 * sum(bool(_DECORATED.fullmatch(cell)) for cell in undated) >= len(cells):
        return "numbers"
    numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in undated)
    return "like numbers" if 2 * numeric >= len(cells) else "text"


def decimal_mark(column: str, points: Points) -> str | None:
    """Return the decimal mark of a column, or None if it is in doubt."""
    if ("." in column or "," in column) and (match := _TELLING_LINE.search(column)):
        return "." if _NUMBER["."].fullmatch(match[0]) else ","
    # Beside 980, 1.234 may be thousands; 1.250 all the more, for no program rounds both ways.
    suspect = points != "decimal" or re.search(r"\.\d\d0$", column, re.M)
    whole = suspect and re.search(rf"^{_SIGN}\d+$", column, re.M)
    return None if points == "unknown" or whole else "."


def numbers(column: str, mark: str | None, *, stated: bool = False) -> Array:
    """Return a column's values, with NaN or infinity for each cell that is no finite number.

    1,234 is read only if the comma is the decimal ``mark``, or the user ``stated`` that it is not.
    """
    foreign = ".," if mark is None else _OTHER[mark]
    if not any(character in column for character in foreign + "_"):  # float() accepts 1_0
        try:
            return np.fromiter(map(float, column.replace(",", ".").split("\n")), float)
        except ValueError:
            pass
    return np.array([_value(cell, mark, stated) for cell in column.split("\n")])


def _value(cell: str, mark: str | None, stated: bool) -> float:
    doubtful = not stated and _EITHER_WAY.fullmatch(cell) and (mark is None or mark not in cell)
    if doubtful or not _NUMBER[mark or "."].fullmatch(cell):
        return math.nan
    return float(re.sub(r"(?<=\d)(?=[-+])", "e", cell.translate(_PLAIN[mark or "."])))


def last_digit(cell: str) -> float:
    """Return what one unit in the last written digit of a number is worth."""
    exponent = r"(?<=[\d.])(?:[eEdD]|(?=[-+]))([-+]?\d{1,3})"
    digits = re.search(rf"(?:[.,](\d*))?(?:{exponent})?$", cell.replace("\u2212", "-"))
    return float(f"1e{int(digits[2] or 0) - len(digits[1] or '')}") if digits else 1.0


def complaint(cell: str, mark: str | None, *, stated: bool) -> str:
    """Return what is wrong with a cell that ``numbers`` did not read, and the fix."""
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "...")
    code = is_value(cell) or not re.search(r"\d", cell)
    fix = f"Correct it{f', declare it with missing=[{shown}],' * code} or choose other columns=."
    if _EITHER_WAY.fullmatch(cell) and not stated:
        marks = "State the decimal mark with decimal='.' or decimal=','."
        return f"{shown} is ambiguous: its mark may set off decimals or thousands. {marks}"
    if is_number(cell) and not _NUMBER[mark or "."].fullmatch(cell):
        source = "decimal= says" if stated else "its column shows"
        return f"{shown} does not have the decimal mark {mark!r} that {source}. Use one mark."
    if cell.startswith("="):
        return "this is a formula with no result. Open and save the file in a spreadsheet."
    if "***" in cell:
        return f"{shown} is an overflow: the number was too wide for its format. Widen the format."
    return f"{shown} is not a finite number. {fix}" if cell else f"the cell is empty. {fix}"
