"""The open file of a store: what is read from it and written to it, in bytes."""

from __future__ import annotations

import json
import os
import sqlite3
import uuid
import weakref
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from openmdao_cribdo.execution.store.encoding import Request
from openmdao_cribdo.execution.store.journal import connected
from openmdao_cribdo.execution.store.lock import Lock
from openmdao_cribdo.files import run_store
from openmdao_cribdo.files.run_store import RUN_COLUMNS, Damaged, Design, Run

# A store of up to this size is checked whole when it is opened; any run is when it is read.
_CHECKED_WHOLE = 2**24
_KEYS_AT_ONCE = 500
_ADD_RUN = "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)"

NewRun = tuple[bytes, bytes, int, str | None]  # Its sample, results, cost and failure.


def files_of(path: Path) -> list[Path]:
    """Return the store, and the files that lie beside it while it is open."""
    return [Path(f"{path}{suffix}") for suffix in ("", "-wal", "-shm", "-journal", "-lock")]


class Database:
    """Locks the file, and creates it with these ``variables`` if there is none."""

    def __init__(self, path: Path, variables: dict[str, Any]) -> None:
        with ExitStack() as stack:
            stack.callback(Lock(path).release)
            if not path.exists() or path.stat().st_size == 0:
                _create(path, variables)
            _verify(path)
            self._sql = stack.enter_context(connected(path))
            self.token, self.variables = run_store.model_in(self._sql)
            self.requests = run_store.records_in(self._sql, "request")
            self.editions = run_store.records_in(self._sql, "edition")
            self.close = weakref.finalize(self, _close, stack.pop_all(), os.getpid())

    def requests_of(self, editions: Collection[int | None]) -> set[int]:
        return {n for n, request in self.requests.items() if request.get("edition") in editions}

    def designs_with(self, values: bytes) -> dict[int, Design]:
        query = "SELECT id FROM designs WHERE checksum = ?"
        numbers = [number for (number,) in self._sql.execute(query, (zlib.crc32(values),))]
        designs = {number: self.design(number) for number in numbers}
        return {number: design for number, design in designs.items() if design.values == values}

    def design(self, number: int) -> Design:
        design = run_store.design_at(self._sql, number)
        if design.request not in self.requests:
            raise Damaged(f"design {number} has no request")
        return design

    def runs_of(self, design: int, samples: Sequence[bytes]) -> Iterator[Run]:
        """Yield the runs of these samples at a design, and perhaps a few others."""
        keys = sorted(set(map(zlib.crc32, samples)))
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = keys[start : start + _KEYS_AT_ONCE]
            yield from self._runs(f"design = ? AND key IN ({'?,' * len(some)}NULL)", design, *some)

    def some_runs(self, request: int, count: int, latest: bool) -> list[Run]:
        """Return runs that did not fail, from the first or the latest designs of a request."""
        found: list[Run] = []
        query = f"SELECT id FROM designs WHERE request = ? ORDER BY id {'DESC' * latest} LIMIT ?"
        for (design,) in self._sql.execute(query, (request, 64)).fetchall():
            found += self._runs(
                "design = ? AND +failure IS NULL LIMIT ?", design, count - len(found)
            )
        return found

    def batch_of(self, run: Run, most: int) -> list[Run]:
        """Return the runs that were made together with this one."""
        first = run.id - run.place
        near = self._runs("id >= ? AND id < ? ORDER BY id", first, first + max(most, run.place + 1))
        return [other for other in near if other.id - other.place == first]

    def failures(self, requests: Collection[int]) -> Iterator[Run]:
        """Yield the failed runs of these requests, from the latest back."""
        designs = f"SELECT id FROM designs WHERE request IN ({', '.join(map(str, requests))})"
        return self._runs(f"failure IS NOT NULL AND +design IN ({designs}) ORDER BY id DESC")

    def add_design(self, request: Request, values: bytes, nominal: bytes) -> int:
        with self._transaction():
            number = next((n for n, known in self.requests.items() if known == request), None)
            if number is None:
                text = json.dumps(request)
                number = self._insert("requests", text, zlib.crc32(text.encode()))
            design = self._insert("designs", number, zlib.crc32(values), values, nominal)
        self.requests[number] = request
        return design

    def put_edition(self, number: int | None, record: dict[str, Any]) -> int:
        """Replace an edition, or add one."""
        text = json.dumps(record)
        self._sql.execute(f"CREATE TABLE IF NOT EXISTS {run_store.EDITIONS}")
        row = number, text, zlib.crc32(text.encode())
        number = self._sql.execute("REPLACE INTO editions VALUES (?, ?, ?)", row).lastrowid or 0
        self.editions[number] = json.loads(text)
        return number

    def last_run(self) -> int:
        return self._sql.execute("SELECT max(id) FROM runs").fetchone()[0] or 0

    def forget_after(self, run: int) -> None:
        self._sql.execute("DELETE FROM runs WHERE id > ?", (run,))

    def add_batch(self, design: int, runs: list[NewRun]) -> None:
        """Keep all of these runs, or none."""
        rows = [
            (design, zlib.crc32(run[0]), place, *run, run_store.checksum(design, *run))
            for place, run in enumerate(runs)
        ]
        if len(rows) == 1:  # A transaction by itself, and a quarter faster.
            self._sql.execute(_ADD_RUN, rows[0])
        else:
            with self._transaction():
                self._sql.executemany(_ADD_RUN, rows)

    def forget(self, runs: Sequence[Run]) -> None:
        with self._transaction():
            self._sql.executemany("DELETE FROM runs WHERE id = ?", [(run.id,) for run in runs])

    def _transaction(self) -> sqlite3.Connection:
        self._sql.execute("BEGIN")
        return self._sql

    def _runs(self, condition: str, *values: object) -> Iterator[Run]:
        rows = self._sql.execute(f"SELECT {RUN_COLUMNS} FROM runs WHERE {condition}", values)
        return map(run_store.verified, rows.fetchall())

    def _insert(self, table: str, *values: object) -> int:
        statement = f"INSERT INTO {table} VALUES (NULL{', ?' * len(values)})"
        return self._sql.execute(statement, values).lastrowid or 0


def _create(path: Path, variables: dict[str, Any]) -> None:
    """Make the file in one step, so that a kill cannot leave half of it."""
    draft = Path(f"{path}-new")
    # The log of a store that was deleted would be taken for the new one's.
    for stale in (*files_of(path)[1:-1], *files_of(draft)):
        stale.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as sql:
        sql.executescript(run_store.SCHEMA)
        sql.execute("INSERT INTO model VALUES (?, ?)", (uuid.uuid4().hex, json.dumps(variables)))
        sql.commit()
    os.replace(draft, path)


def _verify(path: Path) -> None:
    if not run_store.is_store(path):
        raise ValueError(
            "this file is no store of model runs, or its start is damaged. It was left as it is. "
            "Give store another path."
        )
    with closing(run_store.read_only(path)) as sql:
        run_store.check_version(sql)
        if path.stat().st_size <= _CHECKED_WHOLE:
            (verdict,) = sql.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise Damaged(verdict.splitlines()[-1])
            for row in sql.execute(f"SELECT {RUN_COLUMNS} FROM runs"):
                run_store.verified(row)


def _close(stack: ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # Not in a process that was forked from it.
        stack.close()
