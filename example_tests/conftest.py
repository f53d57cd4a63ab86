import os
import sys
from pathlib import Path

# Set before NumPy and OpenMDAO load: two test processes share two cores, and need no reports.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OPENMDAO_REPORTS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
sys.path += [str(Path(__file__).parent), str(Path(__file__).parents[1] / "run_scripts")]

import pytest


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
