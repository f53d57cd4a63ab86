"""Answers what it can of a job from earlier runs, and keeps each new run as it finishes."""

from __future__ import annotations

import logging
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
from openmdao_cribdo.execution.model import Interface, Model
from openmdao_cribdo.execution.store import encoding
from openmdao_cribdo.execution.store.answer import Answer
from openmdao_cribdo.execution.store.check import Rerun, changed_variable
from openmdao_cribdo.execution.store.database import Database, files_of
from openmdao_cribdo.execution.store.edition import Edition
from openmdao_cribdo.execution.store.lock import in_use
from openmdao_cribdo.execution.watch import FileUse, SharedPath
from openmdao_cribdo.files.paths import naming
from openmdao_cribdo.files.run_store import reporting_damage

_AFRESH = "It was left as it is. To start afresh, delete it or give store another path."
logger = logging.getLogger("openmdao_cribdo")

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
        model: Model,
        engine: Engine,
        timeout: float | None,
        counts_failures: bool,
    ) -> None:
        self._path, self._model, self._engine = path, model, engine
        self._edition = Edition(model, map(str, files_of(path)))
        self._number: int | None = None  # Of the edition in the file.
        self._renewals = -1  # Of the model, when the edition began.
        self._timeout, self._counts_failures = timeout, counts_failures
        self._variables = encoding.variables_of(interface)
        self._defaults = encoding.defaults_of(interface)
        self._database: Database | None = None
        self._token: str | None = None  # Of the file, once that is known to be this model's.
        self._unchecked: set[int] = set()
        self._is_full = self._takes_old = False
        self.is_busy = False

    def close(self) -> None:
        """Leave one file, which another study may have. The next job opens it again."""
        database, self._database = self._database, None
        if database is not None:
            database.close()

    def run(
        self, job: Job, engine: Engine, advance: Callable[..., None], may_judge: bool
    ) -> Result:
        """If a verdict may rest on the job, it gets no run whose dependencies are unknown."""
        self.is_busy = True
        try:
            database = self._checked(job)
            with self._reading():
                last = database.last_run()
            try:
                result = self._run(database, job, engine, advance, may_judge)
            except SharedPath:  # Workers may have read each other's files.
                self._write(database.forget_after, last)
                raise
            finally:
                self._model.note_runs()
                self._edition.note_runs()
                if self._database is not None:
                    self._describe(database)
            if self._edition.has_changed_file():  # No one can tell which runs had the old one.
                self._write(database.forget_after, last)
            return result
        finally:
            self.is_busy = False

    def _run(
        self,
        database: Database,
        job: Job,
        engine: Engine,
        advance: Callable[..., None],
        may_judge: bool,
    ) -> Result:
        answer = Answer(job, encoding.request_for(job, self._defaults) | {"edition": self._number})
        editions = (
            {self._number or 0, None} if self._takes_old and not may_judge else {self._number or 0}
        )
        with self._reading():
            distrusted = answer.look_up(database, editions, self._timeout or math.inf)
        missing = answer.missing()
        advance(len(job) - len(missing), stored=True)

        def keep(runs: list) -> None:
            if answer.design is None:
                answer.design = database.add_design(answer.request, answer.values, answer.nominal)
            if distrusted:
                database.forget([stale for run in runs for stale in distrusted.get(run[0], ())])
            database.add_batch(answer.design, runs)

        def deliver(rows: slice, part: Result, files: FileUse) -> None:
            if self._edition.take(files):
                self._describe(database)
            self._write(keep, answer.take(missing[rows], part))
            advance(rows.stop - rows.start)

        if len(missing):
            engine.run(job.part(missing), deliver)
        return answer.result()

    def _describe(self, database: Database) -> None:
        """Bring the file's record of this edition up to date."""

        def put() -> None:
            self._number = database.put_edition(self._number, record)

        if (record := self._edition.record()) != database.editions.get(self._number or 0):
            self._write(put)

    def _write(self, write: Callable[..., None], *arguments: object) -> None:
        try:
            if not self._is_full:
                write(*arguments)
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
            if self._database.token == self._token and self._number in self._database.editions:
                # Another study may have learnt of further files meanwhile.
                self._edition.learn(self._database.editions[self._number])
        database = self._database
        try:
            with reporting_damage(f"{self._path}: {_AFRESH}"):
                self._check(database, job)
        except BaseException:
            self._token = None
            self.close()
            raise
        return database

    def _check(self, database: Database, job: Job) -> None:
        """Find the edition that the model now is, and repeat a few of the runs that it may use."""
        is_new = database.token != self._token
        if (
            not is_new
            and self._model.renewals == self._renewals
            and not self._edition.has_changed_file()
        ):
            self._repeat(database, job)
            return
        self._model.renew()  # Its setup must be seen, and must read the files as they now are.
        self._engine.close()
        self._renewals, self._takes_old = self._model.renewals, is_new
        self._number, change = self._edition.begin(database.editions)
        # Where no edition fits, the latest shows whether this is another model altogether.
        tried = {self._number or max(database.editions, default=None), None} if is_new else set()
        self._unchecked = database.requests_of(tried)
        self._repeat(database, job)
        if self._number and (change := self._edition.adopt(database.editions[self._number])):
            self._number = None
        self._tell(database, None if self._number else change)
        if self._number and self._counts_failures:
            requests = database.requests_of({self._number})
            if self._rerun(database).failure_is_cured(requests, job):
                self._forget_failures(database, requests)
        self._token = database.token
        self._describe(database)

    def _repeat(self, database: Database, job: Job) -> None:
        if self._unchecked or database.token != self._token:
            found = changed_variable(database, self._variables, self._defaults, self._unchecked)
            if found := found or self._rerun(database).difference(self._unchecked, job):
                raise ValueError(
                    f"{self._path}: the store holds the runs of another model, or of one that "
                    f"does not repeat itself: {found}. {_AFRESH}"
                )
            self._edition.note_runs()

    def _rerun(self, database: Database) -> Rerun:
        def run(job: Job) -> Result:
            return collected(self._engine, job, lambda count, files: self._edition.take(files))

        return Rerun(database, run, self._model.runner.batch)

    def _tell(self, database: Database, change: str | None) -> None:
        if change:
            logger.warning(
                f"{self._path}: {change} is not as it was when the stored runs were made. They "
                "stay in the file, and are not used."
            )
        if self._takes_old and database.requests_of({None}):
            logger.warning(
                f"{self._path}: an earlier release made some of its runs, and did not record what "
                "they depend on. They are used, but for no verdict. If the model or its files have "
                "changed since, delete the store."
            )

    def _forget_failures(self, database: Database, requests: set[int]) -> None:
        failures = list(database.failures(requests))
        warnings.warn(
            f"{self._path}: a sample that failed before now runs, so the {len(failures):,} stored "
            "failures are tried again. If the model was changed in a way that affects other "
            "samples too, delete the store to start afresh.",
            RiskWarning,
            stacklevel=2,
        )
        database.forget(failures)
