"""The store's file: its locks, and its life on local disks and on shared ones."""

import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
from long_run_models import ENVIRONMENT, Bar
from user_models import sampled

import openmdao_cribdo as cr
from openmdao_cribdo.execution.store import journal
from openmdao_cribdo.execution.store.lock import Lock
from openmdao_cribdo.files import run_store

COUNT = "import sqlite3; print(*sqlite3.connect('runs.db').execute('SELECT count(*) FROM runs'))"


def opened_study():
    prob = sampled(Bar, {"load": np.arange(8.0)}, outputs=["usage"], store="runs.db").setup()
    prob.run_model()
    return prob


def counted_from_outside():
    return int(subprocess.check_output([sys.executable, "-c", COUNT]).strip(b"(,)\r\n"))


def mount(monkeypatch, fstype):
    mounts = [
        SimpleNamespace(mountpoint=Path.cwd().anchor, fstype="ext4", opts="rw"),
        SimpleNamespace(mountpoint=os.getcwd(), fstype=fstype, opts="rw"),
    ]
    monkeypatch.setattr(journal.psutil, "disk_partitions", lambda all: mounts)


@pytest.mark.parametrize("fstype", ["ext4", "nfs4"])
@pytest.mark.parametrize("look", [cr.SampleSet.read, lambda path: shutil.copy(path, "backup.db")])
def test_a_look_into_the_open_store_loses_no_later_run(look, fstype, monkeypatch):
    mount(monkeypatch, fstype)
    prob = opened_study()
    look("runs.db")
    assert counted_from_outside() == 8
    for area in (3, 4):
        prob.set_val("area", area)
        prob.run_model()
    assert counted_from_outside() == len(cr.SampleSet.read("runs.db")) == 24
    prob.cleanup()
    assert [path.name for path in Path().glob("runs*")] == ["runs.db"]


@pytest.mark.parametrize("fstype", ["nfs", "lustre", "fuse.sshfs", "unheard_of"])
def test_a_shared_folder_gets_no_log_and_takes_in_one_that_a_kill_left(fstype, monkeypatch):
    prob = opened_study()
    Path("moved").mkdir()
    for path in Path().glob("runs.db*"):
        shutil.copy(path, "moved")
    prob.cleanup()
    os.chdir("moved")
    assert len(cr.SampleSet.read("runs.db")) == 8
    mount(monkeypatch, fstype)
    prob = opened_study()
    assert not Path("runs.db-wal").exists() and not Path("runs.db-shm").exists()
    with closing(sqlite3.connect("runs.db")) as sql:
        assert sql.execute("PRAGMA journal_mode").fetchone() != ("wal",)
        assert sql.execute("SELECT count(*) FROM runs").fetchone() == (8,)
    prob.cleanup()


def test_a_lock_that_is_released_and_taken_again_has_one_holder():
    code = (
        "from openmdao_cribdo.execution.store.lock import Lock\n"
        "print(flush=True); lock = Lock('runs.db'); print('held', flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    lock = Lock("runs.db")
    with subprocess.Popen([sys.executable, "-c", code], env=ENVIRONMENT, **pipes) as other:
        other.stdout.readline()
        time.sleep(0.25)  # The other now waits for the file that is about to be removed.
        lock.release()
        try:
            lock = Lock("runs.db")
        except RuntimeError:
            lock = None
        assert bool(other.stdout.readline()) != bool(lock)
        other.kill()


def test_threads_that_contend_for_the_lock_never_hold_it_together():
    holders, most = [], []

    def contend():
        for _ in range(40):
            try:
                lock = Lock("runs.db")
            except RuntimeError:
                continue
            holders.append(lock)
            time.sleep(0.001)
            most.append(len(holders))
            holders.remove(lock)
            lock.release()

    threads = [threading.Thread(target=contend) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert set(most) == {1}


def test_a_windows_share_and_odd_names_are_addressed_as_sqlite_wants():
    assert run_store.uri(PureWindowsPath(r"\\host\share\a b.db")) == "file:////host/share/a%20b.db"
    assert run_store.uri(PureWindowsPath(r"C:\work\runs.db")) == "file:///C:/work/runs.db"
    opened_study().cleanup()
    os.rename("runs.db", "50% #1.db")
    assert len(cr.SampleSet.read("50% #1.db")) == 8
