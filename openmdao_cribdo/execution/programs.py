"""The files that a program is taken to use, since what it opens cannot be seen.

They are those that its command names, and those that these name in turn, as a script or an input
deck does.
"""

import functools
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

OF_THE_SYSTEM = ("/dev/", "/proc/", "/sys/")
_WORD = re.compile(r"[\w./\\:+~-]+")
_SCANNED = 2**16  # Bytes of a file. Beyond them a deck has its mesh, and scanning would cost time.


def files_used(command: Iterable[Any], folder: str) -> set[str]:
    """Return real paths. ``command`` has the arguments of the call that starts it in ``folder``."""
    flat = [part for v in command for part in (v if isinstance(v, list | tuple) else [v])]
    texts = [os.fsdecode(part) for part in flat if isinstance(part, str | bytes | os.PathLike)]
    words, found = {*texts, *_WORD.findall(" ".join(texts))}, set[str]()
    for _ in range(3):  # A command, its script, and that script's deck.
        new = _files_named(words, folder) - found
        found |= new
        words = {word for file in new for word in _words_in(file)}
    return found


def _words_in(file: str) -> set[str]:
    try:
        with open(file, "rb") as stream:
            start = stream.read(_SCANNED)
    except OSError:
        return set()
    words = set() if b"\0" in start else set(_WORD.findall(start.decode(errors="replace")))
    if file.endswith(".py"):  # It may import any of them from beside itself.
        words |= {os.path.join(os.path.dirname(file), f"{word}.py") for word in words}
    return words


def _files_named(words: set[str], folder: str) -> set[str]:
    here, programs = set(os.listdir(folder)), _programs(os.environ.get("PATH", ""))
    paths = [os.path.join(folder, w) for w in words if w in here or "/" in w or os.sep in w]
    paths += [programs[word] for word in words & programs.keys()]
    found = {os.path.realpath(path) for path in paths if os.path.isfile(path)}
    return {path for path in found if not path.startswith(OF_THE_SYSTEM)}


@functools.lru_cache(maxsize=1)
def _programs(search_path: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for folder in reversed(search_path.split(os.pathsep)):
        with suppress(OSError):
            found |= {n.removesuffix(".exe"): os.path.join(folder, n) for n in os.listdir(folder)}
    return found
