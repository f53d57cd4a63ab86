"""The format of a store of model runs: an SQLite file of JSON and little-endian doubles.

A *request* says what was asked of the model: the inputs of the design, the sampled inputs, the
outputs and any derivatives. A *design* gives a request's design inputs their values, and has the
nominal point from which failed samples were tried again. A *run* holds one sample at one design,
with its outputs and then its derivatives, or the reason why it failed. Names are in sorted order.

An *edition* says what the runs of a request depend on: digests of the model's code and values, and
of its files and programs. It has a version of its own. Earlier stores have no editions, and give
a failure as bare text; with an edition it is JSON, of its kind, its text and any timeout.
"""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import quote

APPLICATION_ID = int.from_bytes(b"CRiB")
VERSION = 1
SCHEMA = f"""
PRAGMA page_size = 1024;
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE model (token TEXT, variables TEXT);
CREATE TABLE requests (id INTEGER PRIMARY KEY, request TEXT, checksum INTEGER);
CREATE TABLE designs (
    id INTEGER PRIMARY KEY, request INTEGER, checksum INTEGER, design BLOB, nominal BLOB
);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, design INTEGER, key INTEGER, place INTEGER, sample BLOB, results BLOB,
    cost INTEGER, failure TEXT, checksum INTEGER
);
CREATE INDEX designs_by_checksum ON designs (checksum);
CREATE INDEX designs_by_request ON designs (request);
CREATE INDEX runs_by_key ON runs (design, key);
CREATE INDEX failed_runs ON runs (id) WHERE failure IS NOT NULL;
"""
EDITIONS = "editions (id INTEGER PRIMARY KEY, edition TEXT, checksum INTEGER)"
_NO_DAMAGE = ("BUSY", "CANTOPEN", "FULL", "IOERR", "READONLY")
RUN_COLUMNS = "id, design, place, sample, results, cost, failure, checksum"
# The stores that this process has open. Only SQLite may open these: closing any other descriptor
# of a file drops all the POSIX locks that the process has on it.
OPEN: set[Path] = set()


class Run(NamedTuple):
    """A row of ``runs``. ``place`` counts from the start of its batch; ``cost`` is in runs."""

    id: int
    design: int
    place: int
    sample: bytes
    results: bytes
    cost: int
    failure: str | None


class Design(NamedTuple):
    request: int
    values: bytes
    nominal: bytes


class Damaged(Exception):
    """The file is not as it was written."""


def checksum(design: int, sample: bytes, results: bytes, cost: int, failure: str | None) -> int:
    """SQLite notices a broken structure, but not a changed number."""
    return zlib.crc32(sample + results + f"{design} {cost} {failure}".encode())


def verified(row: tuple) -> Run:
    """Return a row of `RUN_COLUMNS` as a run, if its checksum is right."""
    run = Run._make(row[:-1])
    intact = isinstance(run.sample, bytes) and isinstance(run.results, bytes)
    if not intact or checksum(run.design, *run[3:]) != row[-1]:
        raise Damaged(f"run {run.id} has the wrong checksum")
    return run


def model_in(connection: sqlite3.Connection) -> tuple[str, dict[str, dict[str, Any]]]:
    """Return the random token of this store, and the role, shape and units of each variable."""
    row = connection.execute("SELECT token, variables FROM model").fetchone()
    if not row:
        raise Damaged("it describes no model")
    return row[0], json.loads(str(row[1]))


def records_in(connection: sqlite3.Connection, kind: str) -> dict[int, dict[str, Any]]:
    """Return every "request" or every "edition" by its id."""
    found = {}
    if kind == "request" or connection.execute("PRAGMA table_info(editions)").fetchall():
        for number, text, crc in connection.execute(f"SELECT * FROM {kind}s ORDER BY id"):
            if zlib.crc32(str(text).encode()) != crc:
                raise Damaged(f"{kind} {number} has the wrong checksum")
            found[number] = json.loads(text)
    return found


def design_at(connection: sqlite3.Connection, number: int) -> Design:
    query = "SELECT checksum, request, design, nominal FROM designs WHERE id = ?"
    row = connection.execute(query, (number,)).fetchone()
    if not row or not isinstance(row[2], bytes) or zlib.crc32(row[2]) != row[0]:
        raise Damaged(f"design {number} has the wrong checksum")
    return Design._make(row[1:])


def is_store(file: Path) -> bool:
    """Whether a file begins as a store does."""
    if any(os.path.exists(store) and os.path.samefile(store, file) for store in list(OPEN)):
        return True
    with open(file, "rb") as stream:
        header = stream.read(72)
    return header.startswith(b"SQLite format 3\0") and header[68:] == APPLICATION_ID.to_bytes(4)


def check_version(connection: sqlite3.Connection) -> None:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version != VERSION:
        raise ValueError(
            f"the store has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade openmdao_cribdo."
        )


def uri(file: PurePath) -> str:
    """Return SQLite's address of an absolute path. A Windows share's server is part of the path."""
    path = quote(os.fsencode(file.as_posix()), safe="/:")
    return f"file://{'' if path.startswith('/') else '/'}{path}"


def read_only(file: Path) -> sqlite3.Connection:
    """Connect in a way that changes no run, also while a study writes to the file."""
    file = file.resolve()
    if os.path.exists(f"{file}-wal"):
        # The log's index may belong to another machine, and is only read.
        mode = "mode=ro&readonly_shm=1" if os.path.exists(f"{file}-shm") else "mode=ro"
    elif os.path.exists(f"{file}-journal"):
        mode = "mode=rw"  # A write that a kill interrupted has to be rolled back.
    else:
        mode = "immutable=1"  # The store is at rest, and SQLite need not leave files beside it.
    return sqlite3.connect(f"{uri(file)}?{mode}", uri=True, timeout=30)


@contextmanager
def reporting_damage(advice: str) -> Iterator[None]:
    """Turn any sign of a damaged store into a ValueError."""
    try:
        yield
    except (sqlite3.DatabaseError, Damaged, json.JSONDecodeError, UnicodeError) as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.removeprefix("SQLITE_").startswith(_NO_DAMAGE):
            raise ValueError(
                f"the store cannot be used ({error}). Check the disk and the permissions, and "
                "that no other program has it open."
            ) from None
        raise ValueError(f"the store is truncated or damaged ({error}). {advice}") from None
