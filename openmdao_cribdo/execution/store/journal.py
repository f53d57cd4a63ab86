"""How SQLite writes a store, so that it survives a kill whole and a power cut undamaged.

A write-ahead log is many times faster than a rollback journal, but needs shared memory, which
SQLite's manual rules out on network file systems. It is used only on those known to be local.
"""

from __future__ import annotations

import os
import sqlite3
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil

from openmdao_cribdo.files import run_store

_LOCAL = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay"}
_LOCAL |= {"apfs", "hfs", "ntfs", "refs"}
_SHARED_BYTES = 2**30 + 2, 510  # The start and length of what SQLite locks while it uses a file.


def is_local(path: Path) -> bool:
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    mount = max(reversed(mounts), key=lambda m: len(m.mountpoint), default=None)
    return mount is not None and mount.fstype.lower() in _LOCAL and "remote" not in mount.opts


@contextmanager
def connected(path: Path) -> Iterator[sqlite3.Connection]:
    """Connect to a store in order to write to it."""
    with ExitStack() as stack:
        run_store.OPEN.add(path)
        stack.callback(run_store.OPEN.discard, path)
        descriptor = os.open(path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        sql = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
        stack.enter_context(closing(sql))
        if is_local(path):
            sql.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "PRAGMA wal_autocheckpoint = 8000"  # Each one waits for the disk.
            )
            _hold(descriptor, True)
            stack.callback(_hold, descriptor, False)
        else:
            # With the file to itself, SQLite takes in a log that it finds without shared memory.
            sql.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = TRUNCATE;"
                "PRAGMA locking_mode = NORMAL; SELECT * FROM model"
            )
            Path(f"{path}-shm").unlink(missing_ok=True)
            Path(f"{path}-journal").touch()  # Tells readers that the store is not at rest.
            stack.callback(_remove_if_empty, Path(f"{path}-journal"))
        yield sql


def _hold(descriptor: int, is_held: bool) -> None:
    """Double SQLite's lock by one that stays if this process opens the file, as to copy it.

    Without a lock, the next program to look into the store would delete the log that is in use.
    """
    if sys.platform == "linux":
        import fcntl

        kind = fcntl.F_RDLCK if is_held else fcntl.F_UNLCK
        with suppress(OSError):
            lock = struct.pack("hhqqi4x", kind, os.SEEK_SET, *_SHARED_BYTES, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, lock)


def _remove_if_empty(journal: Path) -> None:
    with suppress(OSError):
        if journal.stat().st_size == 0:
            journal.unlink()
