"""All that a model's code can reach in this process, as digests that are the same in any other.

From the function that builds the model it follows closures, globals, classes and the attributes of
modules. It reads compiled code, so comments, docstrings and line numbers do not count. Installed
packages go by their versions, unless the model's systems come from them.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.util import resolve_name
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import openmdao
import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.core.system import System

from openmdao_cribdo.execution.bytecode import compiled

_FOLDERS = {sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")}
_FOLDERS |= {*site.getsitepackages(), site.getusersitepackages()}
_FOLDERS |= {*openmdao.__path__, os.path.dirname(os.path.dirname(__file__))}
INSTALLED = tuple({os.path.join(way(f), "") for f in _FOLDERS for way in (str, os.path.realpath)})

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_DATA = (int, float, complex, str, np.ndarray, np.generic, dict, list, tuple)
# Each process has its own, and every SciPy distribution holds it.
_GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]
# Objects of these packages stand for something in one process, and hold its numbers.
_OF_HANDLES = {"threading", "queue", "concurrent", "multiprocessing", "subprocess", "socket"}
_OF_HANDLES |= {"logging", "tempfile", "asyncio", "mpi4py", "distributed"}
_BY_COMPUTED_NAME = frozenset({"getattr", "vars", "__dict__", "globals", "eval", "exec"})
# The entries of a small dict or object have addresses of their own, so that a counter in it does
# not make scratch of the settings beside it.
_MOST_ENTRIES, _DEEPEST = 64, 4
_LIBRARY = "the installed "


def changes(before: Mapping[str, str], after: Mapping[str, str]) -> set[str]:
    """Return the addresses that differ. What is loaded of a library comes and goes."""
    differing = {address for address, _ in before.items() ^ after.items()}
    return {a for a in differing if not a.startswith(_LIBRARY) or (a in before and a in after)}


def space_of(module: str) -> dict[str, Any]:
    """Return the attributes of a loaded module. To ask a lazy one for any would load more."""
    return getattr(sys.modules.get(module), "__dict__", {})


def module_files() -> dict[str, str]:
    files = {name: space_of(name).get("__file__") for name in list(sys.modules)}
    return {name: file for name, file in files.items() if isinstance(file, str)}


class Place(NamedTuple):
    """An attribute of a module, or of the class ``owner`` in it."""

    module: str
    owner: str
    name: str

    def __str__(self) -> str:
        return ".".join(filter(None, self))

    def holder(self) -> Any:
        return functools.reduce(
            getattr, filter(None, self.owner.split(".")), sys.modules[self.module]
        )


class Survey:
    """``packages`` are followed although they are installed."""

    def __init__(self, packages: Iterable[str] = ()) -> None:
        self.packages = set(packages)
        self.digests: dict[str, str] = {}  # By address, such as "settings.steel['E']".
        self.values: dict[Place, tuple[Any, dict[str, str]]] = {}  # What an import would make anew.
        self.imports: set[str] = set()  # Modules that are used by name, loaded or not.
        self.modules: set[str] = set()  # Those whose code it has read.
        self.words: set[str] = set()  # Every name and every text.
        self.caches: list[Any] = []
        self._todo: list[tuple[Place, Any, bool]] = []
        self._seen: set[tuple[int, str]] = set()
        self._spaces: dict[str, dict[str, Any]] = {}  # Whose attributes count once they are named.
        self._flags: set[tuple[str, str]] = set()

    def follow(self, roots: Mapping[str, Any]) -> Survey:
        self._todo += [(Place("", "", name), value, False) for name, value in roots.items()]
        while self._todo:
            while self._todo:
                place, value, is_importable = self._todo.pop()
                digests = self.read(value, str(place))
                mark = "" if not place.module or self.is_followed(place.module) else _LIBRARY
                for address, digest in digests.items():  # Local classes may share a name.
                    self.digests[mark + address] = self.digests.get(mark + address, "") + digest
                if is_importable:
                    self.values[place] = value, digests
            self._take_named()
        for module, name in self._flags:
            # A flag that a function tests and sets tells what this process has done, and no other.
            if isinstance(self.values.get(Place(module, "", name), [None])[0], bool):
                del self.values[Place(module, "", name)]
        return self

    def is_followed(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package in self.packages or package == "__main__":
            return True
        for name in (module or "", package):
            if isinstance(file := space_of(name).get("__file__"), str):
                return not file.startswith(INSTALLED)
        return package not in sys.stdlib_module_names

    def read(self, value: Any, address: str) -> dict[str, str]:
        """Return the digests of one value, and note where it leads."""
        hashes: dict[str, Any] = {}
        met: dict[int, tuple[int, Any]] = {}
        stack = [(address, 0, value)]
        while stack:
            address, depth, value = stack.pop()
            if address not in hashes:
                hashes[address] = hashlib.sha256()
            if id(value) in met:
                hashes[address].update(b"as %d" % met[id(value)][0])
                continue
            label, parts = self._opened(value)
            hashes[address].update(
                label.encode(errors="replace") if isinstance(label, str) else label
            )
            if parts and not isinstance(value, tuple):
                met[id(value)] = len(met), value
            if isinstance(parts, dict) and len(parts) <= _MOST_ENTRIES and depth < _DEEPEST:
                stack += [(f"{address}[{key!r}]", depth + 1, part) for key, part in parts.items()]
            else:
                held = parts.values() if isinstance(parts, dict) else parts
                stack += [(address, depth, part) for part in held]
        return {address: hashed.hexdigest()[:16] for address, hashed in hashes.items()}

    def _opened(self, value: Any) -> tuple[Any, list | dict]:
        """Return what a value is in itself, and the values that it holds."""
        kind = type(value)
        if kind in _ATOMS or kind is np.float64:
            self.words.update([value] if kind is str else ())
            return f"{value!r};", []
        if kind is np.ndarray and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return data, [f"{value.dtype}{value.shape}"]
        if kind in (list, tuple, set, frozenset):
            parts = list(value) if kind in (list, tuple) else sorted(value, key=repr)
            if set(map(type, parts)) <= {int, float}:
                return f"{kind.__name__}{parts}", []
            return f"{kind.__name__}{len(parts)}", parts
        if value is os.environ or value is sys.modules or value is _GLOBAL_GENERATOR:
            return "?", []
        if kind is dict:
            items = list(value.items())
            if all(type(key) is str for key, _ in items):
                return repr([key for key, _ in items]), dict(items)
            return "dict", [*items]
        if issubclass(kind, ModuleType):
            self._take_module(value.__name__, vars(value))
            return value.__name__, []
        if issubclass(kind, type):
            bases = value.__bases__ if self.is_followed(value.__module__) else ()
            return self._class(value), list(bases)
        if kind is FunctionType:
            return self._function(value)
        if kind is property:
            return "property", [value.fget, value.fset]
        if kind is functools.cached_property:
            return "property", [value.func]
        return "object", self._contents(value)

    def _contents(self, value: Any) -> list:
        """Return what pickle would keep of an object, or else all that can be told."""
        kind = type(value)
        if issubclass(kind, om.Problem | System | Driver):  # Full of the results of its last run.
            return [kind]
        own = {}
        try:
            own = dict(getattr(value, "__dict__", {}))
            if issubclass(kind, staticmethod | classmethod):
                return [value.__func__]
            if "__wrapped__" in own and not self.is_followed(kind.__module__):
                self.caches += [value] * hasattr(kind, "cache_clear")
                return [own["__wrapped__"]]
            if kind is MappingProxyType:
                return [dict(value)]
            if issubclass(kind, ctypes.CDLL) or kind.__module__.partition(".")[0] in _OF_HANDLES:
                raise TypeError
            reduced = value.__reduce_ex__(2)
            if isinstance(reduced, str):
                return [reduced]
            self.words.update([os.fspath(value)] if isinstance(value, os.PathLike) else ())
            return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]
        except Exception:
            self.words.update(part for part in own.values() if type(part) is str)
            return [kind, own] if self.is_followed(kind.__module__) else []

    def _class(self, kind: type) -> str:
        if not self.is_followed(kind.__module__):
            self._take_version(kind.__module__)
        elif (id(kind), "") not in self._seen:
            self._seen.add((id(kind), ""))
            try:
                is_importable = Place(kind.__module__, kind.__qualname__, "").holder() is kind
            except (KeyError, AttributeError):
                is_importable = False
            for name, value in list(vars(kind).items()):
                if not name.startswith("__") or isinstance(value, FunctionType):
                    self._todo.append(
                        (Place(kind.__module__, kind.__qualname__, name), value, is_importable)
                    )
        return f"{kind.__module__}.{kind.__qualname__}"

    def _function(self, function: FunctionType) -> tuple[str, dict]:
        space, code = function.__globals__, compiled(function.__code__)
        module = space.get("__name__") or function.__module__
        parts: dict[str, Any] = {"<defaults>": [function.__defaults__, function.__kwdefaults__]}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # It is not yet bound.
                parts[name] = cell.cell_contents
        if not self.is_followed(module):
            self._take_version(module)
            return f"{module}.{function.__qualname__}", parts
        self.words |= code.words
        self.modules.add(module)
        self._flags |= {(module, name) for name in code.loaded & code.stored}
        home = {function.__name__} if space.get(function.__name__) is function else set()
        for name in sorted(code.loaded | home):
            self._take(module, space, name)
        if code.loaded & {"globals", "eval", "exec"}:
            self._take_module(module, space)
        for name in code.imports:
            with suppress(ImportError):
                self.imports.add(resolve_name(name, space.get("__package__")))
        return code.digest, parts | vars(function)

    def _take(self, module: str, space: dict[str, Any], name: str) -> None:
        if name in space and (id(space), name) not in self._seen:
            self._seen.add((id(space), name))
            is_importable = space_of(module) is space
            self._todo.append(
                (Place(module, "", name), space[name], is_importable and not name.startswith("__"))
            )

    def _take_module(self, module: str, space: dict[str, Any]) -> None:
        if module.partition(".")[0] not in sys.stdlib_module_names or self.is_followed(module):
            self._spaces[module] = space
            self.imports.add(module)
            if not self.is_followed(module):
                self._take_version(module)

    def _take_named(self) -> None:
        """Take the modules, and the attributes of modules, that any code so far has named."""
        named = {name for name in self.words & sys.modules.keys() if self.is_followed(name)}
        for module in sorted((self.imports | named - {"__main__"}) & sys.modules.keys()):
            self._take_module(module, space_of(module))
        for module, space in list(self._spaces.items()):
            is_followed = self.is_followed(module)
            is_whole = is_followed and self.words & _BY_COMPUTED_NAME
            for name in sorted(space if is_whole else self.words & space.keys()):
                value = space[name]
                is_users = isinstance(value, FunctionType) and self.is_followed(value.__module__)
                is_kept = is_followed or is_users or isinstance(value, (*_DATA, ModuleType))
                if is_kept and not name.startswith("__"):
                    self._take(module, space, name)

    def _take_version(self, module: str | None) -> None:
        package = (module or "").partition(".")[0]
        version = space_of(package).get("__version__")
        if isinstance(version, str) and package != __name__.partition(".")[0]:
            self.digests[f"{_LIBRARY}version of {package}"] = version
