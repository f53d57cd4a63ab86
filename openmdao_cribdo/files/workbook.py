"""Tables in workbooks. python-calamine reads them, and openpyxl writes xlsx."""

import io
import re
import zipfile
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import python_calamine as calamine

from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.files.cells import is_number
from openmdao_cribdo.files.grid import gather
from openmdao_cribdo.files.grid_values import to_table
from openmdao_cribdo.files.headings import flattened
from openmdao_cribdo.files.paths import naming
from openmdao_cribdo.files.table import Request, Table, check_bytes, check_cells, check_unpacked

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767  # those of the format
_XLSX_FORMULA = (  # one whose value is absent, or is the placeholder that fills the gap
    rb'<((?:\w+:)?)c\b(?![^>]*t="str")([^>]*?)(?: t="\w+"([^>]*))?>\s*'
    rb"<\1f\b[^>]*(?:/>|>[^<]*</\1f>)\s*(?:<\1v\s*/>|<\1v>%s</\1v>)?\s*</\1c>"
)
_ODS_FORMULA = re.compile(  # with the error that it shows, if any
    rb"<table:table-cell( [^>]*?table:formula=[^>]*)>(?=\s*<text:p>((?:#|Err:)[^<\"]*)|)"
)


def read_workbook(file: Path, request: Request) -> Table:
    """Read the sheet that is asked for, or the only visible one with numbers."""
    stream, shows_errors = _with_errors_as_text(file)
    try:
        sheet = _sheet(calamine.load_workbook(stream), request.sheet)
    except BaseException as error:
        if not isinstance(error, calamine.CalamineError) and "Panic" not in type(error).__name__:
            raise
        fault = f"the workbook is damaged or has a password ({error})"
        raise ValueError(f"{fault}. Save it as plain xlsx.") from None
    with naming(f"sheet {sheet.name!r}"):
        rows, mark = sheet.to_python(skip_empty_area=False), request.decimal or "."
        grid = gather(([_text(cell, mark) for cell in row] for row in rows), request.header_row)
        if grid.empty_rows.size and not shows_errors:
            fault = f"row {grid.empty_rows[0]} is empty or holds errors, which look alike in xls"
            raise ValueError(f"{fault} and xlsb. Delete the row, or save the file as xlsx.")
        return to_table(grid, request)


def _with_errors_as_text(file: Path) -> tuple[BinaryIO, bool]:
    """Return a copy with text in place of errors and missing results, if the format allows it.

    python-calamine gives both as empty cells or zeros, and a row of them would be lost unseen.
    """
    if not (data := file.read_bytes()).startswith(b"PK"):
        return io.BytesIO(data), False
    stream = io.BytesIO()
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(stream, "w") as copy:
        parts = {name.replace("\\", "/"): archive.read(name) for name in archive.namelist()}
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', parts.get("xl/workbook.xml", b""))
        for name, part in parts.items():
            if name == "content.xml":
                part = _ODS_FORMULA.sub(_ods_cell, part)
            elif b"sheetData>" in part:
                _check_extent(part)
                part = re.sub(rb" t=[\"']e[\"']", b' t="str"', part)
                if b"f>" in part or b"<f " in part:
                    formula = _XLSX_FORMULA % (rb"(?:0|0\.0)?" if stale else b"")
                    part = re.sub(formula, rb'<\1c\2\3 t="str"><\1v>=...</\1v></\1c>', part)
            copy.writestr(name, part)
    return io.BytesIO(stream.getvalue()), "xl/workbook.bin" not in parts


def _ods_cell(match: re.Match[bytes]) -> bytes:
    if not (text := match[2] or (b"" if b"office:value-type" in match[1] else b"=...")):
        return match[0]
    rest = re.sub(rb' office:(string-)?value="[^"]*"', b"", match[1])
    return b'<table:table-cell office:string-value="%s"%s>' % (text, rest)


def _check_extent(part: bytes) -> None:
    """Refuse a far, stray cell: python-calamine allocates all the cells up to it, or aborts."""
    if far := set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', part)):
        width = max(sum((c - 64) * 26**i for i, c in enumerate(name[::-1])) for name in far)
        check_cells(width * max(map(int, re.findall(rb' r="[A-Z]+(\d+)"[^>/]*>', part))))


def _sheet(book: calamine.CalamineWorkbook, title: str | None) -> calamine.CalamineSheet:
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    titles = [each.name for each in sheets]
    if title is not None and title not in titles:
        raise ValueError(f"there is no sheet {title!r}. {suggestion(title, titles)}")
    visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    loaded = [book.get_sheet_by_name(name) for name in ([title] if title else visible or titles)]
    filled = [s for s in loaded if any(is_number(str(c)) for c in chain(*s.to_python(nrows=200)))]
    if len(names := [sheet.name for sheet in filled or loaded[:1]]) != 1:
        raise ValueError(f"the sheets with numbers are {names}. Choose one with sheet=.")
    return (filled or loaded)[0]


def _text(cell: object, mark: str) -> str:
    """A stored 1.234 becomes 1.234e0, which cannot be taken for thousands as text can."""
    if type(cell) is not float:
        return str(cell)
    text = repr(cell).removesuffix(".0").replace(".", mark)
    return f"{text}e0" if text[-4:-3] == mark and "e" not in text else text


def write_workbook(table: Table, stream: BinaryIO) -> None:
    """Write one sheet of numbers below a header of text."""
    import openpyxl

    headings, matrix = flattened(table)
    longest = max(map(len, headings))
    if len(matrix) >= _MAX_ROWS or len(headings) > _MAX_COLUMNS or longest > _MAX_CHARACTERS:
        limits = f"{_MAX_ROWS - 1:,} samples of {_MAX_COLUMNS:,} columns"
        raise ValueError(f"a sheet holds {limits}, under short names. Write a .npz or .csv file.")
    check_bytes(matrix.size * len('<c r="A1" t="n"><v>0.0</v></c>'), "the unpacked file")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("samples")

    def cell(text: str, kind: str) -> Any:
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = kind
        return made

    sheet.append([cell(heading, "s") for heading in headings])
    for row in matrix:
        # Given a float, openpyxl would write 16 digits, one too few to read the same number.
        sheet.append([cell(repr(value), "n") for value in row.tolist()])
    book.save(packed := io.BytesIO())
    check_unpacked(zipfile.ZipFile(packed))
    stream.write(packed.getvalue())
