"""Finding the separator of a text table, and splitting its lines into cells."""

import csv
import io
import re
from collections.abc import Iterator
from statistics import mode

from openmdao_cribdo.files.cells import is_number
from openmdao_cribdo.files.grid import read_head
from openmdao_cribdo.files.header_row import Row, find_header, first_samples
from openmdao_cribdo.files.table import Request

_SEPARATORS = "\t;,| "  # in order of preference; a space stands for any run of spaces and tabs
ONE_COLUMN = "\0"  # a separator that no text has
_WORD = re.compile(
    r'"([^"]*)"|(\[[^\[\]]*\](?!\S)|\((?:[^()]|\([^()]*\))*\)(?!\S)'  # units on their own
    r"|(?:\[[^\[\]]*\]|[^ \t\n])+(?:[ \t]+(?:\[[^\[\]]*\]|\([^\d ]\S*\)))?)"
)


def find_separator(data: bytes, request: Request) -> tuple[str, int]:
    """Return the separator that puts most numbers under a name, and the cells in a row."""
    ranks = {}
    for separator in _SEPARATORS:
        try:
            head = read_head(split_rows(data, separator), request.header_row)
        except ValueError:
            continue
        below = request.header_row or 0
        if (start := first_samples(head[below:])) is None:
            continue
        header = below - 1 if below else find_header(head, spaced=separator == " ")
        names = [] if header is None else head[header]
        has_words = bool(below) or not all(re.match(r"-?\d", name) for name in names)
        named = has_words and len(names) > max(1, start[1][-1])
        width = mode(
            len(row) for row in head[below + start[0] * named :] if any(map(is_number, row))
        )
        # With decimal commas, commas can also separate cells only if those are quoted.
        if width > 1 and (separator != "," or request.decimal != "," or (named and b'"' in data)):
            ranks[separator, width] = (named, separator != " ", len(start[1]) if named else 0)
    if ranks:
        return max(ranks, key=ranks.__getitem__)
    # No row splits into a number and another cell.
    head = read_head(split_rows(data, ONE_COLUMN), request.header_row)
    if first_samples(head) is None:
        for separator in _SEPARATORS:
            if 2 * sum(separator in row[0] for row in head if row) > len(head):
                return separator, 1
    return ONE_COLUMN, 1


def split_rows(data: bytes, separator: str) -> Iterator[Row]:
    """Yield the cells of each row, also of the empty ones."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    if separator == " ":
        yield from map(_words, lines)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            line += 1
            if reader.line_num != line:
                _check_quotes(row, separator, line)
                line = reader.line_num
            yield row
    except csv.Error:
        raise ValueError(f"row {line + 1} has too long a cell. Close its quotation mark.") from None


def _words(line: str) -> Row:
    if line.isascii() and not ('"' in line or "[" in line or "(" in line):
        return line.split()
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _check_quotes(row: Row, separator: str, line: int) -> None:
    """Refuse a cell of several lines that has swallowed rows of samples."""
    for position, cell in enumerate(row):
        for parts in (text.split(separator) for text in cell.split("\n")[1:]):
            if len(parts) >= len(row) and any(is_number(part.strip()) for part in parts):
                fault = "a quotation mark is not closed, and hides the rows below. Remove it"
                raise ValueError(f"row {line}, column {position + 1}: {fault}.")
