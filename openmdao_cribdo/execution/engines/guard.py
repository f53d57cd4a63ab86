"""The small process between the user's and a worker. It lets nothing outlive either of them.

The worker cannot see to this itself: it may crash, or hang in compiled code that holds the GIL.
"""

from __future__ import annotations

import contextlib
import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import psutil

BY_SIGNAL = 128  # Added to the number of a signal in an exit status, as a shell does.
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def command(module: str, *arguments: object) -> list[str]:
    """Return the command that calls ``main`` of a module here, with this process's import path."""
    code = (
        "import json, sys; sys.path[:], arguments = json.loads(sys.argv[1]); "
        f"from {__package__}.{module} import main; main(*arguments)"
    )
    path = [os.path.abspath(entry) for entry in sys.path]
    return [sys.executable, "-P", "-c", code, json.dumps([path, arguments])]


def main(parent: int, folder: str, output: int | None) -> None:
    """Run a worker until it or ``parent`` ends, clear up, and exit with the worker's status."""
    # External codes start sessions of their own. Adopting orphans is the one way to find those.
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda *_: kill_descendants(psutil.Process()))
    worker = subprocess.Popen(
        command("worker_main", folder, output),
        pass_fds=() if output is None else (output,),
        start_new_session=True,
    )
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    status = _wait(worker)
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(worker.pid, signal.SIGKILL)
    for _ in range(100):  # One may have been starting another.
        if not (killed := kill_descendants(psutil.Process())):
            break
        psutil.wait_procs(killed, timeout=0.1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(exit_status(status))


def exit_status(status: int) -> int:
    """Return a child's status as one to exit with. Windows' codes for crashes fill all 32 bits."""
    return ctypes.c_int32(status).value if status >= 0 else BY_SIGNAL - status


def kill_descendants(process: psutil.Process) -> list[psutil.Process]:
    descendants = process.children(recursive=True)
    for descendant in descendants:
        with contextlib.suppress(psutil.Error):
            descendant.kill()
    return descendants


def end_with_parent() -> None:
    """Have this process killed should its guard be."""
    _prctl(_PR_SET_PDEATHSIG, 9)


def _wait(worker: subprocess.Popen) -> int:
    if sys.platform == "win32":
        return worker.wait()
    while True:  # Adopted processes have to be waited for too.
        pid, status = os.wait()
        if pid == worker.pid:
            return os.waitstatus_to_exitcode(status)


def _follow(parent: int) -> None:
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    kill_descendants(psutil.Process())


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
