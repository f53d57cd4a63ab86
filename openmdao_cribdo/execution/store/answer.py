"""The result of one job, put together from stored runs and new ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.store import encoding
from openmdao_cribdo.execution.store.database import Database, NewRun
from openmdao_cribdo.files.run_store import Run


class Answer:
    """A restart must come to the same, whichever runs it finds. So the earliest run of a point
    answers for it, a batch is kept whole or not at all, and a run has a cost of its own.
    """

    def __init__(self, job: Job, request: encoding.Request) -> None:
        self._job, self.request = job, request
        self.values = encoding.design_bytes(job, request)
        self.nominal = b"".join(encoding.rows_of(job.nominal))
        self.design: int | None = None  # Its id in the store.
        self._samples = encoding.rows_of(job.columns)
        self._first: dict[bytes, int] = {}  # Equal samples are run once.
        self._sources = np.array(
            [self._first.setdefault(s, i) for i, s in enumerate(self._samples)]
        )
        self._result, self._costs = Result.empty(job), np.zeros(len(job), int)
        self._is_known = np.zeros(len(job), bool)
        self._new_rows: list[int] = []
        self._new_tables: list[Array] = []

    def look_up(
        self, database: Database, editions: Collection[int | None], timeout: float
    ) -> dict[bytes, list[Run]]:
        """Take what these editions have. Return the failures that new runs replace, by sample."""
        found: dict[bytes, Run] = {}
        distrusted = defaultdict(list)
        designs = database.designs_with(self.values)
        for number, design in designs.items():
            stored = database.requests[design.request]
            if stored.get("edition") not in editions or not encoding.covers(stored, self.request):
                continue
            is_same = (
                stored["outputs"] == self.request["outputs"] and design.nominal == self.nominal
            )
            if is_same and stored == self.request:
                self.design = number
            for run in database.runs_of(number, self._samples):
                # A failure that would stop the study is tried again, as is one of no known kind,
                # and a run that now has more time.
                may_stand = is_same and self._job.keep_going and "edition" in stored
                if run.failure is None or (
                    may_stand and timeout <= (encoding.failure_from(run.failure).timeout or timeout)
                ):
                    if run.sample in self._first:
                        found[run.sample] = min(found.get(run.sample, run), run)
                elif is_same:
                    distrusted[run.sample].append(run)
        by_request = defaultdict(list)
        for run in found.values():
            by_request[designs[run.design].request].append(run)
        for number, runs in by_request.items():
            self._take_stored(runs, database.requests[number])
        return distrusted

    def _take_stored(self, runs: list[Run], request: encoding.Request) -> None:
        rows = np.array([self._first[run.sample] for run in runs])
        table = np.frombuffer(b"".join(run.results for run in runs), request["type"])
        encoding.fill(self._result, rows, table.reshape(len(runs), -1), request)
        self._costs[rows], self._is_known[rows] = [run.cost for run in runs], True
        for run in runs:
            if run.failure:
                self._result.failures[self._first[run.sample]] = encoding.failure_from(run.failure)

    def missing(self) -> Array:
        """Return the rows that have to be run."""
        rows = np.flatnonzero(~self._is_known & (self._sources == np.arange(len(self._job))))
        return rows[rows < self._end()]

    def take(self, rows: Array, part: Result) -> list[NewRun]:
        """Take the result of one batch, and return the runs to store."""
        table, numbers = encoding.table_of(part, self.request), rows.tolist()
        self._new_rows += numbers
        self._new_tables.append(table)
        # A batch that stopped at a failure is unfinished, and has only that to keep.
        stopped = part.failures and not self._job.keep_going
        kept = [min(part.failures)] if stopped else range(len(rows))
        share, extra = divmod(part.runs, len(kept))
        runs: list[NewRun] = []
        for place in kept:
            row, cost = numbers[place], share + (len(runs) < extra)
            self._costs[row], failure = cost, part.failures.get(place)
            if failure is not None:
                self._result.failures[row] = failure
            text = None if failure is None else encoding.failure_text(failure)
            runs.append((self._samples[row], table[place].tobytes(), cost, text))
        return runs

    def result(self) -> Result:
        result = self._result
        if self._new_rows:
            rows, table = np.array(self._new_rows), np.concatenate(self._new_tables)
            encoding.fill(result, rows, table, self.request)
        repeats = np.flatnonzero(self._sources != np.arange(len(self._job)))
        for array in (*result.values.values(), *result.derivatives.values(), self._costs):
            array[repeats] = array[self._sources[repeats]]
        for row in repeats[np.isin(self._sources[repeats], [*result.failures])].tolist():
            result.failures[row] = result.failures[self._sources[row]]
        result.runs = int(self._costs[: self._end() + 1].sum())
        return result

    def _end(self) -> int:
        """Return the row at which the job stops. What workers ran beyond it is a matter of luck."""
        count = len(self._job)
        return count if self._job.keep_going else min(self._result.failures, default=count)
