"""What a store's runs depend on: the model's code and values, and its files and programs."""

from __future__ import annotations

import ast
import hashlib
import importlib
import os
import re
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any

from openmdao_cribdo.execution.model import Model
from openmdao_cribdo.execution.programs import OF_THE_SYSTEM
from openmdao_cribdo.execution.survey import INSTALLED, changes, module_files
from openmdao_cribdo.execution.watch import FileUse

Record = dict[str, Any]
_MISSING = "missing"
_FILE = re.compile(r"[\w./\\:-]*\w\.[A-Za-z]\w*")  # Such a text may name one that is yet to come.
_COARSEST_CLOCK = 2 * 10**9  # A file that is younger can change again and keep its time.


class Edition:
    """The model between two edits. It learns of files as runs use them."""

    def __init__(self, model: Model, ignored: Iterable[str]) -> None:
        self._model, self._ignored, self._folder = model, set(ignored), os.getcwd()
        self._inputs: dict[str, str] = {}  # With their digests.
        self._outputs: dict[str, None] = {}
        # Outputs that passed for inputs at first. As one may have been edited by hand while the
        # model ran, the record does not vouch for them.
        self._doubtful: set[str] = set()
        self._only_named: set[str] = set()  # Inputs that no run has been seen to open.
        self._digests: dict[tuple, str] = {}

    def begin(self, records: dict[int, Record]) -> tuple[int | None, str | None]:
        """Start from the model as it now is. Return the record that fits, or else what differs."""
        self._look_at_files()
        first = None
        for number, record in reversed(records.items()):
            if (difference := self._difference(record)) is None:
                return number, None
            first = first or difference
        return None, first

    def _look_at_files(self) -> None:
        """Take the files as they are now, with those that the code names: C may open them."""
        survey = self._model.survey
        own = {name: f for name, f in module_files().items() if not f.startswith(INSTALLED)}
        names = {*survey.words, *self._model.declared_inputs}
        folders = {os.path.dirname(own[m]) for m in survey.modules & own.keys()} | {self._folder}
        paths = (os.path.join(folder, name) for folder in folders for name in names)
        found = set(map(os.path.realpath, filter(os.path.isfile, paths)))
        found |= {
            os.path.realpath(os.path.join(self._folder, n)) for n in names if _FILE.fullmatch(n)
        }
        found = {p for p in found if not p.startswith(INSTALLED + OF_THE_SYSTEM)}
        for file in map(os.path.realpath, own.values()):  # The survey has read Python's own.
            (found.add if file.endswith(tuple(EXTENSION_SUFFIXES)) else found.discard)(file)
        known = {name: self._digest(name) for name in self._inputs.keys() - self._only_named}
        self._inputs = dict(known)
        self.take(FileUse(inputs=found))
        self._only_named = self._inputs.keys() - known.keys()

    def take(self, use: FileUse) -> bool:
        """Learn from some runs. Return whether the record has changed."""
        if not use.inputs and not use.outputs:
            return False
        dropped = self._drop(map(self._name, use.outputs))
        used = set(map(self._name, use.inputs - self._ignored))
        self._only_named -= used
        new = [name for name in used if name not in self._inputs and name not in self._outputs]
        self._inputs |= {name: self._digest(name) for name in new}
        return bool(new) or dropped

    def note_runs(self) -> None:
        """Find the files that runs have written unseen: in compiled code, or before a crash."""
        self._drop([name for name in self._only_named if self._digest(name) != self._inputs[name]])

    def _drop(self, outputs: Iterable[str]) -> bool:
        count = len(self._inputs)
        for name in outputs:
            self._outputs[name] = None
            self._only_named.discard(name)
            if self._inputs.pop(name, _MISSING) != _MISSING:
                self._doubtful.add(name)
        return len(self._inputs) < count

    def has_changed_file(self) -> bool:
        return any(self._digest(name) != digest for name, digest in self._inputs.items())

    def record(self) -> Record:
        return {
            "version": 1,
            "state": self._model.state,
            "scratch": sorted(self._model.scratch),
            "inputs": self._inputs,
            # A model may write a new file in each run. Those with fixed names come first.
            "outputs": [name for name in self._outputs if name not in self._doubtful][:256],
        }

    def _difference(self, record: Record) -> str | None:
        # What the model imports only as it runs has to be there to be compared.
        for module in sorted(self._model.survey.imports - sys.modules.keys()):
            if any(address.startswith(f"{module}.") for address in record["state"]):
                with suppress(ImportError):
                    importlib.import_module(module)
                self._model.note_runs()
        scratch = {*record["scratch"], *self._model.scratch}
        changed = changes(record["state"], self._model.state)
        files = {name for name, digest in record["inputs"].items() if self._digest(name) != digest}
        return min(changed - scratch, default=None) or min(files - {*self._outputs}, default=None)

    def adopt(self, record: Record) -> str | None:
        """Go on with the record that fits, unless runs have now read a file that it lacks."""
        unknown = self._inputs.keys() - {*record["inputs"], *record["outputs"]}
        if not unknown:
            self.learn(record)
        return min(unknown, default=None)

    def learn(self, record: Record) -> None:
        self._model.scratch.update(record["scratch"])
        self._outputs = dict.fromkeys(record["outputs"]) | self._outputs
        self._only_named -= self._outputs.keys()
        inputs = record["inputs"] | self._inputs
        self._inputs = {name: inputs[name] for name in inputs.keys() - self._outputs}

    def _name(self, path: str) -> str:
        """A file in the working folder goes by its relative path, so that the folder may move."""
        return path.removeprefix(os.path.join(self._folder, ""))

    def _digest(self, name: str) -> str:
        path = os.path.join(self._folder, name)
        try:
            status = os.stat(path)
            stamp = (name, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            digest = self._digests.get(stamp) or _content(path)
        except (OSError, ValueError):
            return _MISSING
        if time.time_ns() - status.st_ctime_ns > _COARSEST_CLOCK:
            self._digests[stamp] = digest
        return digest


def _content(path: str) -> str:
    if not os.path.isfile(path):
        return _MISSING
    with open(path, "rb") as stream:
        if path.endswith(".py"):  # Its comments do not count.
            with suppress(SyntaxError, ValueError):
                return hashlib.sha256(ast.dump(ast.parse(stream.read())).encode()).hexdigest()[:24]
            stream.seek(0)
        return hashlib.file_digest(stream, "sha256").hexdigest()[:24]
