"""How MPI ranks wait for each other, and find out that they have gone separate ways."""

from __future__ import annotations

import atexit
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

DIGEST_SIZE = 16
_LEAVING = bytes(DIGEST_SIZE)
_GRACE = 20.0  # Seconds for which a rank that failed waits for the others before it aborts them.
_known: list[tuple[Any, Ranks]] = []


def wait_until(is_ready: Callable[[], object], seconds: float = np.inf) -> bool:
    """Wait without the busy loop of a blocking MPI call, which would take a core from the model."""
    start = time.monotonic()
    while not is_ready():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        time.sleep(min(waited / 20, 0.005))
    return True


def ranks_of(comm: Any) -> Ranks:
    """Return the one `Ranks` of a communicator, so that all its groups meet in one place."""
    for given, ranks in _known:
        if given == comm:
            return ranks
    _known.append((comm, Ranks(comm)))
    return _known[-1][1]


class Ranks:
    """The ranks meet before every job, and once more as they exit."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()  # Our messages cannot then be taken for the user's.
        self._gone: list[int] = []
        self._is_interrupted = False
        atexit.register(self._leave)

    def agree(self, where: str, digest: bytes) -> None:
        """Raise on every rank, unless all have come with the same digest."""
        digests = [] if self._gone else self._meet(digest)
        self._gone += [rank for rank, other in enumerate(digests) if other == _LEAVING]
        if self._gone:
            raise RuntimeError(
                f"{where}: MPI rank {self._gone[0]} has ended, and the others cannot go on without "
                "it. Look for its error above. Every rank must run the same model at each step."
            )
        if others := [rank for rank, other in enumerate(digests) if other != digests[0]]:
            raise RuntimeError(
                f"{where}: MPI ranks 0 and {others[0]} hold different designs or samples, so they "
                "cannot share the runs. Give the driver and the samples the same seed on every "
                "rank. If each rank is to have its own design, leave out comm."
            )

    def _meet(self, digest: bytes, seconds: float = np.inf) -> list[bytes]:
        digests = np.empty((self.comm.size, DIGEST_SIZE), np.uint8)
        request = self.comm.Iallgather(digest, digests)
        return [row.tobytes() for row in digests] if self.wait(request.Test, seconds) else []

    def wait(self, is_ready: Callable[[], object], seconds: float = np.inf) -> bool:
        """Wait for another rank, and put off Ctrl-C: all ranks must stop at the same job."""
        while True:
            try:
                return wait_until(is_ready, seconds)
            except KeyboardInterrupt:
                self._is_interrupted = True

    def take_interruption(self) -> bool:
        """Return whether a Ctrl-C has been put off, and forget it."""
        was_interrupted, self._is_interrupted = self._is_interrupted, False
        return was_interrupted

    def _leave(self) -> None:
        from mpi4py import MPI

        if self._gone or MPI.Is_finalized():
            return
        has_failed = hasattr(sys, "last_value")
        if not self._meet(_LEAVING, _GRACE if has_failed else np.inf):
            sys.stdout.flush()
            self.comm.Abort(1)
