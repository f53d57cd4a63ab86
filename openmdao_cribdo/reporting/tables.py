"""Runs as tables."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_cribdo.files.paths import PathLike, replacing
from openmdao_cribdo.reporting.run import Run


def compare_runs(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Return a row for each run, with its verdict, objective, design and risks.

    Every row has the same keys, with None where a run has no such value, so the result suits
    ``pandas.DataFrame``.
    """
    rows = []
    for run in runs:
        certificate = run.certificate
        row: dict[str, Any] = {
            "run": run.name,
            "status": certificate and certificate.status,
            "verdict": certificate and certificate.verdict,
            "objective": run.objective,
            "model runs": certificate and certificate.model_runs,
        }
        values = {_with_units(run, name): value for name, value in run.design.items()}
        values |= {f"{name}.{risk.measure}": risk.value for name, risk in run.risks.items()}
        for name, value in values.items():
            row |= dict(_entries(f"{name} (variable)" if name in row else name, value))
        rows.append(row)
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return [{key: row.get(key) for key in keys} for row in rows]


def write_history(run: Run, path: PathLike) -> None:
    """Write a run's history as CSV, with a row for each case."""
    columns: dict[str, Any] = {}
    for name, values in run.history.items():
        flat = values.reshape(len(values), -1).T
        label = _with_units(run, name)
        columns |= {label if len(flat) == 1 else f"{label}[{i}]": c for i, c in enumerate(flat)}
    write_csv(path, [list(columns), *np.transpose(list(columns.values())).tolist()])


def write_csv(path: PathLike, rows: Sequence[Sequence[Any]]) -> None:
    """Write rows, with a quote mark before any text that a spreadsheet would run as a formula."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in "=+-@" else cell
            for cell in row
        ]
        for row in rows
    )
    with replacing(Path(path)) as stream:
        stream.write(text.getvalue().encode("utf-8-sig"))


def _with_units(run: Run, name: str) -> str:
    return f"{name} [{run.units[name]}]" if name in run.units else name


def _entries(name: str, value: Any) -> Iterator[tuple[str, float | None]]:
    flat = [None] if value is None else np.ravel(value).tolist()
    for index, entry in enumerate(flat):
        yield (name if len(flat) == 1 else f"{name}[{index}]"), entry
