"""The file of an OpenMDAO SqliteRecorder, read without OpenMDAO and without unpickling."""

import json
import shutil
import sqlite3
import tempfile
import zlib
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.paths import PathLike, existing_file, naming
from openmdao_cribdo.files.run_store import uri

SQLITE_MAGIC = b"SQLite format 3\0"
RECORDER_FORMAT = 14
_MAX_METADATA_BYTES = 2**30
_FOREIGN = "this is not a file of OpenMDAO's SqliteRecorder. Give the file that the recorder wrote."
_DAMAGED = "the recorder file is truncated or damaged ({}). Copy or record it again."


@dataclass(frozen=True)
class Case:
    """One recorded case. Values are in the model's units, unscaled, by absolute name."""

    name: str  # of a driver case, its iteration coordinate, such as rank0:DOEDriver_List|3
    counter: int
    success: bool
    outputs: dict[str, Array]
    inputs: dict[str, Array]


@dataclass(frozen=True)
class RecorderDatabase:
    """The content of a recorder file. Lists are in the order of recording."""

    # By absolute name: tags, type such as ["output", "desvar"], and units and shape if continuous.
    variables: dict[str, dict[str, Any]]
    promoted: dict[str, dict[str, str]]  # for "input" and "output", by absolute name
    connections: dict[str, str]  # the source of each input
    # By the driver's names. A design variable that is also a response has one entry.
    settings: dict[str, dict[str, Any]]
    driver_cases: list[Case]
    problem_cases: list[Case]
    attachments: list[tuple[str, str]]  # the id and text of each row of driver_metadata


def read_database(path: PathLike) -> RecorderDatabase:
    """Read a recorder file, also one of a run that was killed. The file is left as it is."""
    file = existing_file(path)
    with naming(file):
        return load_database(file)


def load_database(file: Path) -> RecorderDatabase:
    """Read a file that is known to exist. Errors leave it to the caller to name the file."""
    with open(file, "rb") as stream:
        header = stream.read(100)
    if not SQLITE_MAGIC.startswith(header[:16]):
        raise ValueError(_FOREIGN)
    if len(header) < 100:
        raise ValueError(_DAMAGED.format("it ends inside its header"))
    try:
        # Even a read-only connection creates files beside a database in write-ahead mode.
        if header[18] != 2:
            try:
                return _query(file, "ro")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorname != "SQLITE_READONLY_ROLLBACK":
                    raise
        # In a private copy, SQLite may roll back the write that a kill interrupted.
        with tempfile.TemporaryDirectory() as folder:
            for suffix in ("", "-journal", "-wal"):
                if (part := Path(f"{file.resolve()}{suffix}")).exists():
                    shutil.copyfile(part, Path(folder, f"cases{suffix}"))
            return _query(Path(folder, "cases"), "rw")
    except sqlite3.Error as error:
        if "locked" in str(error):
            raise ValueError("another program has locked the file. Try again later.") from None
        raise ValueError(_DAMAGED.format(error)) from None
    except (zlib.error, json.JSONDecodeError, UnicodeError, TypeError, AttributeError) as error:
        raise ValueError(_DAMAGED.format(error)) from None


def _query(file: Path, mode: str) -> RecorderDatabase:
    with closing(sqlite3.connect(f"{uri(file.resolve())}?mode={mode}", uri=True)) as db:
        # One transaction gives one state of a run that is still going. It blocks the recorder,
        # so the rows are decoded after it has ended.
        db.execute("BEGIN")
        _check_layout(db, file)
        fields = "counter, success, outputs, inputs"
        queries = (
            "SELECT abs2meta, abs2prom, conns, var_settings FROM metadata LIMIT 1",
            f"SELECT iteration_coordinate, {fields} FROM driver_iterations ORDER BY id",
            f"SELECT case_name, {fields} FROM problem_cases ORDER BY id",
            "SELECT id, model_viewer_data FROM driver_metadata ORDER BY rowid",
        )
        (metadata,), *cases, attached = (db.execute(q).fetchall() for q in queries)
    if None in metadata:
        raise ValueError("the run ended before anything was recorded. Run it again.")
    variables, promoted, connections, settings = map(_unpack, metadata)
    settings.pop("execution_order", None)
    driver, problem = (
        [Case(name, n, bool(ok), _arrays(out), _arrays(ins)) for name, n, ok, out, ins in rows]
        for rows in cases
    )
    return RecorderDatabase(variables, promoted, connections, settings, driver, problem, attached)


def _check_layout(db: sqlite3.Connection, file: Path) -> None:
    tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type='table'")}
    # SQLite reads the missing end of a last page as zeros.
    if file.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0]:
        raise ValueError(_DAMAGED.format("its last page is incomplete"))
    has_cases = {"driver_iterations", "problem_cases"} <= tables
    has_metadata = {"metadata", "driver_metadata"} <= tables
    if has_cases != has_metadata:
        raise ValueError(
            "this is one part of a recording that several MPI processes wrote, or its run ended "
            "before anything was recorded. Record on one process, or use om.CaseReader."
        )
    row = db.execute("SELECT format_version FROM metadata").fetchone() if has_cases else None
    if row is None:
        raise ValueError(_FOREIGN)
    if row[0] != RECORDER_FORMAT:
        fix = "Upgrade openmdao_cribdo" if row[0] > RECORDER_FORMAT else "Record it again"
        known = f"only {RECORDER_FORMAT} is read"
        raise ValueError(f"the recorder's format is version {row[0]}, and {known}. {fix}.")


def _unpack(blob: bytes) -> dict[str, Any]:
    return json.loads(zlib.decompressobj().decompress(blob, _MAX_METADATA_BYTES))


def _arrays(text: str) -> dict[str, Array]:
    arrays = {}
    for name, value in (json.loads(text) or {}).items():
        try:
            arrays[name] = np.asarray(value)
        except ValueError:  # a discrete variable may hold a ragged list
            arrays[name] = np.asarray(value, dtype=object)
    return arrays
