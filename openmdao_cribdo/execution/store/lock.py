"""One study at a time writes to a store. The lock ends with its process, however that ends."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from pathlib import Path


class Lock:
    """An SQLite lock on an empty file beside the store, so that readers are not kept out."""

    def __init__(self, store: Path) -> None:
        self._file = Path(f"{store}-lock")
        while True:
            named = self._identity()
            self._connection = sqlite3.connect(
                self._file, timeout=0.5, isolation_level=None, check_same_thread=False
            )
            try:
                self._connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                self._connection.close()
                if error.sqlite_errorname == "SQLITE_BUSY":
                    raise in_use(store) from None
                raise
            # The last holder may have removed the file as we waited, and have made another.
            if named is not None and named == self._identity():
                return
            self._connection.close()

    def _identity(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._file)
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_ctime_ns

    def release(self) -> None:
        with contextlib.suppress(OSError):  # Windows removes no open file.
            self._file.unlink()
        self._connection.close()


def in_use(store: Path) -> RuntimeError:
    return RuntimeError(
        f"{store}: the store is in use, as another study is writing to it. Wait until that one "
        "has ended or called prob.cleanup(), or give this one another path."
    )
