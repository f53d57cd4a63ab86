"""Checks on a path before it is read, and writing that leaves no half-written file."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from openmdao_cribdo.errors import suggestion

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike) -> Path:
    """Return the path of a file that exists and has content."""
    file = Path(path).expanduser()
    if not file.exists():
        near = [p.name for p in file.parent.glob("*") if p.is_file()]
        hint = suggestion(file.name, near) if near else ""
        hint = hint if hint.startswith("Did you") else "Check the path and the working folder."
        raise FileNotFoundError(f"{file}: there is no such file. {hint}")
    if not file.is_file():
        raise ValueError(f"{file}: this is a folder or a device. Give the path of a file.")
    if file.stat().st_size == 0:
        raise ValueError(f"{file}: the file is empty. Check the program that wrote it.")
    return file


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of a ValueError, and keep it to one line."""
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{os.fspath(path)}: {error}".splitlines())) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces ``path`` in one step, or not at all."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise ValueError("this is a folder or a device. Give the path of a file.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"{path}: there is no permission to write here.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
