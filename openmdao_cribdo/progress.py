"""How far a call has come: its stage, the model runs so far, and the time left.

The upper layers open a `call` and name each `stage`. Whatever runs a model reports through `runs`.
A call shows nothing until it has lasted `DELAY` seconds.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

from openmdao_cribdo._progress_display import Display, duration

DELAY = 2.0
LONG = 600.0  # A call that will take more seconds than this says so.

Counts = Callable[[], tuple[int, int]]

_current: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def call(name: str, cheaper: str | None = None, counts: Counts | None = None) -> Iterator[None]:
    """Report on all that happens inside. A call within another is a part of that one.

    ``cheaper`` is the option to suggest if the call is long, such as ``"surrogate=True"``.
    ``counts`` returns the models' own counts of runs and of gradients, which are then the ones
    shown. They take in what no batch announces, such as the steps of finite differences.
    """
    if _current.get() is not None:
        yield
        return
    with _opened(name, cheaper, counts) as opened:
        # The first run alone may take an hour, and the stage should not wait for it.
        timer = threading.Timer(DELAY, opened.display.reveal)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def foresee(calls: float, reason: str) -> None:
    """Say that about so many more runs and gradients are to come, if that is news.

    It is news the first time, and when the whole would pass twice what was last said.
    """
    if (current := _current.get()) is not None:
        current.foresee(calls, reason)


def is_in_call() -> bool:
    return _current.get() is not None


def stage(name: str, expected_runs: float | None = None) -> None:
    """Begin the next stage of the open call, if there is one. ``expected_runs`` may be a guess."""
    if (current := _current.get()) is not None:
        current.begin(name, expected_runs)


@contextmanager
def runs(label: str, count: int) -> Iterator[Callable[..., None]]:
    """Announce ``count`` runs, and yield ``advance(finished, stored=False)`` to report them.

    Outside a call, these runs are a call of their own. Stored runs say nothing of the pace.
    """
    current = _current.get()
    if current is None:
        with _opened(label, None, None), runs(label, count) as advance:
            yield advance
    elif current.is_running:  # The model holds a sampling group of its own.
        yield lambda finished, stored=False: None
    else:
        current.is_running = True
        current.announce(count)
        try:
            yield current.advance
        finally:
            current.is_running, current.pending = False, 0


@contextmanager
def _opened(name: str, cheaper: str | None, counts: Counts | None) -> Iterator[_Call]:
    opened = _Call(name, cheaper, counts)
    token, ending = _current.set(opened), "stopped"
    try:
        yield opened
        ending = "done"
    finally:
        _current.reset(token)
        opened.end(ending)


class _Pace:
    """Seconds for each run. The wait for the first is left out: workers were starting.

    A few runs can be far apart for other reasons, as gradients lie between them. So an ``earlier``
    pace that was faster still counts, as ``worth`` runs.
    """

    def __init__(self, earlier: float = 0.0, worth: float = 0.0) -> None:
        self._earlier, self._worth = earlier, worth if earlier else 0.0
        self._start = monotonic()
        self._first: float | None = None
        self._runs = 0
        self.is_settled = False

    def note(self, finished: int, now: float) -> float | None:
        """Take in a report, and return the pace if there has been one before."""
        if self._first is None:
            self._first = now
            return None
        self._runs += finished
        # Workers report in waves, so wait as long again as the first report took.
        self.is_settled = now - self._first >= max(self._first - self._start, DELAY)
        took = now - self._first
        pooled = (took + self._earlier * self._worth) / (self._runs + self._worth)
        return min(took / self._runs, pooled)


class _Call:
    def __init__(self, name: str, cheaper: str | None, counts: Counts | None) -> None:
        self.display, self.is_running = Display(), False
        self.pending = 0  # The runs of the present batch that have not finished.
        self._counts, self._counts_before = counts, counts() if counts else (0, 0)
        self._shown_runs = 0
        self._name = self._title = name
        self._cheaper, self._start = cheaper, monotonic()
        self._runs = self._stored = 0
        self._stage_start = self._expected = self._goal = 0  # Each is a count of runs.
        self._pace, self._seconds_each = _Pace(), 0.0
        self._foretold, self._foreseen = LONG / 2, 0.0

    def begin(self, name: str, expected_runs: float | None) -> None:
        # The last stage's pace counts for a twentieth of this one: 4 slow runs foretell no hours.
        worth = min(self._runs - self._stored, (expected_runs or 0) / 20)
        self._title, self._pace = f"{self._name}: {name}", _Pace(self._seconds_each, worth)
        self._stage_start, self._goal = self._runs, self._runs + round(expected_runs or 0)
        self._expected = self._goal
        self._show(monotonic(), new_stage=True)

    def foresee(self, calls: float, reason: str) -> None:
        spent = self._spent()
        if spent + calls <= 2 * self._foreseen or not spent:
            return
        seconds = (monotonic() - self._start) * (1 + calls / spent)
        text = (
            f"{self._name} will take about {float(f'{spent + calls:.2g}'):,.0f} runs and gradients"
        )
        text += f", or {duration(seconds)} at the pace so far"
        self.display.tell(f"{text}, because {reason}." if self._foreseen else f"{text}.")
        self._foreseen = spent + calls

    def _spent(self) -> int:
        return sum(self._counts()) - sum(self._counts_before) if self._counts else self._runs

    def announce(self, count: int) -> None:
        # No one can foresee a driver's iterations, as on a problem that has no feasible design.
        if self._foreseen and self._spent() + count > 2 * self._foreseen:
            stage = self._title.removeprefix(f"{self._name}: ")
            self.foresee(count + self._foreseen, f'"{stage}" takes longer than usual')
        self._goal, self.pending = max(self._goal, self._runs + count), count

    def advance(self, finished: int, stored: bool = False) -> None:
        now = monotonic()
        self._runs += finished
        self.pending -= finished
        if stored:
            self._stored += finished
        elif finished:
            self._seconds_each = self._pace.note(finished, now) or self._seconds_each
        if now - self._start >= DELAY and self.display.is_due(now):
            self._show(now)
        total = now - self._start + self._seconds_left()
        if (
            self._pace.is_settled
            and total > 2 * self._foretold
            and self._seconds_left() > LONG / 10
        ):
            self._foretold = total
            self._foretell(total)

    def end(self, how: str) -> None:
        took = duration(monotonic() - self._start)
        last = f"{self._name}: {how} after {self._counted(is_final=True)} in {took}"
        self.display.close(last, always=self._title != self._name)

    def _seconds_left(self) -> float:
        return max(self._goal - self._runs, 0) * self._seconds_each

    def _counted(self, is_final: bool = False) -> str:
        runs, gradients = self._runs, 0
        if self._counts is not None:
            runs, gradients = (
                a - b for a, b in zip(self._counts(), self._counts_before, strict=True)
            )
            if not is_final:  # A model counts a batch before it runs, and corrects that after.
                runs = max(runs - self.pending, self._shown_runs)
        self._shown_runs = runs
        stored = f" ({self._stored:,} from the store)" if self._stored else ""
        return f"{runs:,} runs{stored}" + (f" and {gradients:,} gradients" if gradients else "")

    def _show(self, now: float, new_stage: bool = False) -> None:
        status, left = f"{self._counted()} so far", self._goal - self._runs
        # Beyond the runs that the stage expected, all that is known is where this batch ends.
        scope = " in this batch" if self._goal > self._expected else ""
        if self._seconds_left() >= 1:
            status += f", about {duration(self._seconds_left())} left{scope}"
        elif left > 0 and not self._seconds_each:
            status += f", about {left:,} to go{scope}"
        done, total = self._runs - self._stage_start, self._goal - self._stage_start
        self.display.show(self._title, status, done, total, new_stage)
        if now - self._start >= DELAY:
            self.display.reveal()

    def _foretell(self, total: float) -> None:
        advice = f" {self._cheaper} needs far fewer runs." if self._cheaper else ""
        self.display.warn(
            f"{self._name} will take about {duration(total)} or more: {self._goal - self._runs:,} "
            f"runs are to come, at {self._seconds_each:.2g} s each.{advice}"
        )
