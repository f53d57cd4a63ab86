"""Programs that talk through files with fixed names, on several workers at once."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from long_run_models import External, HandWrapped, install_program
from user_models import sampled

from openmdao_cribdo.execution.engines import mirror

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the program is a shell script")
A = np.arange(30.0)


@pytest.fixture(autouse=True)
def scratch(in_temporary_folder, tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    install_program()
    return tmp_path / "scratch"


def test_every_row_is_its_own_and_no_folder_is_left(scratch):
    prob = sampled(External, {"a": A}, outputs=["y"], workers=2, on_failure="fail").setup()
    for factor in (3, 50):  # The user's files change between two passes.
        Path("data/factor.txt").write_text(str(factor))
        prob.set_val("x", factor)
        prob.run_model()
        np.testing.assert_array_equal(prob.get_val("y_samples"), factor * A + 1)
    assert len(os.listdir(scratch)) == 2
    prob.cleanup()
    assert not os.listdir(scratch) and Path("out.dat").read_text() == "-1"
    assert sorted(os.listdir()) == ["data", "out.dat", "solve"]


def test_a_program_that_is_called_by_hand_gets_folders_too(scratch):
    prob = sampled(HandWrapped, {"a": A}, outputs=["y"], workers=2).setup()
    prob.run_model()
    prob.cleanup()
    np.testing.assert_array_equal(prob.get_val("y_samples"), 3 * A + 1)
    assert not os.listdir(scratch)


@pytest.mark.parametrize("model", [External, HandWrapped])
def test_each_thread_gets_a_process_and_a_folder(model):
    with ThreadPoolExecutor(2) as threads:
        np.testing.assert_array_equal(rows(model, executor=threads), 3 * A + 1)


def rows(model, **options):
    prob = sampled(model, {"a": A}, outputs=["y"], **options).setup()
    try:
        prob.run_model()
    finally:
        prob.cleanup()
    return prob.get_val("y_samples")


def calling(function):
    class Calls(om.ExplicitComponent):
        def setup(self):
            self.add_input("a")
            self.add_output("y")

        def compute(self, inputs, outputs):
            outputs["y"] = float(function(str(inputs["a"][0])) or "nan")

    return Calls


def shell(command, **options):
    return subprocess.check_output(command, shell=True, text=True, **options)


def on_two_processes(function):
    """Forked ones start at once, so that both take part."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        return rows(calling(function), executor=pool, on_failure="fail")


def ways_to_pass_a_number(folder=""):
    def through_python(a):
        Path(folder, "naca2412.in").write_text(a)
        time.sleep(0.03)
        return Path(folder, "naca2412.in").read_text()

    def by_a_program_alone(a):
        file = Path(folder, "20240115.tmp")
        return shell(f"printf %5s {a} > {file}; sleep 0.03; cat {file}")

    def by_appending(a):
        with open(Path(folder, "history"), "a") as stream:
            print(a, file=stream)
        time.sleep(0.03)
        return Path(folder, "history").read_text().split()[-1]

    def from_a_thread(a):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(through_python, a).result()

    def in_a_given_folder(a):
        return shell(f"echo {a} > x; sleep 0.03; cat x", cwd=folder or None)

    return [through_python, by_a_program_alone, by_appending, from_a_thread, in_a_given_folder]


@pytest.mark.parametrize("way", range(5))
def test_no_name_lets_workers_share_a_file(way):
    np.testing.assert_array_equal(on_two_processes(ways_to_pass_a_number()[way]), A)


@pytest.mark.parametrize(("way", "where"), [(0, "."), (1, ".."), (2, ".."), (4, "data")])
def test_a_path_that_two_workers_write_is_refused(way, where):
    folder = os.path.realpath(where)
    with pytest.raises(ValueError, match=f"every worker would write {folder}"):
        on_two_processes(ways_to_pass_a_number(folder)[way])


def test_a_store_keeps_no_run_of_workers_that_shared_a_file():
    model = calling(ways_to_pass_a_number(os.path.realpath(".."))[0])
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="every worker would write"),
    ):
        rows(model, executor=pool, store="runs.db", on_failure="fail")
    np.testing.assert_array_equal(rows(model, store="runs.db"), A)


def test_writing_a_workers_copy_and_reading_the_users_is_refused():
    users = os.path.abspath("out.dat")

    def mixed(a):
        Path("out.dat").write_text(a)
        return shell(f"cat {users}")

    with pytest.raises(ValueError, match=f"every worker would write {users}"):
        on_two_processes(mixed)


def test_temporary_folders_and_logs_need_no_other_process():
    log = os.path.abspath("../calls.log")

    def tidy(a):
        with open("runs.log", "a") as stream:
            print(a, file=stream)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in").write_text(a)
            shell(f"cat in >> {log}", cwd=folder)
        return os.getpid()

    with ThreadPoolExecutor(2) as threads:
        assert set(rows(calling(tidy), executor=threads)) == {os.getpid()}
    assert sorted(np.loadtxt("runs.log")) == sorted(A)


def test_clearing_up_after_an_earlier_study_is_not_the_models_doing():
    def collects(a):
        gc.collect(0 if a != "0.0" else 2)
        return os.getpid()

    gc.disable()
    try:
        sampled(calling(str), {"a": A}, outputs=["y"], store="old.db").setup().run_model()
        with ThreadPoolExecutor(1) as thread:
            assert set(rows(calling(collects), executor=thread)) == {os.getpid()}
    finally:
        gc.enable()
    assert [path.name for path in Path().glob("old*")] == ["old.db"]


def test_new_files_and_lines_of_logs_reach_the_users_folder():
    def writes_results(a):
        os.makedirs("results", exist_ok=True)
        Path("results", f"{a}.txt").write_text(a)
        Path("out.dat").write_text(a)
        with open("runs.log", "a") as stream:
            print(a, file=stream)
        return a

    on_two_processes(writes_results)
    assert sorted(float(file.read_text()) for file in Path("results").iterdir()) == sorted(A)
    assert sorted(np.loadtxt("runs.log")) == sorted(A) and Path("out.dat").read_text() == "-1"


def test_an_output_at_one_absolute_path_is_refused():
    output = os.path.abspath("out.dat")
    prob = sampled(lambda: External(output=output), {"a": [1.0]}, outputs=["y"], workers=2)
    with pytest.raises(ValueError, match=f"every worker would write {output}"):
        prob.setup().run_model()
    prob.cleanup()


def test_large_files_are_linked_until_they_are_written(scratch, monkeypatch):
    monkeypatch.setattr(mirror, "_LARGEST_COPY", 1000)
    Path("mesh.bin").write_bytes(bytes(2000))
    Path("data/up").symlink_to("..")
    folder = mirror.Mirror(Path.cwd(), scratch / "own", frozenset())
    own = folder.refresh()
    (own / "data/up/out.dat").write_text("5")
    assert not folder.copy_changed_links()
    assert (own / "mesh.bin").is_symlink() and Path("out.dat").read_text() == "-1"
    (own / "mesh.bin").write_bytes(bytes(3000))
    assert folder.copy_changed_links()
    assert not (folder.refresh() / "mesh.bin").is_symlink()
    monkeypatch.setattr(mirror, "_MOST_ENTRIES", 3)
    with pytest.raises(RuntimeError, match="more than 3 files"):
        folder.refresh()
