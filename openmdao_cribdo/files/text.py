"""Tables in text files, separated by commas, semicolons, tabs or spaces."""

import re
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from openmdao_cribdo.files.cells import is_number
from openmdao_cribdo.files.decoding import as_text
from openmdao_cribdo.files.grid import gather
from openmdao_cribdo.files.grid_values import to_table
from openmdao_cribdo.files.headings import flattened
from openmdao_cribdo.files.separators import find_separator, split_rows
from openmdao_cribdo.files.table import Request, Table, check_bytes, check_cells

_LABELLED = re.compile(rb"(?m)^( *\w+:)((?:[ \t]+[A-Za-z]\S*)+)\s*\n([-+.\d \teEdD]+)\r?$")
# A sentence below an empty line, with which a program ends its output. It may hold a date.
_CLOSING = re.compile(rb"\n\s*\n *[A-Za-z]+( [A-Za-z]+){4,}( [a-z]+| \d+[-/:][-/:\w]+)*\.\s*\Z")


def read_text(file: Path, request: Request) -> Table:
    """Read a table, whatever its separator."""
    data, guessed = _as_utf8(file.read_bytes(), request.encoding)
    dakota = re.match(rb"\s*%(?:eval|mcmc)_id\b(\s+interface\b)?|\s*%interface\b", data)
    labels = 0 if dakota is None else 2 if dakota[1] else 1
    data = _uncommented(data)
    if closing := _CLOSING.search(data, max(len(data) - 500, 0)):
        data = data[: closing.start()]
    label = _LABELLED.search(data, 0, 100_000)  # a word before the names, as in "Data: y x"
    if label and len(label[2].split()) == len(label[3].split()):
        if label[1].strip() == b"Data:" and request.header_row is None:  # below NIST's results
            request = replace(request, header_row=len(data[: label.end(1)].splitlines()))
        data = data[: label.start()] + data[label.end(1) :]
    if declared := re.match(rb'"?sep=([\t;,|])"?[\t;,| ]*(?=[\r\n])', data):  # for Excel
        data, separator, width = data[declared.end() :], declared[1].decode(), 1
    else:
        separator, width = find_separator(data, request)
    check_cells(max(data.count(b"\n"), data.count(b"\r")) * width)
    rows = split_rows(data, separator)
    if re.match(rb'"?TOA5\b', data):  # Campbell's loggers: station, names, units and processing
        _, names, units, _ = (next(rows, []) for _ in range(4))
        units = [f"[{'' if unit in ('TS', 'RN') else unit}]" for unit in units]
        rows, request = chain([[], names, units, []], rows), replace(request, header_row=2)
    grid = gather(rows, request.header_row, spaced=separator == " ")
    if len(grid.columns) == 1 and re.search(rb'\n""\s*\Z', data[-1000:]):  # NaN, from pandas
        raise ValueError(f"row {grid.rows[-1] + 1}, column 1: the cell is empty. Delete the row.")
    table = to_table(grid, request, separator, labels)
    # The degree and micro signs are the same in the Windows code pages of Europe.
    doubtful = [t for t in (*table.columns, *table.units.values()) if re.search("[^ -~°µ]", t)]
    if guessed and doubtful:
        fix = "Give encoding=, such as 'cp1252' for Western European Windows, or save it as UTF-8."
        table.notes.append(f"it is not valid UTF-8, so {doubtful[0]!r} is a guess. {fix}")
    return table


def _as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    text, guessed = as_text(data, encoding)
    data = text.rstrip("\x1a").encode()
    if b"\0" in data or re.search(rb"[\x00-\x08\x0e-\x19]", data[:4096]):
        raise ValueError("this is not a sample file, or it is damaged. Give a table or an npz.")
    # Python's csv module on Windows doubles the carriage return unless it is told not to.
    return data.replace(b"\r\r\n", b"\n"), guessed


def _uncommented(data: bytes) -> bytes:
    """Remove the sign before a header that is a comment, as from numpy.savetxt and Dakota."""
    if not (comments := re.match(rb"\s*(?:[#%!][^\r\n]*[\r\n]+)+", data)):
        return data
    lines = comments[0].decode().splitlines(keepends=True)
    for index, line in enumerate(lines):
        if not any(map(is_number, re.split(r"[\s;,|]", line))):
            lines[index] = re.sub(r"^ *[#%!] *(?=[\w\"'[(])", "", line)
    return "".join(lines).encode() + data[comments.end() :]


def write_text(table: Table, stream: BinaryIO, separator: str) -> None:
    """Write each number with the fewest digits that read back as the same number."""
    headings, matrix = flattened(table, spaces=separator != " ")
    header = separator.join(headings) + "\n"
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    stream.write(header.encode("utf-8" if header.isascii() or separator == " " else "utf-8-sig"))
    step = 100_000 // len(headings) + 1
    for start in range(0, len(matrix), step):
        rows = matrix[start : start + step].tolist()
        stream.write("".join(separator.join(map(repr, row)) + "\n" for row in rows).encode())
        check_bytes(stream.tell())
