"""The store knows what its runs depend on, also where the few that it repeats show no change."""

import json
import os
import sqlite3
import struct
import subprocess
import sys
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from long_run_models import ENVIRONMENT, Bar, bar_problem, logged, outcome
from user_models import sampled

import openmdao_cribdo as cr

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the program is a shell script")
A, RARE = np.arange(1.0, 21.0), 9  # Only the sample with a = 10 meets what is edited.
CHECK = 3
MODEL = '''
import functools, sqlite3, subprocess, sys
import numpy as np
import openmdao.api as om
from long_run_models import append

LOADED = float(np.loadtxt("at" + "_import.txt"))
SETTINGS = {"runs": 0, "factor": 1.0}

@functools.cache
def cached(stem):
    return float(np.loadtxt(f"data/{stem}.txt"))

class Part(om.ExplicitComponent):
    """A docstring."""
    factor = 1.0

    def initialize(self):
        self.options.declare("factor", 1.0)

    def setup(self):
        self.add_input("a"), self.add_input("x"), self.add_output("y")
        self.table = cached("cached") * np.loadtxt("/".join(["data", "setup.txt"]))

    def compute(self, inputs, outputs):
        SETTINGS["runs"] += 1
        append("runs.log", 1)
        outputs["y"] = inputs["a"]
        if inputs["a"] == 10:
            import rare

            outputs["y"] *= 1.0 * LOADED * SETTINGS["factor"] * self.factor * self.table
            outputs["y"] *= self.options["factor"] * rare.FACTOR * np.loadtxt(f"{10}.txt")
            subprocess.run("./solve", shell=True, check=True)
            outputs["y"] *= np.loadtxt("out.dat")
'''
FILES = ["at_import.txt", "data/cached.txt", "data/setup.txt", "10.txt", "data/deck.txt"]
SOLVE = "#!/bin/sh\necho $(( 1 * $(cat data/deck.txt) )) > out.dat\n"


@pytest.fixture
def start(module):
    """Return a function that imports the model anew, as the next start of a script does."""
    os.mkdir("data")
    for file in FILES:
        Path(file).write_text("1")
    Path("solve").write_text(SOLVE)
    Path("solve").chmod(0o755)

    def start(source=MODEL, rare="FACTOR = 1.0"):
        module("rare", rare, load=False)
        return module("part", source)

    return start


def problem(part, factor=1.0, **options):
    options |= {"outputs": ["y"], "store": "runs.db"}
    return sampled(lambda: part.Part(factor=factor), {"a": A}, **options).setup()


def run(prob, x=1.0):
    """Return the rare sample's factor, and the runs that were made."""
    before = len(logged("runs.log"))
    prob.set_val("x", x)
    prob.run_model()
    prob.cleanup()
    factors = prob.get_val("y_samples") / A
    assert set(np.delete(factors, RARE)) == {1}
    return factors[RARE], len(logged("runs.log")) - before


@pytest.mark.parametrize("file", [*FILES, "solve"])
def test_an_edited_file_or_program_is_noticed_and_so_is_its_return(start, file, caplog):
    assert run(problem(start())) == (1, 20)
    text = Path(file).read_text()
    Path(file).write_text(text.replace("1", "2"))
    assert run(problem(start()))[0] == 2 and "are not used" in caplog.text
    Path(file).write_text(text)
    assert run(problem(start())) == (1, pytest.approx(0, abs=CHECK))


@pytest.mark.parametrize(
    "edited",
    [
        lambda start: problem(start(MODEL.replace("1.0 * LOADED", "2.0 * LOADED"))),
        lambda start: problem(start(MODEL.replace("    factor = 1.0", "    factor = 2.0"))),
        lambda start: problem(start(MODEL + "SETTINGS['factor'] = 2.0")),
        lambda start: problem(start(rare="FACTOR = 2.0")),
        lambda start: problem(start(), factor=2.0),
    ],
)
def test_edited_code_or_values_are_noticed(start, edited):
    run(problem(start()))
    assert run(edited(start))[0] == 2
    with pytest.warns(cr.RiskWarning, match="20 runs from before the model was edited"):
        assert cr.SampleSet.read("runs.db")["y"][RARE] == 20


def test_edits_between_two_calls_are_noticed(start):
    part = start()
    prob = problem(part)
    for factor, edit in enumerate(
        [
            lambda: None,
            lambda: Path("data/cached.txt").write_text("2"),
            lambda: part.SETTINGS.update(factor=1.5),
        ],
        start=1,
    ):
        edit()
        assert run(prob, x=factor)[0] == factor
    assert run(problem(part), x=1)[0] == 3
    assert run(problem(part), x=3) == (3, pytest.approx(0, abs=CHECK))


def test_what_a_worker_has_read_counts(start):
    run(problem(start(), timeout=60))
    assert run(problem(start(), workers=2)) == (1, pytest.approx(0, abs=CHECK))
    Path("data/deck.txt").write_text("2")
    assert run(problem(start()))[0] == 2


def test_comments_counters_and_the_models_own_files_do_not_count(start):
    part = start()
    run(problem(part))
    assert run(problem(part))[1] <= CHECK
    Path("out.dat").write_text("5")
    Path("notes.txt").write_text("new")
    Path("10.txt").write_text("1")  # Saved again, as it was.
    source = MODEL.replace("A docstring", "Other\nwords").replace("class Part", "# A\n\nclass Part")
    source += "def plot():\n    pass\n"
    assert run(problem(start(source, "# A comment.\nFACTOR = 1.0")))[1] <= CHECK


