"""The files and programs that a model uses, as far as Python's audit events show them."""

from __future__ import annotations

import functools
import os
import sys
import threading
import time
import traceback
import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import source_from_cache

from openmdao_cribdo.execution.programs import OF_THE_SYSTEM, files_used
from openmdao_cribdo.execution.survey import INSTALLED, module_files

# For each event, the places of its arguments: the path, and the descriptor that it is relative to.
_WRITES = {"os.remove": (0, 1), "os.rename": (1, 3), "os.link": (1, 3), "os.symlink": (1, 2)}
_LAUNCHES = {
    "subprocess.Popen": 2,
    "os.system": 1,
    "os.posix_spawn": 2,
    "os.spawn": 3,
    "os.fork": 0,
}
_LOADS, _TEMPORARY = ("sqlite3.connect", "ctypes.dlopen"), ("tempfile.mkdtemp", "tempfile.mkstemp")
_EVENTS = frozenset({"open", *_WRITES, *_LAUNCHES, *_LOADS, *_TEMPORARY})

_active: list[Watch] = []
_thread = threading.local()  # Has ``watches`` once it has run a model itself.


class NeedsFolder(BaseException):
    """The run was given up, to be begun again in a folder of its own. A model must not catch it."""


class SharedPath(ValueError):
    @classmethod
    def at(cls, path: str) -> SharedPath:
        return cls(
            f"every worker would write {path}, and could read another sample's result. Each has "
            "a copy of the working folder: name the model's files by relative paths inside it, "
            "or make them with tempfile."
        )


@dataclass
class FileUse:
    """Real paths. Those in a worker's own folder are given as the user's folder has them."""

    inputs: set[str] = field(default_factory=set)
    outputs: set[str] = field(default_factory=set)
    shared: set[str] = field(default_factory=set)  # Outputs that are in no folder of its own.

    def add(self, other: FileUse) -> None:
        for name, paths in vars(other).items():
            getattr(self, name).update(paths)


