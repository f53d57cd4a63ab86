"""Tables in xlsx workbooks. openpyxl is imported only when one is used."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.files.cells import is_number
from openmdao_cribdo.files.grid import gather
from openmdao_cribdo.files.grid_values import to_table
from openmdao_cribdo.files.header_row import HEAD_ROWS, Row
from openmdao_cribdo.files.headings import flattened
from openmdao_cribdo.files.paths import naming
from openmdao_cribdo.files.table import (
    Request,
    Table,
    check_bytes,
    check_cells,
    check_unpacked,
)

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767  # those of the format
_MIN_CELL_BYTES = len('<c r="A1" t="n"><v>0.0</v></c>')


def read_workbook(file: Path, request: Request) -> Table:
    """Read the sheet that is asked for, or the only visible one with numbers."""
    from openpyxl import load_workbook

    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions

        def load(results: bool) -> Any:
            stream = stack.enter_context(open(file, "rb"))
            try:
                book = load_workbook(stream, read_only=True, data_only=results)
            except Exception as error:  # openpyxl has no error class for a damaged part
                raise _damaged(error) from None
            return stack.enter_context(closing(book))

        has_formulas, never_calculated = _formulas(file)
        book = load(results=True)
        title = _title(book, request.sheet)
        with naming(f"sheet {title!r}"):
            results = _cells(book[title])
            if has_formulas:
                formulas = _cells(load(results=False)[title])
                results = _with_missing_results(results, formulas, never_calculated)
            rows = _rectangle(results, request.decimal or ".")
            return to_table(gather(rows, request.header_row), request)


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"the workbook is damaged ({error}). Open and save it in a spreadsheet.")


def _formulas(file: Path) -> tuple[bool, bool]:
    """Return whether there are formulas, and whether the workbook asks to be calculated."""
    with zipfile.ZipFile(file) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        any_formula = any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in sheets)
        flag = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    return any_formula, flag is not None


def _title(book: Any, sheet: str | None) -> str:
    titles = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet not in titles:
            raise ValueError(f"there is no sheet {sheet!r}. {suggestion(sheet, titles)}")
        return sheet
    visible = [each.title for each in book.worksheets if each.sheet_state == "visible"] or titles
    filled = [title for title in visible if _has_numbers(book[title])] or visible[:1]
    if len(filled) != 1:
        raise ValueError(f"the sheets with numbers are {filled}. Choose one with sheet=.")
    return filled[0]


def _has_numbers(sheet: Any) -> bool:
    head = islice(_cells(sheet), HEAD_ROWS)
    return any(is_number(str(cell.value)) for row in head for cell in row)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state too few rows, and openpyxl would stop there
    try:
        yield from sheet.iter_rows()
    except Exception as error:
        raise _damaged(error) from None


def _with_missing_results(
    results: Iterator[Any], formulas: Iterator[Any], never_calculated: bool
) -> Iterator[Any]:
    """Put the formula where a script stored no result, or a zero in place of one."""
    placeholders = (None, 0) if never_calculated else (None,)
    for row, sources in zip(results, formulas, strict=True):
        yield [
            source
            if source.data_type == "f" and cell.data_type == "n" and cell.value in placeholders
            else cell
            for cell, source in zip(row, sources, strict=True)
        ]


def _rectangle(cells: Iterator[Any], mark: str) -> Iterator[Row]:
    """Return the cells as text, in rows of one length."""
    rows: list[Row] = []
    width = 0
    for row in cells:
        texts = [_text(cell, mark) for cell in row]
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
        width = max(width, len(texts))
        check_cells(len(rows) * max(width, 1))
    return (row + [""] * (width - len(row)) for row in rows)


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    if cell.data_type == "f" and not isinstance(value, str):
        return "={...}"  # an array formula
    return "" if value is None else str(value)


def write_workbook(table: Table, stream: BinaryIO) -> None:
    """Write one sheet of numbers below a header of text."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    headings, matrix = flattened(table)
    if len(matrix) >= _MAX_ROWS or len(headings) > _MAX_COLUMNS:
        raise ValueError(
            f"a sheet holds {_MAX_ROWS - 1:,} samples of {_MAX_COLUMNS:,} columns, and this set "
            f"has {len(matrix):,} of {len(headings):,}. Write a .npz or .csv file."
        )
    if max(map(len, headings)) > _MAX_CHARACTERS:
        raise ValueError("a name is too long for a cell. Write a .npz file.")
    check_bytes(matrix.size * _MIN_CELL_BYTES, "the unpacked file")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("samples")

    def cell(text: str, kind: str) -> Any:
        made = WriteOnlyCell(sheet, text)
        made.data_type = kind
        return made

    sheet.append([cell(heading, "s") for heading in headings])
    for row in matrix:
        # Given a float, openpyxl would write 16 digits, one too few to read the same number.
        sheet.append([cell(repr(value), "n") for value in row.tolist()])
    packed = io.BytesIO()
    book.save(packed)
    check_unpacked(zipfile.ZipFile(packed))
    stream.write(packed.getvalue())
