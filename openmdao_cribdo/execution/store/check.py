"""Making sure that a store was filled by the model that now asks it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from openmdao_cribdo.execution.job import Job, Result
from openmdao_cribdo.execution.store import encoding
from openmdao_cribdo.execution.store.database import Database
from openmdao_cribdo.files.run_store import Run

# Relative tolerances. Another machine rounds otherwise, and finite differences magnify that.
_VALUES, _DERIVATIVES = 1e-9, 1e-5
_LOOKED_AT = 2048


def changed_variable(
    database: Database,
    variables: Mapping[str, Any],
    defaults: Mapping[str, str],
    requests: set[int],
) -> str | None:
    """Return how the model's variables, or the inputs that runs left alone, have changed."""
    for name in sorted({*variables, *database.variables}):
        now, then = variables.get(name), database.variables.get(name)
        if now is None or then is None:
            return f"only {'this' if then is None else 'that'} model has the variable {name!r}"
        for what in then:
            if now[what] != then[what]:
                return f"{name!r} has the {what} {now[what]!r}, and had {then[what]!r}"
    for number in requests:
        for name, digest in database.requests[number]["fixed"].items():
            if defaults.get(name) != digest:
                return f"the model gives its input {name!r} another value"
    return None


class Rerun:
    """Runs a few stored points again: three, and one for each further output or gradient."""

    def __init__(self, database: Database, run: Callable[[Job], Result], batch: int) -> None:
        self._database, self._run, self._batch = database, run, batch

    def difference(self, requests: set[int], like: Job) -> str | None:
        """Return the first difference. Requests that are found in order leave ``requests``."""
        seen: set[tuple] = set()
        latest = {n: self._database.some_runs(n, _LOOKED_AT, latest=True) for n in sorted(requests)}
        for number in sorted(latest, key=lambda n: self._precedence(n, len(latest[n]))):
            request, runs = self._database.requests[number], latest[number]
            news = {(of, wrt) for of in request["outputs"] for wrt in [None, *request["wrt"]]}
            if runs and not news <= seen:
                table = np.array([np.frombuffer(run.results, request["type"]) for run in runs])
                chosen = list(self._telling(number, runs, table.real))[: 1 if seen else 3]
                if self._job(chosen[:1], like) is None:
                    continue
                for run in dict.fromkeys(chosen):
                    if text := self._compare(run, np.abs(table).max(axis=0), like):
                        return text
                seen |= news
            requests.discard(number)
        return None

    def failure_is_cured(self, requests: set[int], like: Job) -> bool:
        """Whether the latest failure that is safe to repeat fails no more."""
        for run in self._database.failures(requests):
            if encoding.failure_from(str(run.failure)).kind not in ("timeout", "crash"):
                job = self._job([run], like)
                return job is not None and not self._run(job).failures
        return False

    def _precedence(self, number: int, count: int) -> tuple:
        request = self._database.requests[number]
        return bool(request["wrt"]), request["type"] != "<f8", -count

    def _telling(self, request: int, runs: list[Run], table: Any) -> Iterator[Run]:
        """Yield the runs with the highest and the lowest result, where risks lie, and the first."""
        table = np.nan_to_num(table)
        with np.errstate(all="ignore"):
            scores = np.nan_to_num((table - table.mean(axis=0)) / table.std(axis=0))
        yield runs[scores.max(axis=1).argmax()]
        yield runs[scores.min(axis=1).argmin()]
        yield from self._database.some_runs(request, 1, latest=False)

    def _job(self, runs: list[Run], like: Job) -> Job | None:
        design = self._database.design(runs[0].design)
        request, samples = self._database.requests[design.request], [run.sample for run in runs]
        return encoding.job_from(request, design.values, design.nominal, samples, like)

    def _compare(self, run: Run, scale: Any, like: Job) -> str | None:
        text = self._compare_among([run], run, scale, like)
        if text and len(batch := self._database.batch_of(run, self._batch)) > 1:
            # A solver stops when a whole batch has converged, so the others may have mattered.
            return self._compare_among(batch, run, scale, like)
        return text

    def _compare_among(self, runs: list[Run], run: Run, scale: Any, like: Job) -> str | None:
        job, row = self._job(runs, like), runs.index(run)
        assert job is not None
        result = self._run(job)
        if row in result.failures:
            return f"a stored run now fails: {result.failures[row].strip().splitlines()[0]}"
        request = self._database.requests[self._database.design(run.design).request]
        now, then = (
            encoding.table_of(result, request)[row],
            np.frombuffer(run.results, request["type"]),
        )
        names = [repr(name) for name, size in request["outputs"].items() for _ in range(size)]
        allowed = _VALUES * np.fmax(scale, np.abs(then))
        for (of, wrt), block in sorted(result.derivatives.items()):
            entries = slice(len(names), len(names) + block[0].size)
            allowed[entries] = _DERIVATIVES * np.fmax(scale, np.abs(then))[entries].max()
            names += [f"d({of})/d({wrt})"] * block[0].size
        same = (now == then) | (np.isnan(now) & np.isnan(then))
        with np.errstate(invalid="ignore"):
            same |= np.abs(now - then) <= allowed
        entry = same.argmin()
        if same[entry]:
            return None
        return f"at a stored point {names[entry]} is {now[entry]:.12g}, and was {then[entry]:.12g}"
