import importlib
import sys
from pathlib import Path

import pytest


@pytest.fixture
def module(in_temporary_folder, tmp_path, monkeypatch):
    """Return a function that writes a user's module, and imports it as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # Edits within a second must count.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def write(name, source, load=True):
        Path(f"{name}.py").write_text(source)
        names.add(name)
        sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module(name) if load else None

    yield write
    for name in names:
        sys.modules.pop(name, None)
