"""A store of model runs as a table: a row for each run, with its inputs and its outputs."""

import math
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files import run_store
from openmdao_cribdo.files.table import Request, Table, check_cells


def read_store(file: Path, request: Request) -> Table:
    """Read the runs that have the chosen columns; by default those that most runs have."""
    with run_store.reporting_damage("Copy it again."), closing(run_store.read_only(file)) as store:
        store.execute("BEGIN")  # One view of a store that is still growing.
        run_store.check_version(store)
        counts = dict(
            store.execute(
                "SELECT request, count(*) FROM runs JOIN designs ON designs.id = runs.design "
                "GROUP BY request"
            )
        )
        requests = run_store.records_in(store, "request")
        query = "SELECT design FROM runs ORDER BY id DESC LIMIT 1"
        latest = [run_store.design_at(store, design).request for (design,) in store.execute(query)]
        editions = [None, *(requests.get(number, {}).get("edition") for number in latest)]
        outdated = sum(
            counts.pop(n, 0) for n in requests if requests[n].get("edition") not in editions
        )
        plain = {
            number: asked
            for number, asked in requests.items()
            if number in counts and asked["type"] == "<f8" and not asked["wrt"]
        }
        if not plain:
            raise ValueError("the store holds no runs yet.")
        known = [name for asked in plain.values() for name in _names(asked)]
        if request.columns is None:
            known = _names(plain[max(plain, key=counts.__getitem__)])
        names = request.choose(dict.fromkeys(known))
        variables = run_store.model_in(store)[1]
        fitting = {n: asked for n, asked in plain.items() if set(names) <= set(_names(asked))}
        if not fitting:
            raise ValueError(f"no run has all of {', '.join(names)}. Choose fewer with columns=.")
        count = sum(counts[number] for number in fitting)
        check_cells(count * sum(math.prod(variables[name]["shape"]) for name in names))
        blocks = list(_blocks(store, fitting))
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in names}
    finished = np.all([np.isfinite(column).all(axis=1) for column in columns.values()], axis=0)
    if not finished.any():
        raise ValueError("every run in the store failed. Read their inputs alone, with columns=.")
    for name, column in columns.items():
        shape = variables[name]["shape"] if column.shape[1] > 1 else ()
        columns[name] = column[finished].reshape(-1, *shape)
    units = {name: variables[name]["units"] for name in names if variables[name]["units"]}
    table = request.table(columns, units)
    if outdated:
        table.notes.append(f"{outdated:,} runs from before the model was edited are left out.")
    if not finished.all():
        table.notes.append(
            f"{count - finished.sum():,} of {count:,} runs failed, and are left out. A risk from "
            "the others is too low. With only inputs in columns=, all are read."
        )
    return table


def _names(asked: dict[str, Any]) -> list[str]:
    return [*asked["sampled"], *asked["design"], *asked["outputs"]]


def _blocks(store: sqlite3.Connection, requests: dict[int, dict]) -> Iterator[dict[str, Array]]:
    """Yield the columns of each design's runs. An input has the value that the model was given."""
    query = f"SELECT {run_store.RUN_COLUMNS} FROM runs WHERE design = ? ORDER BY id"
    for number, request in store.execute("SELECT id, request FROM designs ORDER BY id").fetchall():
        if request not in requests:
            continue
        asked, design = requests[request], run_store.design_at(store, number).values
        runs = [run_store.verified(row) for row in store.execute(query, (number,))]
        columns = _split([design] * len(runs), asked["design"])
        for name, sample in _split([run.sample for run in runs], asked["sampled"]).items():
            combine = {"add": np.add, "multiply": np.multiply}.get(asked["perturb"].get(name))
            columns[name] = combine(columns[name], sample) if combine else sample
        yield _split([run.results for run in runs], asked["outputs"]) | columns


def _split(rows: list[bytes], sizes: dict[str, int]) -> dict[str, Array]:
    table = np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), sum(sizes.values()))
    return dict(
        zip(sizes, np.split(table, np.cumsum([*sizes.values()], dtype=int), 1), strict=False)
    )
