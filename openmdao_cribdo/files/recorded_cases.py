"""The cases of a DOEDriver or an AnalysisDriver as samples."""

import re
from pathlib import Path

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.recorder_database import Case, RecorderDatabase, load_database
from openmdao_cribdo.files.table import Request, Table


def read_cases(file: Path, request: Request) -> Table:
    """Read the recorded variables under their promoted names, in the model's units."""
    database = load_database(file)
    cases = database.driver_cases
    if not cases:
        raise ValueError("no driver case was recorded. Add the recorder to the driver.")
    for case in cases:
        if not re.search(r"rank\d+:(DOEDriver|AnalysisDriver)", case.name):
            fault = f"case {case.name!r} is not from a DOEDriver or an AnalysisDriver"
            raise ValueError(f"{fault}, and the steps of another driver are not samples.")
    known = _promoted_names(database)
    names = request.choose(known)
    if request.columns is None:
        names = [n for n in names if n == request.weights or _has_numbers(cases, known[n])]
    failed = [case for case in cases if not case.success]
    computed = [name for name in names if not _is_independent(database, known[name])]
    if failed and computed:
        raise ValueError(
            f"{len(failed)} of {len(cases)} cases failed, first {failed[0].name!r}, so they have "
            f"no valid {computed[0]!r}. No case is dropped: run them again, or choose only "
            "sampled inputs with columns=."
        )
    columns = {name: _column(cases, name, known[name]) for name in names}
    units = {name: database.variables.get(known[name], {}).get("units") for name in names}
    return request.table(columns, {name: unit for name, unit in units.items() if unit})


def _promoted_names(database: RecorderDatabase) -> dict[str, str]:
    """Return the absolute name of each recorded variable, by the name that a user knows."""
    promoted, variables = database.promoted, database.variables
    fed = {source: name for name, source in database.connections.items()}
    names = {}
    for name in dict.fromkeys(name for case in database.driver_cases for name in case.outputs):
        if name.startswith("_auto_ivc.") and name in fed:
            names[promoted["input"].get(fed[name], name)] = name
        else:
            names[promoted["output"].get(name, name)] = name
    for name in dict.fromkeys(name for case in database.driver_cases for name in case.inputs):
        source = variables.get(database.connections.get(name, name), {})
        # An input that takes a part of its source must not stand for the whole.
        whole = source.get("size") == variables.get(name, {}).get("size")
        names.setdefault(promoted["input"].get(name, name) if whole else name, name)
    return names


def _is_independent(database: RecorderDatabase, name: str) -> bool:
    source = database.connections.get(name, name)
    tags = database.variables.get(source, {}).get("tags", ())
    return source.startswith("_auto_ivc.") or "openmdao:indep_var" in tags


def _value(case: Case, name: str) -> Array:
    return case.outputs.get(name, case.inputs.get(name, np.array(None)))


def _has_numbers(cases: list[Case], name: str) -> bool:
    return any(_value(case, name).dtype.kind in "iuf" for case in cases)


def _column(cases: list[Case], name: str, absolute: str) -> Array:
    values = [_value(case, absolute) for case in cases]
    for case, value in zip(cases, values, strict=True):
        numeric = value.dtype.kind in "biuf" and np.isfinite(value).all()
        if not numeric or value.shape != values[0].shape:
            raise ValueError(
                f"case {case.name!r}, variable {name!r}: the value is missing, not finite or of "
                "another shape. Run the case again, or choose others with columns=."
            )
    column = np.array(values, dtype=float)
    return column[:, 0] if column.shape[1:] == (1,) else column