def test_a_new_process_finds_the_same_model(start):
    start(MODEL.replace("LOADED = ", "NAMES = {'a', 'b', 'c'}\nLOADED = NAMES and "))
    code = (
        "import part, scipy.stats; from user_models import sampled; law = scipy.stats.norm()\n"
        "model = lambda: part.NAMES and law and part.Part()\n"
        "sampled(model, {'a': range(20)}, outputs=['y'], store='runs.db').setup().run_model()"
    )
    for seed in "12":
        environment = os.environ | ENVIRONMENT | {"PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert len(logged("runs.log")) <= 20 + CHECK


def test_runs_made_while_a_file_changes_are_not_kept():
    def on_run(inputs):
        if Path("table.txt").read_text() == "1" and inputs["load"] == 5:
            with open(os.open("new", os.O_WRONLY | os.O_CREAT), "w") as stream:
                stream.write("2")
            os.rename("new", "table.txt", src_dir_fd=folder, dst_dir_fd=folder)  # Unseen.

    Path("table.txt").write_text("1")
    folder = os.open(".", os.O_RDONLY)
    prob = sampled(lambda: Bar(on_run=on_run), {"load": A}, outputs=["usage"], store="runs.db")
    prob.setup().run_model()
    os.close(folder)
    with pytest.raises(ValueError, match="holds no runs"):
        cr.SampleSet.read("runs.db")


def write_first_format(loads, usages, failure=None):
    """Write a store as the first release did: `Bar` at an area of 2, with no word of its source."""
    variables = {
        name: {"role": role, "shape": [1], "units": None}
        for role, names in {"input": ["load", "area"], "output": ["usage", "mass"]}.items()
        for name in names
    }
    request = {"design": {"area": 1}, "sampled": {"load": 1}, "perturb": {}, "discrete": {}}
    request |= {"fixed": {}, "outputs": {"usage": 1}, "wrt": [], "by_samples": False, "type": "<f8"}
    text, design = json.dumps(request), struct.pack("<d", 2.0)
    with closing(sqlite3.connect("runs.db")) as sql, sql:
        sql.executescript(
            f"""PRAGMA application_id = {int.from_bytes(b"CRiB")}; PRAGMA user_version = 1;
            PRAGMA journal_mode = WAL;
            CREATE TABLE model (token, variables);
            CREATE TABLE requests (id INTEGER PRIMARY KEY, request, checksum);
            CREATE TABLE designs (id INTEGER PRIMARY KEY, request, checksum, design, nominal);
            CREATE TABLE runs (
                id INTEGER PRIMARY KEY, design, key, place, sample, results, cost, failure, checksum
            );"""
        )
        sql.execute("INSERT INTO model VALUES ('0123', ?)", [json.dumps(variables)])
        sql.execute("INSERT INTO requests VALUES (1, ?, ?)", [text, zlib.crc32(text.encode())])
        sql.execute("INSERT INTO designs VALUES (1, 1, ?, ?, x'')", [zlib.crc32(design), design])
        for load, usage in zip(loads, usages, strict=True):
            sample, results = struct.pack("<d", load), struct.pack("<d", usage)
            reason = failure if np.isnan(usage) else None
            checksum = zlib.crc32(sample + results + f"1 1 {reason}".encode())
            row = zlib.crc32(sample), sample, results, reason, checksum
            sql.execute("INSERT INTO runs VALUES (NULL, 1, ?, 0, ?, ?, 1, ?, ?)", row)


def test_a_store_of_the_first_release_saves_its_runs_and_takes_new_ones(caplog):
    write_first_format(A, np.where(A == 7, np.nan, A / 2), "the run was stopped after timeout=1 s")
    paid, loads = [], np.r_[A, 30.0]
    for new in ({7, 30}, set()):
        paid.clear()
        options = {"outputs": ["usage"], "store": "runs.db", "on_failure": "fail"}
        prob = sampled(
            lambda: Bar(on_run=lambda i: paid.append(i["load"][0])), {"load": loads}, **options
        )
        prob.setup().run_model()
        np.testing.assert_array_equal(prob.get_val("usage_samples"), loads / 2)
        assert new <= set(paid) and len(paid) <= len(new) + CHECK
    assert "but for no verdict" in caplog.text
    assert sorted(cr.SampleSet.read("runs.db")["load"]) == list(loads)


def without_editions():
    """Turn a store into one of the first release."""
    with closing(sqlite3.connect("runs.db")) as sql, sql:
        sql.execute("DROP TABLE editions")
        for number, text in sql.execute("SELECT id, request FROM requests").fetchall():
            text = json.dumps({k: v for k, v in json.loads(text).items() if k != "edition"})
            row = text, zlib.crc32(text.encode()), number
            sql.execute("UPDATE requests SET request = ?, checksum = ? WHERE id = ?", row)


def test_such_a_store_steers_the_driver_and_gives_no_run_to_a_verdict():
    paid = []

    def study():
        paid.clear()
        prob = bar_problem(lambda inputs: paid.append(inputs["load"][0]), store="runs.db")
        found = outcome(prob, cr.optimize(prob, num_samples=300))
        own = set(prob.model.mc.options["samples"]["load"])
        return found, sum(load in own for load in paid), {load for load in paid if load not in own}

    first, on_own_samples, judged = study()
    without_editions()
    again, on_own_samples_again, judged_again = study()
    assert again == first and len(judged) >= 300
    assert on_own_samples_again < on_own_samples / 2 and len(judged - judged_again) <= 1
