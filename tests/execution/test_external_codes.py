"""Programs that talk through files with fixed names, on several workers at once."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from long_run_models import External, HandWrapped, install_program
from user_models import sampled

from openmdao_cribdo.execution.engines import external_codes, mirror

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
def test_threads_are_refused(model):
    with ThreadPoolExecutor(2) as threads, pytest.raises(ValueError, match="workers are threads"):
        sampled(model, {"a": A}, outputs=["y"], executor=threads).setup().run_model()


def test_an_output_at_one_absolute_path_is_refused():
    output = os.path.abspath("out.dat")
    prob = sampled(lambda: External(output=output), {"a": [1.0]}, outputs=["y"], workers=2)
    with pytest.raises(ValueError, match=f"every worker would write {output}"):
        prob.setup().run_model()
    prob.cleanup()


def test_only_fixed_names_that_go_to_or_from_a_program_count_as_shared():
    with external_codes.watched():
        Path(f"in_{os.getpid()}.dat").write_text("1")
        with open("log.txt", "a"):
            subprocess.run(["true"])
        os.utime("solve", (0, 0))
        Path("solve").read_text()
    with pytest.raises(external_codes.SharesFiles), external_codes.watched():
        subprocess.run(["touch", "out.dat"])
        Path("out.dat").read_text()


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
