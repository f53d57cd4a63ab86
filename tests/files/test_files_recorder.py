"""Recorder files: the database, and the cases of a sampling driver as samples."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

from openmdao_cribdo.files.recorder_database import read_database
from openmdao_cribdo.uncertainty.sample_set import SampleSet


class Beam(om.ExplicitComponent):
    def setup(self):
        self.add_input("F", 1.0, units="kN")
        self.add_input("k", np.ones(2))
        self.add_output("g", 0.0, units="m")
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        if inputs["F"] < 0:
            raise om.AnalysisError("The load is negative.")
        outputs["g"] = inputs["F"] * inputs["k"].sum()


def record(path, driver, design=True):
    prob = om.Problem(driver=driver)
    prob.options["work_dir"] = str(Path(path).resolve().parent)
    prob.model.add_subsystem("beam", Beam(), promotes=["*"])
    if design:
        prob.model.add_design_var("F", lower=-10, upper=10, ref=5)
        prob.model.add_design_var("k", lower=0, upper=10)
    prob.model.add_objective("g", ref=100)
    recorder = om.SqliteRecorder(Path(path).resolve(), record_viewer_data=False)
    driver.add_recorder(recorder)
    prob.add_recorder(recorder)
    prob.setup()
    prob.run_driver()
    prob.record("final")
    recorder.record_viewer_data({"n": 1}, key="z")
    recorder.record_viewer_data({"n": 2}, key="a")
    prob.cleanup()
    return Path(path)


def doe(*loads):
    return om.DOEDriver([[("F", load), ("k", np.array([1.0, 2.0]))] for load in loads])


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return record(tmp_path_factory.mktemp("doe") / "cases.sql", doe(1.0, 2.0, 0.1))


@pytest.fixture
def cases(recorded):
    return Path(shutil.copy(recorded, "my #1 cases?.sql"))


def test_database_agrees_with_openmdaos_reader(cases):
    database, reader = read_database(cases), om.CaseReader(cases)
    theirs = reader.get_cases("driver")
    assert [case.name for case in database.driver_cases] == [case.name for case in theirs]
    for case, their in zip(database.driver_cases, theirs, strict=True):
        assert (case.counter, case.success) == (their.counter, True)
        assert case.outputs["beam.g"] == their["g"]
        assert case.outputs[database.connections["beam.F"]] == their["F"]
    assert [case.name for case in database.problem_cases] == ["final"]
    assert database.variables["beam.g"]["units"] == "m"
    assert database.promoted["input"]["beam.k"] == "k"
    assert set(database.settings) == {"F", "k", "g"}
    assert database.attachments[-2:] == [("z", '{"n": 1}'), ("a", '{"n": 2}')]


def test_a_hot_journal_is_rolled_back_in_a_copy(cases):
    with closing(sqlite3.connect(cases)) as db:
        db.execute("PRAGMA cache_size=1")  # spill the unfinished write into the file
        db.execute("UPDATE driver_iterations SET outputs = ?", ["x" * 100_000])
        shutil.copy(cases, "killed.sql")
        shutil.copy(f"{cases}-journal", "killed.sql-journal")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert before[Path("killed.sql")] != before[cases]
    assert read_database("killed.sql").driver_cases[1].outputs["beam.g"] == 6
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize("keep", [0, 7, 50, 100, 4096, 20_000, -4096, -1])
def test_a_truncated_database_is_refused(cases, keep):
    cases.write_bytes(cases.read_bytes()[:keep])
    with pytest.raises(ValueError, match=r"^my #1 .*(truncated|empty).*\Z"):
        read_database(cases)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("DROP TABLE metadata; DROP TABLE problem_cases", "not a file of OpenMDAO"),
        ("DROP TABLE metadata", "MPI"),
        ("UPDATE metadata SET abs2meta = NULL", "before anything was recorded"),
        ("UPDATE metadata SET format_version = 99", "version 99.*Upgrade"),
        ("UPDATE metadata SET conns = x'8004'", "damaged"),
        ("UPDATE driver_iterations SET outputs = '[1]'", "damaged"),
    ],
)
def test_a_database_of_another_kind_is_refused(cases, change, message):
    with closing(sqlite3.connect(cases)) as db:
        db.executescript(change)
    with pytest.raises(ValueError, match=message):
        read_database(cases)


def test_a_missing_or_foreign_file_is_refused(cases):
    with pytest.raises(FileNotFoundError, match="Did you mean 'my #1 cases"):
        read_database("my #1 case.sql")
    assert list(Path().iterdir()) == [cases]
    cases.write_text("F,g\n1,2\n")
    with pytest.raises(ValueError, match="not a file of OpenMDAO"):
        read_database(cases)


def test_doe_cases_are_samples_in_the_models_units(cases):
    samples = SampleSet.read(cases)
    assert samples["F"].tolist() == [1, 2, 0.1]
    assert samples["k"].tolist() == [[1, 2]] * 3
    assert samples["g"].tolist() == [3, 6, 0.1 * 3]
    assert (len(samples.keys()), samples.units) == (3, {"F": "kN", "g": "m"})
    assert SampleSet.read(cases, weights="F", columns=["g"]).weights.tolist() == [1, 2, 0.1]


def test_a_failed_case_is_not_dropped():
    loads = [{"F": {"val": load, "units": "N"}} for load in (1000.0, -2000.0, 3000.0)]
    path = record("cases.sql", om.AnalysisDriver(loads), design=False)
    with pytest.raises(ValueError, match=r"1 of 3 cases failed, first '.*AnalysisDriver\|1'.*'g'"):
        SampleSet.read(path)
    samples = SampleSet.read(path, columns=["F"])
    assert (samples["F"].tolist(), samples.units) == ([1, -2, 3], {"F": "kN"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("SET iteration_coordinate = 'rank0:ScipyOptimize_SLSQP|1'", "not from a DOEDriver"),
        ("SET outputs = replace(outputs, '6.0', 'NaN')", r"\|1', variable 'g'"),
        ("SET outputs = '{}'", r"\|1', variable"),
    ],
)
def test_cases_that_are_no_samples_are_refused(cases, change, message):
    with closing(sqlite3.connect(cases)) as db:
        db.executescript(f"UPDATE driver_iterations {change} WHERE id = 2")
    with pytest.raises(ValueError, match=message):
        SampleSet.read(cases)
