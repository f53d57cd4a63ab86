"""Where progress goes: a bar on a terminal or in a notebook, and otherwise lines in the log."""

from __future__ import annotations

import logging
import sys
import threading
from time import monotonic
from typing import Any

_BAR_INTERVAL, _FIRST_LINE_INTERVAL, _LINE_INTERVAL = 0.2, 10.0, 300.0
_BAR = "{desc} |{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"

logger = logging.getLogger("openmdao_cribdo")


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it."""
    for unit, size, least in (("days", 86400, 2), ("h", 3600, 1.5)):
        if seconds >= least * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"


class Display:
    """Holds back what it is shown until `reveal`, unless the user has asked for INFO records."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._is_revealed = self._is_closed = False
        self._held: list[logging.LogRecord] = []
        self._bar: Any = None
        self._told = ""
        self._state: tuple[str, str, int, int] | None = None
        self._next_bar = self._next_line = 0.0
        self._interval = _FIRST_LINE_INTERVAL

    def is_due(self, now: float) -> bool:
        return now >= self._next_line or (self._bar is not None and now >= self._next_bar)

    def show(self, title: str, status: str, done: int, total: int, new_stage: bool) -> None:
        with self._lock:
            now, self._state = monotonic(), (title, status, done, total)
            if new_stage or now >= self._next_line:
                self._log(logging.INFO, f"{title}: {status}")
            if now >= self._next_line:
                self._next_line = now + self._interval
                self._interval = min(2 * self._interval, _LINE_INTERVAL)
            self._next_bar = now + _BAR_INTERVAL
            self._draw()

    def reveal(self) -> None:
        with self._lock:
            if self._is_revealed or self._is_closed:
                return
            self._is_revealed = True
            if _is_watched() and _is_wanted() and _is_first_rank():
                from tqdm.auto import tqdm

                if self._told and not logger.isEnabledFor(logging.INFO):
                    tqdm.write(self._told, file=sys.stderr)
                title, status, done, total = self._state or ("", "", 0, 0)
                self._bar = tqdm(
                    None,
                    title,
                    max(total, done, 1),
                    False,
                    initial=done,
                    postfix=status,
                    bar_format=_BAR,
                )
            else:
                for record in self._held:
                    _emit(record)

    def tell(self, text: str) -> None:
        """Log a line that is shown beside a bar too."""
        with self._lock:
            self._log(logging.INFO, text)
            if self._bar is not None and not logger.isEnabledFor(logging.INFO):
                self._bar.write(text, file=sys.stderr)
            self._told = text

    def warn(self, text: str) -> None:
        with self._lock:
            self.reveal()
            if self._bar is None:
                self._log(logging.WARNING, text)
            else:
                with self._bar.external_write_mode(sys.stderr):
                    self._log(logging.WARNING, text)

    def close(self, text: str, always: bool) -> None:
        with self._lock:
            if self._is_revealed or always:
                self._log(logging.INFO, text)
            if self._bar is not None:
                self._bar.close()
            self._is_closed = True

    def _draw(self) -> None:
        if self._bar is not None and self._state is not None:
            title, status, done, total = self._state
            if self._bar.total != (total := max(total, done, 1)):
                start = self._bar.start_t
                self._bar.reset(total)  # Nothing else rescales a notebook's bar.
                self._bar.start_t = start
            self._bar.n = done
            self._bar.set_description_str(title, refresh=False)
            self._bar.set_postfix_str(status)

    def _log(self, level: int, text: str) -> None:
        if not _is_first_rank():
            return
        record = logger.makeRecord(logger.name, level, __file__, 0, text, (), None)
        if logger.isEnabledFor(level):
            _emit(record)
        elif _is_wanted() and not self._is_revealed:
            self._held.append(record)
        elif _is_wanted() and self._bar is None:
            _emit(record)


def _emit(record: logging.LogRecord) -> None:
    if logger.hasHandlers():
        logger.handle(record)
    else:
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        handler.handle(record)


def _is_wanted() -> bool:
    """Progress is on unless the user has turned this very logger down, or all logging off."""
    return logger.level <= logging.INFO and logger.manager.disable < logging.INFO


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or not mpi.COMM_WORLD.rank
