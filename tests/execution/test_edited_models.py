"""Workers run the model as it now is in the user's process, or refuse."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from long_run_models import ENVIRONMENT
from user_models import sampled

A = np.array([1.0, 2.0, 3.0])
SETTINGS = """
import dataclasses, functools
import numpy as np

@dataclasses.dataclass
class Alloy:
    strength: float = 1.0

G = late = 1.0
TABLE, LOADS, ALLOY = np.ones(3), {"gust": 1.0}, Alloy()

def knockdown(share=1.0):
    return share

@functools.cache
def cached():
    return G
"""
PARTS = """
import os
import openmdao.api as om
import scipy.constants
import settings
from settings import TABLE

K = AT_SETUP = 1.0

class Base(om.ExplicitComponent):
    inherited = 1.0

class Part(Base):
    own = 1.0

    def setup(self):
        self.add_input("a")
        self.add_input("x")
        self.add_output("y")
        self.at_setup = AT_SETUP

    def shape(self):
        return 1.0

    def compute(self, inputs, outputs):
        from settings import late

        factors = [K, self.at_setup, self.own, self.inherited, self.shape(), TABLE[1], late]
        factors += [settings.LOADS["gust"], settings.ALLOY.strength, settings.knockdown()]
        factors += [settings.cached(), scipy.constants.kilo / 1e3, float(os.getenv("SCALE", 1))]
        outputs["y"] = inputs["a"]
        for factor in factors:
            outputs["y"] *= factor
"""
EDITS = [
    lambda patch, parts: patch.setattr(parts, "K", 2.0),
    lambda patch, parts: patch.setattr(parts, "AT_SETUP", 2.0),
    lambda patch, parts: patch.setattr(parts.Part, "own", 2.0),
    lambda patch, parts: patch.setattr(parts.Part, "inherited", 2.0, raising=False),
    lambda patch, parts: patch.setattr(parts.Part, "shape", lambda self: 2.0),
    lambda patch, parts: patch.setattr(parts, "TABLE", np.array([1.0, 2.0, 1.0])),
    lambda patch, parts: patch.setattr(parts.settings, "G", 2.0),
    lambda patch, parts: patch.setattr(parts.settings, "late", 2.0),
    lambda patch, parts: patch.setitem(parts.settings.LOADS, "gust", 2.0),
    lambda patch, parts: patch.setattr(parts.settings.ALLOY, "strength", 2.0),
    lambda patch, parts: patch.setattr(parts.settings.knockdown, "__defaults__", (2.0,)),
    lambda patch, parts: patch.setattr(parts.scipy.constants, "kilo", 2e3),
]


@pytest.fixture
def parts(module):
    module("settings", SETTINGS)
    return module("parts", PARTS)


@pytest.fixture
def pool(parts):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()  # Its process has the modules as they were before any edit.
        yield pool


def factor(prob):
    prob.set_val("x", prob.get_val("x") + 1)
    prob.run_model()
    (found,) = set(prob.get_val("y_samples") / A)
    return found


def problem(parts, **options):
    return sampled(parts.Part, {"a": A}, outputs=["y"], **options).setup()


def test_each_edit_between_two_calls_reaches_an_executor_and_so_does_its_undoing(parts, pool):
    prob = problem(parts, executor=pool)
    for edit in EDITS:
        assert factor(prob) == 1
        with pytest.MonkeyPatch.context() as patch:
            edit(patch, parts)
            assert factor(prob) == 2
    assert factor(prob) == 1


@pytest.mark.parametrize("options", [{"workers": 2}, {"timeout": 60}])
def test_edits_before_and_after_setup_reach_new_processes(parts, options, monkeypatch):
    for edit in EDITS[:6]:
        edit(monkeypatch, parts)
    prob = problem(parts, **options)
    assert factor(prob) == 2**6
    for edit in EDITS[6:]:
        edit(monkeypatch, parts)
    monkeypatch.setenv("SCALE", "3")
    assert factor(prob) == 3 * 2 ** len(EDITS)
    prob.cleanup()


def test_two_studies_on_one_executor_do_not_get_each_others_values(parts, pool):
    first = problem(parts, executor=pool)
    assert factor(first) == 1
    parts.K = 5.0
    assert factor(problem(parts, executor=pool)) == 5
    parts.K = 1.0
    assert factor(first) == 1


def test_a_file_that_was_edited_after_its_import_is_not_what_runs(parts):
    Path("parts.py").write_text(PARTS.replace("return 1.0", "return 7.0").replace("K = ", "K = 3;"))
    prob = problem(parts, timeout=60)
    assert factor(prob) == 1
    prob.cleanup()


def test_an_edit_that_cannot_be_sent_is_refused_by_name(parts, pool):
    parts.settings.ALLOY.strength, parts.settings.ALLOY.lock = 2.0, threading.Lock()
    with pytest.raises(ValueError, match=r"settings\.ALLOY differs from yours"):
        factor(problem(parts, executor=pool))


@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library")
def test_each_process_opens_its_own_handles(module):
    source = PARTS.replace("from settings import late", "late = opened()")
    source += """
import ctypes, tempfile, threading
HANDLE, IS_OPEN = None, False
LIBRARY, FOLDER = ctypes.CDLL(None), tempfile.mkdtemp(dir=os.getcwd())
open(f"{FOLDER}/{os.getpid()}", "w").close()

def opened():
    global HANDLE, IS_OPEN
    if not IS_OPEN:
        HANDLE, IS_OPEN = threading.Lock(), True
    with HANDLE:
        return LIBRARY.abs(-1) * os.path.exists(f"{FOLDER}/{os.getpid()}")
"""
    module("settings", SETTINGS)
    parts = module("parts", source)
    parts.opened()
    prob = problem(parts, timeout=60)
    assert factor(prob) == 1
    prob.cleanup()


SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import openmdao.api as om
from user_models import sampled

class Part(om.ExplicitComponent):
    def setup(self):
        self.add_input("a"), self.add_input("x"), self.add_output("y")

    def compute(self, inputs, outputs):
        outputs["y"] = K * self.own * inputs["a"]

K = Part.own = 1.0
engines = [{"executor": ThreadPoolExecutor(2)}, {"timeout": 60}, {}]
probs = [sampled(Part, {"a": [1.0]}, outputs=["y"], **options).setup() for options in engines]
for K, Part.own in [(1.0, 1.0), (2.0, 3.0)]:
    for prob in probs:
        prob.set_val("x", K)
        prob.run_model()
        print(prob.get_val("y_samples").item())
"""


def test_a_scripts_own_globals_and_classes():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=ENVIRONMENT)
    assert list(map(float, printed.split())) == [1, 1, 1, 6, 6, 6]