class Watch:
    """Watches the runs of one worker.

    While it shares ``folder`` with others, it raises `NeedsFolder` before the model writes there
    or starts a program. Appending to a log is allowed. ``root`` holds its own copy of that folder.
    """

    def __init__(self, folder: str | None = None, root: str | None = None) -> None:
        self._folder, self._root = folder and os.path.realpath(folder), root
        self._others = set(threading.enumerate())  # Any later thread may be the model's.
        self._private: set[str] = set()  # Made by tempfile.
        self._written: set[str] = set()
        self.logs: dict[str, int] = {}  # Files that it only appends to, and their sizes before.
        self._read: set[str] = set()
        self._named: dict[str, int] = {}  # With their sizes as the program started.
        self._use = FileUse()
        _listen()

    def __enter__(self) -> None:
        self._since, self._has_to_move = _clock(), False
        self._outer, _thread.watches = getattr(_thread, "watches", []), [self]
        _active.append(self)

    def __exit__(self, error: type | None, *_: object) -> None:
        _active.remove(self)
        _thread.watches = self._outer
        if self._has_to_move and not error:  # The model has caught it, or had it in another thread.
            raise NeedsFolder
        if self._read or self._named or self._private:
            try:
                if not error:
                    self._sort()
            finally:
                self._read, self._named = set(), {}

    def take(self) -> FileUse:
        """Return what has been seen since the last time."""
        use, self._use = self._use, FileUse()
        return use

    def has_made(self, value: object) -> bool:
        """Whether this is a path that tempfile has made, or one inside it."""
        is_path = isinstance(value, str | os.PathLike) and os.path.isabs(value)
        return is_path and _is_in(os.path.realpath(value), *self._private)  # type: ignore

    def is_for(self, thread: threading.Thread) -> bool:
        return thread not in self._others

    def note(self, event: str, arguments: tuple) -> None:
        if event == "open":
            if not isinstance(arguments[0], int):
                self._open(os.fsdecode(arguments[0]), arguments[2])
        elif event in _WRITES:
            name, descriptor = (arguments[place] for place in _WRITES[event])
            if descriptor in (None, -1):
                self.write(os.fsdecode(name))
        elif event in _TEMPORARY:
            self._private.add(os.path.realpath(os.fsdecode(arguments[0])))
        elif event in _LOADS:
            if arguments[0] and os.path.isfile(arguments[0]):
                self._named.setdefault(os.path.realpath(os.fsdecode(arguments[0])), -1)
        else:
            folder = arguments[2] if event == "subprocess.Popen" else None
            self._launch(arguments[: _LAUNCHES[event]], os.fsdecode(folder or "."))

    def write(self, name: str) -> None:
        path = os.path.realpath(name)
        if self._is_ignored(path) or "__pycache__" in path:
            return
        self._claim(name, path)
        self.logs.pop(path, None)
        self._written.add(path)

    def _claim(self, name: str, path: str) -> None:
        if not os.path.isabs(name) or (self._folder and _is_in(path, self._folder)):
            self._move()
        self._output(path, is_shared=True)

    def _open(self, name: str, flags: int) -> None:
        if flags & os.O_WRONLY and flags & os.O_APPEND:
            if (path := os.path.realpath(name)) not in self._written and not self._is_ignored(path):
                self.logs.setdefault(path, max(_size(path), 0))
                self._output(path, is_shared=False)
        elif flags & (os.O_WRONLY | os.O_RDWR):
            self.write(name)
        elif name.endswith(".pyc") and "__pycache__" in name:  # An import.
            with suppress(ValueError):
                self._read.add(os.path.realpath(source_from_cache(name)))
        elif not (name.endswith(".py") and name in module_files().values()):  # For a traceback.
            self._read.add(path := os.path.realpath(name))
            if path in self.logs:  # It is no mere log.
                self._claim(name, path)

    def _launch(self, command: tuple, folder: str) -> None:
        folder = os.path.realpath(folder)
        if not self._is_ignored(folder):
            self._move()
            if self._root and not _is_in(folder, self._root):
                self._use.shared.add(folder)
        self._named |= {file: _size(file) for file in files_used(command, folder)}

    def _move(self) -> None:
        if self._folder and not self._root:
            self._has_to_move = True
            raise NeedsFolder

    def _sort(self) -> None:
        """Tell the files that were there to be read from those that the runs have made."""
        for path in self._read | self._named.keys():
            is_program = path in self._named and not _is_in(path, *self._private)
            if (self._is_ignored(path) and not is_program) or not os.path.isfile(path):
                continue
            if _was_written(path, self._since):
                is_log = path not in self._read and _size(path) > self._named[path]
                if not is_log and path not in self.logs:
                    if self._folder and _is_in(path, self._folder):  # Compiled code has written it.
                        self._move()
                    self._use.shared.update(() if self._is_own(path) else [path])
                if self._named:  # Else someone has edited it meanwhile.
                    self._output(path, is_shared=False)
            elif path not in self._written:
                self._use.inputs.add(self._users(path))
            # It has written one copy of a file, and read the other.
            twin = self._users(path) if self._is_own(path) else self._own(path)
            if twin != path and twin in self._written and path not in self._written:
                raise SharedPath.at(self._users(path))
        self._private = set(filter(os.path.exists, self._private))

    def _output(self, path: str, is_shared: bool) -> None:
        self._use.outputs.add(self._users(path))
        if is_shared and not self._is_own(path):
            self._use.shared.add(path)

    def _is_ignored(self, path: str) -> bool:
        return path.startswith((*INSTALLED, *OF_THE_SYSTEM)) or _is_in(path, *self._private)

    def _is_own(self, path: str) -> bool:
        return self._root is not None and _is_in(path, self._root)

    def _own(self, path: str) -> str:
        return self._root + os.path.splitdrive(path)[1] if self._root else path

    def _users(self, path: str) -> str:
        if self._root and self._folder and self._is_own(path):
            return os.path.splitdrive(self._folder)[0] + path[len(self._root) :]
        return path


@functools.cache
def _listen() -> None:
    def hook(event: str, arguments: tuple) -> None:
        if event not in _EVENTS or not _active or getattr(_thread, "is_noting", False):
            return
        if event == "os.remove" and _is_collecting():
            return
        watches = getattr(_thread, "watches", None)
        if watches is None:
            watches = [watch for watch in list(_active) if watch.is_for(threading.current_thread())]
        _thread.is_noting = True  # What a watch itself opens is not the model's.
        try:
            for watch in watches:
                with suppress(OSError, ValueError, TypeError):  # The call itself will tell.
                    watch.note(event, arguments)
        finally:
            _thread.is_noting = False

    sys.addaudithook(hook)


def _is_collecting() -> bool:
    """Whether a finalizer is running, as that of an earlier study's store may in any thread."""
    frames = traceback.walk_stack(None)
    return any(frame.f_code is weakref.finalize.__call__.__code__ for frame, _ in frames)


def _clock() -> int:
    """Return the time as files are stamped with it, which lags by up to a tick of the kernel."""
    return time.clock_gettime_ns(5) if sys.platform == "linux" else time.time_ns() - 16_000_000


def _was_written(path: str, since: int) -> bool:
    try:
        written = os.stat(path).st_mtime_ns
    except OSError:
        return True
    if written % 10**9 == 0:  # Its file system keeps whole seconds.
        since -= since % 10**9
    return since <= written <= time.time_ns() + 60 * 10**9


def _size(path: str) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else -1


def _is_in(path: str, *folders: str) -> bool:
    return any((path + os.sep).startswith(os.path.join(folder, "")) for folder in folders)
