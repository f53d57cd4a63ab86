"""A worker's own copy of the user's working folder, in which relative paths lead where they did.

Files are copied, because a link to the output of an earlier run would have every worker write to
one file. Large files are linked until they are written. The folders above are made of
links, for ``..``.
"""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Container, Iterator
from pathlib import Path

PREFIX = "cribdo-worker-"
_LARGEST_COPY, _MOST_COPIED, _MOST_ENTRIES = 2**24, 2**28, 20_000
_NO_DATA = (".git", ".hg", ".tox", ".cache", "__pycache__", "node_modules")
_ENVIRONMENTS = ("pyvenv.cfg", "conda-meta")

Stamp = tuple[int, int]  # The size of a file, and when it was written.


class Mirror:
    def __init__(self, source: Path, root: Path, unmirrored: frozenset[str]) -> None:
        self._source, self._root, self._unmirrored = source.resolve(), root, unmirrored
        self._own = root.joinpath(*self._source.parts[1:])
        self._files: dict[Path, Stamp] = {}
        self._linked: set[Path] = set()
        self._written: set[Path] = set()
        self._handed: set[str] = set()

    def refresh(self, logs: Container[str] = ()) -> Path:
        """Take over what has changed in the user's folder, and return the worker's."""
        if not self._root.exists():
            self._root.mkdir(mode=0o700)
            self._own.mkdir(parents=True, exist_ok=True)
            self._link_surroundings()
        files = dict(self._walk(Path(), (self._source,), iter(range(_MOST_ENTRIES))))
        for name in self._files.keys() - files.keys():
            (self._own / name).unlink(missing_ok=True)
            self._linked.discard(name)
        total = 0
        for name, stamp in sorted(files.items(), key=lambda item: item[1]):
            total += stamp[0]
            if self._files.get(name) != stamp and str(self._own / name) not in logs:
                is_large = stamp[0] > _LARGEST_COPY or total > _MOST_COPIED
                self._take(name, link=is_large and name not in self._written)
        self._files = files
        return self._own

    def copy_changed_links(self) -> bool:
        """Copy from now on the linked files that have been written, and say if there were any.

        The run that has just ended may then have read another worker's numbers.
        """
        changed = {
            name
            for name in self._linked
            if (self._own / name).is_symlink() and _stamp(self._source / name) != self._files[name]
        }
        self._written |= changed
        for name in changed:
            self._take(name, link=False)
        return bool(changed)

    def hand_back(self, logs: dict[str, int]) -> None:
        """Give the user's folder the files that it lacks, and what has been added to ``logs``."""
        for folder, _, names in os.walk(self._own):
            for own in (os.path.join(folder, name) for name in names):
                if own in self._handed and own not in logs:
                    continue
                self._handed.add(own)
                name = Path(own).relative_to(self._own)
                if os.path.islink(own) or (name in self._files and own not in logs):
                    continue
                with contextlib.suppress(OSError):
                    (users := self._source / name).parent.mkdir(parents=True, exist_ok=True)
                    if own in logs:
                        with open(own, "rb") as added, open(users, "ab") as log:
                            added.seek(logs[own])
                            logs[own] += log.write(added.read())
                    elif not users.exists():  # In one step, as another worker may be copying it.
                        os.replace(shutil.copy2(own, users.with_name(self._root.name)), users)

    def _take(self, name: Path, link: bool) -> None:
        source, own = self._source / name, self._own / name
        own.unlink(missing_ok=True)
        self._linked.discard(name)
        if link and _link(own, source):
            self._linked.add(name)
        else:
            with contextlib.suppress(FileNotFoundError, PermissionError):
                shutil.copy2(source, own)

    def _walk(
        self, folder: Path, above: tuple[Path, ...], allowance: Iterator[int]
    ) -> Iterator[tuple[Path, Stamp]]:
        """Make the folders, and yield the files."""
        for source in _entries(self._source / folder):
            if next(allowance, None) is None:
                raise RuntimeError(
                    f"The model writes files or runs a program, so each worker needs a copy of "
                    f"the working folder, but {self._source} holds more than {_MOST_ENTRIES:,} "
                    "files. Run the script in a folder that holds only what the model needs."
                )
            name = folder / source.name
            if os.path.isfile(source) and str(source) not in self._unmirrored:
                if (stamp := _stamp(source)) is not None:
                    yield name, stamp
            elif os.path.isdir(source):
                real = source.resolve()
                is_above = any(visited.is_relative_to(real) for visited in above)
                if is_above and real.is_relative_to(self._source):
                    _link(self._own / name, self._own / real.relative_to(self._source))
                elif is_above or _holds_no_data(source):
                    _link(self._own / name, source)
                else:
                    (self._own / name).mkdir(exist_ok=True)
                    yield from self._walk(name, (*above, real), allowance)

    def _link_surroundings(self) -> None:
        for source, own in zip(self._source.parents, self._own.parents, strict=False):
            for entry in _entries(source):
                _link(own / entry.name, entry)


def _entries(folder: Path) -> list[Path]:
    try:
        return [entry for entry in folder.iterdir() if not entry.name.startswith(PREFIX)]
    except OSError:
        return []


def _holds_no_data(folder: Path) -> bool:
    return folder.name in _NO_DATA or any(os.path.exists(folder / mark) for mark in _ENVIRONMENTS)


def _link(own: Path, source: Path) -> bool:
    try:
        own.symlink_to(source)
    except OSError:  # It is there already, or Windows does not allow links.
        return False
    return True


def _stamp(file: Path) -> Stamp | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
