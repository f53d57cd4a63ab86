"""A model on its way to another process, where it is made to be what it is in the user's.

What a script defines travels by value. Modules are imported there afresh, so each attribute of
theirs that the model can reach is compared, and takes the user's value if it differs.
"""

from __future__ import annotations

import functools
import importlib
import os
import pickle
import socket
import sys
import threading
import uuid
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from openmdao_cribdo.execution.survey import INSTALLED, Place, Survey
from openmdao_cribdo.execution.watch import Watch

_ABSENT = object()
_CODE = ("__code__", "__defaults__", "__kwdefaults__")
_makers: weakref.WeakValueDictionary[str, Callable[[], Any]] = weakref.WeakValueDictionary()
# In a worker's process: the shipment that its modules agree with, and how to take that back.
_lock, _aligned, _undo = threading.RLock(), [""], ExitStack()
_importing = functools.cache(Watch)  # Sees what modules make as they are imported.


def this_process() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


class Shipment:
    """A value of more than ``largest`` bytes is compared but not sent."""

    def __init__(self, make: Callable[[], Any], survey: Survey, largest: float) -> None:
        try:
            self._make = cloudpickle.dumps(make)
        except Exception as error:
            raise TypeError(
                f"model cannot be sent to a worker ({error}). It must not hold an open file, a "
                "lock or a Problem: create these inside the function that builds the model."
            ) from error
        self._key, self._origin = uuid.uuid4().hex, this_process()
        _makers[self._key] = make
        self._values = {
            place: _Value.of(value, digests, largest)
            for place, (value, digests) in survey.values.items()
            if place.module != "__main__"
        }
        modules = {place.module for place in self._values}
        self._imports = sorted(modules & survey.imports)
        self._packages = {m.partition(".")[0] for m in modules if survey.is_followed(m)}

    @property
    def is_at_home(self) -> bool:
        return self._origin == this_process()

    def unpack(self) -> Any:
        """Return a new runner."""
        if self.is_at_home:  # Unpickling would give the script's own classes frozen globals.
            return _makers[self._key]()
        with _lock, _importing():
            make = pickle.loads(self._make)
            self.align()
        return make()

    def align(self) -> None:
        """Make this process's modules agree with the user's. It may serve other models between."""
        with _lock:
            if _aligned[0] == self._key or self.is_at_home:
                return
            _aligned[0] = ""
            _undo.close()
            importlib.invalidate_caches()
            for module in self._imports:
                with suppress(ImportError):  # If a run needs it, that run will say so.
                    importlib.import_module(module)
            survey, left = Survey(self._packages), dict.fromkeys(self._values)
            while loaded := [place for place in left if place.module in sys.modules]:
                for place in loaded:
                    del left[place]
                    try:
                        _take(place, self._values[place], survey)
                    except Exception as error:
                        raise ValueError(
                            f"A worker would run another model: its {place} differs from yours, "
                            f"and cannot be replaced ({error}). Set it inside the function that "
                            "builds the model; or, if you have edited its file, restart Python."
                        ) from error
            for cache in survey.caches:
                cache.cache_clear()
            _aligned[0] = self._key


class _Value(NamedTuple):
    digests: dict[str, str]
    data: bytes | str  # Its pickle, or why it has none.
    is_handle: bool

    @classmethod
    def of(cls, value: Any, digests: dict[str, str], largest: float) -> _Value:
        # An imported function is pickled by name, and its file may have been edited since.
        is_own = type(value) is FunctionType and not value.__code__.co_filename.startswith(
            INSTALLED
        )
        try:
            data = cloudpickle.dumps(
                (value, {name: getattr(value, name) for name in _CODE * is_own})
            )
        except Exception as error:
            return cls(digests, str(error), True)
        kept = data if len(data) <= largest else f"it has over {largest:,.0f} bytes"
        return cls(digests, kept, isinstance(value, ModuleType))


def _take(place: Place, users: _Value, survey: Survey) -> None:
    """Each process keeps its temporary folders, and opens for itself what is None until then."""
    holder = place.holder()
    own = vars(holder).get(place.name, _ABSENT)
    if own is not _ABSENT and survey.read(own, str(place)) == users.digests:
        return
    if (own is None and users.is_handle) or _importing().has_made(own):
        return
    if isinstance(users.data, str):
        raise ValueError(users.data)
    value, code = pickle.loads(users.data)
    if value is None and _Value.of(own, {}, 0).is_handle:
        return
    for name, part in code.items():
        _set(value, name, part, getattr(value, name))
    _set(holder, place.name, value, own)
    is_code = isinstance(value, FunctionType | type | property) or hasattr(value, "__wrapped__")
    if is_code and survey.read(value, str(place)) != users.digests:
        raise ValueError("it imports as other code")


def _set(holder: Any, name: str, value: Any, before: Any) -> None:
    setattr(holder, name, value)
    if before is _ABSENT:
        _undo.callback(delattr, holder, name)
    else:
        _undo.callback(setattr, holder, name, before)
