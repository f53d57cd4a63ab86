"""Workbooks in xlsx, ods and xls."""

import datetime
import re
import struct
import zipfile
from pathlib import Path

import openpyxl
import pytest

from openmdao_cribdo.uncertainty.sample_set import SampleSet

VALUES = {"F": [1.5, -2.25, 1234.5], "M": [2000, 0.125, 7]}
ROWS = [["F [kN]", "M"], [1.5, 2000], [-2.25, 0.125], [1234.5, 7]]


def values(samples):
    return {name: samples[name].tolist() for name in samples}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("a.xlsx")
    return "a.xlsx"


def edit_workbook(*replacements):
    with zipfile.ZipFile("a.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for pattern, new in replacements:
        assert any(re.search(pattern, part) for part in parts.values())
        parts = {name: re.sub(pattern, new, part) for name, part in parts.items()}
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)


def ods(rows):
    """Write a sheet in OpenDocument's XML. A cell given as bytes is the rest of its element."""

    def cell(value):
        if isinstance(value, bytes):
            return value.decode()
        if isinstance(value, str):
            return f'office:value-type="string"><text:p>{value}</text:p>'
        return f'office:value-type="float" office:value="{value}">'

    cells = ("".join(f"<table:table-cell {cell(v)}</table:table-cell>" for v in r) for r in rows)
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
    with zipfile.ZipFile("a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            '<office:document-content><office:body><office:spreadsheet><table:table table:name="S">'
            f"{table}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return "a.ods"


def xls(rows):
    """Write BIFF8 records as the one stream of a compound file. None is the error #N/A."""

    def record(kind, layout="", *fields):
        return struct.pack(f"<HH{layout}", kind, struct.calcsize(f"<{layout}"), *fields)

    def cell(row, column, value):
        if value is None:
            return record(0x205, "3H2B", row, column, 0, 0x2A, 1)
        if isinstance(value, str):
            return record(0x204, f"4HB{len(value)}s", row, column, 0, len(value), 0, value.encode())
        return record(0x203, "3Hd", row, column, 0, value)

    end = record(0x0A)
    book = record(0x809, "2H12x", 0x600, 5) + record(0x85, "IH2Bs", 37, 0, 1, 0, b"S") + end
    cells = b"".join(cell(i, j, v) for i, row in enumerate(rows) for j, v in enumerate(row))
    stream = (book + record(0x809, "2H12x", 0x600, 16) + cells + end).ljust(4096, b"\0")

    def entry(name, kind, child, start, size):
        text = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sH2B3i36xiQ", text, len(text), kind, 1, -1, -1, child, start, size)

    magic = bytes.fromhex("d0cf11e0a1b11ae1")
    header = struct.pack(
        "<8s16x5H10x9i", magic, 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    sectors = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    blocks = [header.ljust(512, b"\xff"), sectors.ljust(512, b"\xff"), folder.ljust(512, b"\0")]
    Path("a.xls").write_bytes(b"".join(blocks) + stream)
    return "a.xls"


def test_a_workbook_as_people_keep_it():
    day = datetime.date(2024, 5, 1)
    rows = [[None, "Loads"], [], [None, "day", *ROWS[0]], [None, day, "1.5", 2000, None, "check"]]
    rows += [[], [None, day, *ROWS[2]], [None, day, *ROWS[3]]]
    workbook(Notes=[["Measured in May"]], Loads=rows)
    edit_workbook((rb'<dimension ref="[^"]*"', b'<dimension ref="A1:D4"'))
    samples = SampleSet.read("a.xlsx")
    assert (values(samples), samples.units) == (VALUES, {"F": "kN"})


def test_two_sheets_with_numbers_need_a_choice():
    path = workbook(Old=[["F"], [1]], New=ROWS)
    assert values(SampleSet.read(path, sheet="New")) == VALUES
    with pytest.raises(ValueError, match=r"\['Old', 'New'\]. Choose one with sheet="):
        SampleSet.read(path)
    with pytest.raises(ValueError, match="Did you mean 'New'"):
        SampleSet.read(path, sheet="new")


@pytest.mark.parametrize("cell", [None, True, datetime.date(2024, 5, 1), "#N/A", "2,5"])
def test_a_bad_cell_in_a_workbook_is_named(cell):
    with pytest.raises(ValueError, match=r"sheet 'S': row 5, column 2 \('M'\)"):
        SampleSet.read(workbook(S=[*ROWS, [1, cell]]))


def test_a_formula_counts_only_once_it_is_calculated():
    path = workbook(S=[*ROWS, ["=1-1", "=2-2"]])
    with pytest.raises(ValueError, match=r"row 5, column 1 .*formula with no result"):
        SampleSet.read(path)
    edit_workbook((rb"<v ?/>|<v></v>", b"<v>0</v>"))  # the placeholder that XlsxWriter stores
    with pytest.raises(ValueError, match=r"row 5, column 1 .*formula with no result"):
        SampleSet.read(path)
    edit_workbook((b'fullCalcOnLoad="1"', b""))
    assert SampleSet.read(path)["M"].tolist() == [*VALUES["M"], 0]


def test_a_damaged_sheet_is_refused():
    path = workbook(S=ROWS)
    edit_workbook((b'<row r="4".*', b""))
    with pytest.raises(ValueError, match="workbook is damaged"):
        SampleSet.read(path)


@pytest.mark.parametrize("write", [ods, xls])
def test_other_formats_give_the_same_samples(write):
    samples = SampleSet.read(write([["Loads"], *ROWS]))
    assert (values(samples), samples.units) == (VALUES, {"F": "kN"})


def test_a_workbook_in_the_strict_dialect():
    path = workbook(S=ROWS)
    edit_workbook(
        (rb"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"),
        (rb"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"),
    )
    assert values(SampleSet.read(path)) == VALUES


def test_an_archive_with_backslashes():
    with zipfile.ZipFile(workbook(S=ROWS)) as source, zipfile.ZipFile("b.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(name.replace("/", "\\"), source.read(name))
    assert values(SampleSet.read("b.xlsx")) == VALUES


@pytest.mark.parametrize("at", [1, 2, 4])
def test_a_row_of_errors_is_not_taken_for_an_empty_one(at):
    def with_row(cell):
        return [*ROWS[:at], [cell, cell], *ROWS[at:]]

    with pytest.raises(ValueError, match=f"row {at + 1}, column 1 .*'#DIV/0!'"):
        SampleSet.read(workbook(S=with_row("#DIV/0!")))
    with pytest.raises(ValueError, match=f"row {at + 1} is empty or holds errors"):
        SampleSet.read(xls(with_row(None)))
    for stored in (b'"float" office:value="0"', b'"string" office:string-value=""'):
        error = b'table:formula="of:=1/0" office:value-type=%s><text:p>#DIV/0!</text:p>' % stored
        with pytest.raises(ValueError, match=f"row {at + 1}, column 1 .*'#DIV/0!'"):
            SampleSet.read(ods(with_row(error)))
    with pytest.raises(ValueError, match=f"row {at + 1}, column 1 .*formula with no result"):
        SampleSet.read(ods(with_row(b'table:formula="of:=1+1">')))


def test_a_formula_in_ods_gives_its_result():
    result = (
        b'table:formula="of:=1+1" office:value-type="float" office:value="2"><text:p>2</text:p>'
    )
    assert values(SampleSet.read(ods([["F"], [1], [result]]))) == {"F": [1, 2]}


def test_an_error_can_be_declared_as_missing():
    with pytest.warns(UserWarning, match="left out 1 of 4 rows"):
        samples = SampleSet.read(workbook(S=[*ROWS, [1, "#N/A"]]), missing=["#N/A"])
    assert values(samples) == VALUES


def test_numbers_stored_as_text_are_not_guessed():
    path = workbook(S=[["F", "M"], ["1.250", 1.234], [980, 5]])
    with pytest.warns(UserWarning, match=r"column 1 .*'1\.250' .*may set off thousands"):
        SampleSet.read(path)
    assert values(SampleSet.read(path, decimal=",")) == {"F": [1250, 980], "M": [1.234, 5]}


def test_stored_numbers_are_never_in_doubt():
    path = workbook(S=[["F", "M"], [1.251, "0,5"], [980, "1,5"]])
    assert values(SampleSet.read(path)) == {"F": [1.251, 980], "M": [0.5, 1.5]}


def test_a_stray_cell_in_the_far_corner_is_refused():
    path = workbook(S=[*ROWS, [9]])
    edit_workbook((b'r="A5"', b'r="XFD1048576"'), (b'<row r="5"', b'<row r="1048576"'))
    with pytest.raises(ValueError, match=r"above the limit of .* cells"):
        SampleSet.read(path)
