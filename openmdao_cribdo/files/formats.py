"""Choosing the format: by content for reading, and by suffix for writing."""

import errno
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from openmdao_cribdo.errors import check_choice, check_count
from openmdao_cribdo.files.npz import HEADER, read_npz, write_npz
from openmdao_cribdo.files.paths import PathLike, existing_file, naming, replacing
from openmdao_cribdo.files.recorded_cases import read_cases
from openmdao_cribdo.files.recorder_database import SQLITE_MAGIC
from openmdao_cribdo.files.table import (
    Request,
    Table,
    check_bytes,
    check_cells,
    check_unpacked,
)
from openmdao_cribdo.files.text import read_text, write_text
from openmdao_cribdo.files.workbook import read_workbook, write_workbook

Reader = Callable[[Path, Request], Table]
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_OPTIONS: dict[Reader, set[str]] = {
    read_text: {"header_row", "decimal", "encoding"},
    read_workbook: {"header_row", "decimal", "sheet"},
}
_WRITERS: dict[str, Callable[[Table, BinaryIO], None]] = {
    ".csv": partial(write_text, separator=","),
    ".tsv": partial(write_text, separator="\t"),
    ".dat": partial(write_text, separator=" "),
    ".txt": partial(write_text, separator=" "),
    ".xlsx": write_workbook,
    ".npz": write_npz,
}


def read_table(path: PathLike, request: Request) -> Table:
    """Read a file of any supported format."""
    request = _checked(request)
    file = existing_file(path)
    with naming(file):
        check_bytes(file.stat().st_size)
        try:
            reader = _reader(file)
            for option in ("header_row", "decimal", "encoding", "sheet"):
                if getattr(request, option) is not None and option not in _OPTIONS.get(reader, ()):
                    raise ValueError(f"{option}= has no meaning for this format. Leave it out.")
            return reader(file, request)
        # zipfile raises RuntimeError for a password or an unknown method of compression.
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # not a wrong offset in an archive, but a fault of the file system
            raise ValueError(
                f"the file is truncated or damaged ({error}). Copy or save it again."
            ) from None


def _checked(request: Request) -> Request:
    if not isinstance(request.weights, str | None):
        raise TypeError(f"weights must be a column's name, got {type(request.weights).__name__}.")
    if not isinstance(request.sheet, str | None):
        raise TypeError(f"sheet must be a sheet's name, got {request.sheet!r}.")
    if request.decimal is not None:
        check_choice("decimal", request.decimal, ".,")
    if request.header_row is not None:
        request = replace(request, header_row=check_count("header_row", request.header_row))
    if (columns := request.columns) is not None:
        many = isinstance(columns, Iterable) and not isinstance(columns, str)
        names: list = list(columns) if many else [columns]
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(f"columns must be one or more names, got {columns!r}.")
        request = replace(request, columns=names)
    return request


def _reader(file: Path) -> Reader:
    with open(file, "rb") as stream:
        start = stream.read(len(SQLITE_MAGIC))
    if start == SQLITE_MAGIC:
        return read_cases
    if start.startswith(b"PK\x03\x04"):
        return _archive_reader(file)
    if start.startswith(_OLD_OFFICE):
        raise ValueError("this is an old or password-protected Office file. Save it as plain xlsx.")
    if file.suffix.lower() in (".xlsx", ".npz", ".sql"):
        raise ValueError(
            f"the content is not that of a {file.suffix} file. It is truncated, or needs the "
            "suffix of its real format."
        )
    return read_text


def _archive_reader(file: Path) -> Reader:
    with zipfile.ZipFile(file) as archive:
        check_unpacked(archive)
        members = archive.namelist()
    if f"{HEADER}.npy" in members:
        return read_npz
    if "xl/workbook.xml" in members:
        return read_workbook
    if all(member.endswith(".npy") for member in members):
        raise ValueError(
            "this npz was not written by SampleSet.write. To use its arrays as samples, call "
            "SampleSet(numpy.load(path))."
        )
    raise ValueError("this archive is neither xlsx nor npz. Unpack it, or save it as xlsx or CSV.")


def write_table(path: PathLike, table: Table) -> None:
    """Write a file in one step, in the format that its suffix names."""
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    with naming(file):
        if suffix not in _WRITERS:
            raise ValueError(f"the suffix chooses the format. Use one of {', '.join(_WRITERS)}.")
        if suffix != ".npz":
            if table.population is not None:
                raise ValueError(
                    "the weights of this set are absolute probabilities, and would be read back "
                    f"from a {suffix} file as relative ones. Write a .npz file."
                )
            count = len(next(iter(table.columns.values())))
            entries = sum(values[0].size for values in table.columns.values())
            check_cells((count + 1) * (entries + (table.weights is not None)))
        with replacing(file) as stream:
            _WRITERS[suffix](table, stream)
