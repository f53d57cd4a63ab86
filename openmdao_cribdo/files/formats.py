"""Choosing the format: by content for reading, and by suffix for writing."""

import errno
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

from openmdao_cribdo.files.missing import without_missing
from openmdao_cribdo.files.npz import read_npz, write_npz
from openmdao_cribdo.files.paths import PathLike, existing_file, naming, replacing
from openmdao_cribdo.files.recorded_cases import read_cases
from openmdao_cribdo.files.recorder_database import SQLITE_MAGIC
from openmdao_cribdo.files.run_store import is_store
from openmdao_cribdo.files.stored_runs import read_store
from openmdao_cribdo.files.table import Request, Table, check_bytes, check_cells, check_unpacked
from openmdao_cribdo.files.text import read_text, write_text
from openmdao_cribdo.files.workbook import read_workbook, write_workbook

Reader = Callable[[Path, Request], Table]
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_OPTIONS: dict[Reader, set[str]] = {
    read_text: {"header_row", "decimal", "encoding"},
    read_workbook: {"header_row", "decimal", "sheet"},
}
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".dat": " ", ".txt": " "}
_WRITERS: dict[str, Callable[[Table, BinaryIO], None]] = {
    suffix: partial(write_text, separator=separator) for suffix, separator in _SEPARATORS.items()
}
_WRITERS |= {".xlsx": write_workbook, ".npz": write_npz}


def read_table(path: PathLike, request: Request) -> Table:
    """Read a file of any supported format."""
    file = existing_file(path)
    with naming(file):
        check_bytes(0 if is_store(file) else file.stat().st_size)  # A store limits its cells.
        try:
            reader = _reader(file)
            for option in ("header_row", "decimal", "encoding", "sheet"):
                if getattr(request, option) is not None and option not in _OPTIONS.get(reader, ()):
                    raise ValueError(f"{option}= has no meaning for this format. Leave it out.")
            return without_missing(reader(file, request), request)
        except MemoryError:
            raise MemoryError(f"{file}: memory ran out. Free some, or split the file.") from None
        # zipfile raises RuntimeError for a password or an unknown method of compression.
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # not a wrong offset in an archive, but a fault of the file system
            raise ValueError(f"it is truncated or damaged ({error}). Copy it again.") from None


def _reader(file: Path) -> Reader:
    if is_store(file):  # Before the file is opened here, which would drop an open store's locks.
        return read_store
    with open(file, "rb") as stream:
        start = stream.read(len(SQLITE_MAGIC))
    if start == SQLITE_MAGIC:
        return read_cases
    if start.startswith(_OLD_OFFICE):
        return read_workbook
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            check_unpacked(archive)
            members = [member.lower() for member in archive.namelist()]
        if all(member.endswith(".npy") for member in members):
            return read_npz
        if any(m.endswith(("workbook.xml", "workbook.bin", "content.xml")) for m in members):
            return read_workbook
        raise ValueError("this archive is neither a workbook nor an npz. Unpack it.")
    if file.suffix.lower() in (".xlsx", ".ods", ".npz", ".sql"):
        raise ValueError(f"this is no {file.suffix} file: it is truncated, or has a wrong suffix.")
    return read_text


def write_table(path: PathLike, table: Table) -> None:
    """Write a file in one step, in the format that its suffix names."""
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    with naming(file):
        if suffix not in _WRITERS:
            raise ValueError(f"the suffix chooses the format. Use one of {', '.join(_WRITERS)}.")
        if suffix != ".npz":
            if table.population is not None:
                raise ValueError("the weights are absolute probabilities, which only .npz keeps.")
            sizes = [values.size + values[0].size for values in table.columns.values()]
            check_cells(sum(sizes) + (0 if table.weights is None else len(table.weights) + 1))
        with replacing(file) as stream:
            _WRITERS[suffix](table, stream)
