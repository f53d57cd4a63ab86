"""The numbers in a table's cells, and the decimal mark that they use.

A column is one string with a cell on each line: compact, and quick to search.
"""

import math
import re
from typing import Literal

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.units import spelled

_SIGN = "[-+\u2212]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"  # Fortran writes D
_NO_LETTER = r"[-+]?\d?\.\d+[-+][1-3]\d\d"  # and no letter before an exponent of three digits
_SPACERS = "\u00a0\u2009\u202f'\u2019"  # between thousands, whatever the decimal mark
STATE_MARK = "State the decimal mark with decimal='.' or decimal=','."
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: str.maketrans(f"{mark}\u2212dD", ".-ee", _OTHER[mark] + _SPACERS) for mark in ".,"}


def _number(mark: str) -> str:
    """Thousands have one sign throughout, and never end at an exponent: 1,234E+03 has decimals."""
    groups = "|".join(rf"(?:[{sign}]\d{{3}})+" for sign in (_OTHER[mark], _SPACERS))
    fraction = r"\.\d*" if mark == "." else r",\d+"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{groups})(?![eEdD])"
    return rf"{_SIGN}(?:(?:{whole})(?:{fraction})?|[{mark}]\d+){_EXPONENT}"


_NUMBER = {".": re.compile(f"{_number('.')}|{_NO_LETTER}"), ",": re.compile(_number(","))}
EITHER_WAY = re.compile(rf"^{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}$", re.M)  # 1.234 or 1,234
_ANY_NUMBER = re.compile(f"{_NUMBER['.'].pattern}|{_NUMBER[','].pattern}")
_NUMBER_LINE = re.compile(f"^(?:{_ANY_NUMBER.pattern})$", re.M)
_TELLING_LINE = re.compile(rf"^(?=.*[.,])(?!{EITHER_WAY.pattern}){_NUMBER_LINE.pattern}", re.M)
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/a|(?-i:NA|na)|<NA>|null|none|[-?]+|#[A-Z/0]+[!?]|#N/A|#{3,}|=.+"
    r"|\*{5,}",  # Fortran's overflow. Fewer stars are marks of significance.
    re.I,
)
DATE = re.compile(
    r"(\d\d?([-./])\d\d?\2\d{2,4}|\d{4}([-./]\d\d?){2}|\d{4}-\d\d|\d+:\d\d|\d{8}T\d+"
    r"|\d\d?\.?[ -][^\W\d]{3,9}\.?[ -]\d{2,4})(?![.,]?\d).*|\d+(:\d\d)+[.,]\d+"
)
_DECORATED = re.compile(  # 5%, $5, 5 kN, (5), 5-, <5
    rf"[-+\u2212\u2013(<>~'$€£ ]*[.,]?\d[\d., {_SPACERS}]*+{_EXPONENT}(?:[^\d:-]*\d?|-)"
)
_NUMERIC = re.compile(r"\W*\d.*|.*[ =]\W?\d+[.,]\d.*")  # 3/4, 1.5-2.5, 5 ± 1, ca. 5.5
_GRADE = re.compile(r"\d+(?:-\d+)*(?:[-_/]?| (?=\w+\d))([A-Za-z][\w-]*)")  # 6061-T6, 304L, 1B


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
    plain = [cell for cell in cells if not DATE.fullmatch(cell) and not _is_grade(cell)]
    if 2 * sum(bool(_DECORATED.fullmatch(cell)) for cell in plain) >= len(cells):
        return "numbers"
    numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in plain)
    return "like numbers" if 2 * numeric >= len(cells) else "text"


def _is_grade(cell: str) -> bool:
    match = _GRADE.fullmatch(cell)
    return match is not None and (match[1] in "ACFL" or not spelled(match[1]))


def shown_mark(column: str) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    if ("." in column or "," in column) and (match := _TELLING_LINE.search(column)):
        return "." if _NUMBER["."].fullmatch(match[0]) else ","
    return None


def numbers(column: str, mark: str, *, stated: bool = False) -> Array:
    """Return a column's values, with NaN or infinity for each cell that is no finite number.

    1,234 is read only if the comma is the decimal ``mark``, or the user ``stated`` that it is not.
    """
    if _OTHER[mark] not in column and "_" not in column:  # float() accepts 1_0
        try:
            return np.fromiter(map(float, column.replace(",", ".").split("\n")), float)
        except ValueError:
            pass
    return np.array([_value(cell, mark, stated) for cell in column.split("\n")])


def _value(cell: str, mark: str, stated: bool) -> float:
    thousands = not stated and mark not in cell and EITHER_WAY.match(cell)
    if thousands or not _NUMBER[mark].fullmatch(cell):
        return math.nan
    return float(re.sub(r"(?<=\d)(?=[-+])", "e", cell.translate(_PLAIN[mark])))


def last_digit(cell: str) -> float:
    """Return what one unit in the last written digit of a number is worth."""
    exponent = r"(?<=[\d.])(?:[eEdD]|(?=[-+]))([-+]?\d{1,3})"
    digits = re.search(rf"(?:[.,](\d*))?(?:{exponent})?$", cell.replace("\u2212", "-"))
    return float(f"1e{int(digits[2] or 0) - len(digits[1] or '')}") if digits else 1.0


def complaint(cell: str, mark: str, *, stated: bool) -> str:
    """Return what is wrong with a cell that ``numbers`` did not read, and the fix."""
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "...")
    code = is_value(cell) or not re.search(r"\d", cell)
    fix = f"Correct it{f', declare it with missing=[{shown}],' * code} or choose other columns=."
    if EITHER_WAY.match(cell) and not stated:
        return f"{shown} is ambiguous, for the file also uses the other mark. {STATE_MARK}"
    if is_number(cell) and not _NUMBER[mark].fullmatch(cell):
        source = "decimal= says" if stated else "its column shows"
        return f"{shown} does not have the decimal mark {mark!r} that {source}. Use one mark."
    if cell.startswith("="):
        return "this is a formula with no result. Open and save the file in a spreadsheet."
    if "***" in cell:
        return f"{shown} is an overflow: the number was too wide for its format. Widen the format."
    return f"{shown} is not a finite number. {fix}" if cell else f"the cell is empty. {fix}"
