"""Answers what it can of a job from earlier runs, and keeps each new run as it finishes."""

from __future__ import annotations

import math
import sqlite3
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.execution.engines.blocks import Engine, collected
from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.lost_runs import timeout_in
from openmdao_cribdo.execution.model import Interface
from openmdao_cribdo.execution.store import encoding
from openmdao_cribdo.execution.store.answer import Answer
from openmdao_cribdo.execution.store.check import Rerun, changed_variable
from openmdao_cribdo.execution.store.database import Database
from openmdao_cribdo.execution.store.lock import in_use
from openmdao_cribdo.files.paths import naming
from openmdao_cribdo.files.run_store import reporting_damage

_AFRESH = "It was left as it is. To start afresh, delete it or give store another path."

# Which store has each file open in this process. A later one takes over from an idle one.
_holders: weakref.WeakValueDictionary[Path, RunStore] = weakref.WeakValueDictionary()


class RunStore:
    """Opens its file at the first job. A stored run counts as it did when it was made.

    ``engine`` makes the runs of the check. It tries a stored failure if ``counts_failures``.
    """

    def __init__(
        self,
        path: Path,
        interface: Interface,
        engine: Engine,
        batch: int,
        timeout: float | None,
        counts_failures: bool,
    ) -> None:
        self._path, self._engine, self._batch = path, engine, batch
        self._timeout, self._counts_failures = timeout, counts_failures
        self._variables = encoding.variables_of(interface)
        self._defaults = encoding.defaults_of(interface)
        self._database: Database | None = None
        self._token: str | None = None  # Of the file, once that is known to be this model's.
        self._unchecked: set[int] = set()
        self._is_full = False
        self.is_busy = False

    def close(self) -> None:
        """Leave one file, which another study may have. The next job opens it again."""
        database, self._database = self._database, None
        if database is not None:
            database.close()

    def run(self, job: Job, engine: Engine, advance: Callable[..., None]) -> Result:
        self.is_busy = True
        try:
            return self._run(self._checked(job), job, engine, advance)
        finally:
            self.is_busy = False

    def _run(
        self, database: Database, job: Job, engine: Engine, advance: Callable[..., None]
    ) -> Result:
        answer = Answer(job, encoding.request_for(job, self._defaults))
        with self._reading():
            distrusted = answer.look_up(database, self._trusts)
        missing = answer.missing()
        advance(len(job) - len(missing), stored=True)

        def deliver(rows: slice, part: Result) -> None:
            runs = answer.take(missing[rows], part)
            if not self._is_full:
                self._keep(database, answer, runs, distrusted)
            advance(rows.stop - rows.start)

        if len(missing):
            engine.run(job.part(missing), deliver)
        return answer.result()

    def _trusts(self, failure: str) -> bool:
        """A run that now has more time is tried again."""
        limit = timeout_in(failure)
        return limit is None or (self._timeout or math.inf) <= limit

    def _keep(self, database: Database, answer: Answer, runs: list, old: dict[bytes, list]) -> None:
        try:
            if answer.design is None:
                answer.design = database.add_design(answer.request, answer.values, answer.nominal)
            if old:
                database.forget([stale for run in runs for stale in old.get(run[0], ())])
            database.add_batch(answer.design, runs)
            self._token = database.token
        except sqlite3.Error as error:
            self._is_full = True
            warnings.warn(
                f"{self._path}: the store cannot be written ({error}). The study goes on, but its "
                "further runs are not kept.",
                RiskWarning,
                stacklevel=2,
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with naming(self._path), reporting_damage(_AFRESH):
                yield
        except ValueError:
            self.close()
            raise

    def _checked(self, job: Job) -> Database:
        if self._database is None:
            holder = _holders.get(self._path, self)
            if holder is not self and holder.is_busy:
                raise in_use(self._path)
            holder.close()
            with self._reading():
                self._database = Database(self._path, self._variables)
            _holders[self._path] = self
        database = self._database
        is_new = database.token != self._token
        if not is_new and not self._unchecked:
            return database
        rerun = Rerun(database, lambda job: collected(self._engine, job), self._batch)
        try:
            with reporting_damage(f"{self._path}: {_AFRESH}"):
                self._unchecked = set(database.requests) if is_new else self._unchecked
                difference = changed_variable(database, self._variables, self._defaults)
                if difference := difference or rerun.difference(self._unchecked, job):
                    raise ValueError(
                        f"{self._path}: the store holds the runs of another model, or of one that "
                        f"does not repeat itself: {difference}. {_AFRESH}"
                    )
                if is_new and self._counts_failures and rerun.failure_is_cured(job):
                    self._forget_failures(database)
        except BaseException:
            self.close()
            raise
        self._token = database.token if database.requests else None
        return database

    def _forget_failures(self, database: Database) -> None:
        failures = list(database.failures())
        warnings.warn(
            f"{self._path}: a sample that failed before now runs, so the {len(failures):,} stored "
            "failures are tried again. If the model was changed in a way that affects other "
            "samples too, delete the store to start afresh.",
            RiskWarning,
            stacklevel=2,
        )
        database.forget(failures)
