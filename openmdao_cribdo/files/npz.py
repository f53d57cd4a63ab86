"""The library's own format: a versioned NumPy archive that needs no pickle."""

import json
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.files.table import Request, Table, check_bytes

HEADER = "cribdo_samples"
VERSION = 1


def write_npz(table: Table, stream: BinaryIO) -> None:
    """Write the arrays by position, so that no name has to be a valid file name."""
    inputs = [{"name": name, "units": table.units.get(name)} for name in table.columns]
    header = {
        "version": VERSION,
        "inputs": inputs,
        "weighted": table.weights is not None,
        "population": None if table.population is None else int(table.population),
    }
    arrays: dict[str, Any] = {HEADER: np.array(json.dumps(header))}
    arrays |= {f"input_{i}": values for i, values in enumerate(table.columns.values())}
    if table.weights is not None:
        arrays["weights"] = table.weights
    np.savez(stream, **arrays)
    check_bytes(stream.tell())


def read_npz(file: Path, request: Request) -> Table:
    """Read an archive of arrays."""
    with np.load(file, allow_pickle=False) as archive:
        if HEADER not in archive:
            fix = "To use its arrays as samples, call SampleSet(numpy.load(path))."
            raise ValueError(f"this npz was not written by SampleSet.write. {fix}")
        names, units, weighted, population = _header(_array(archive, HEADER, "U"))
        chosen = request.choose(names)
        columns = {name: _array(archive, f"input_{names.index(name)}", "f") for name in chosen}
        weights = _array(archive, "weights", "f") if weighted else None
    return request.table(columns, units, weights, population)


def _header(stored: Array) -> tuple[list[str], dict[str, str], bool, int | None]:
    try:
        header = json.loads(stored.item())
        if (version := header["version"]) > VERSION:
            raise ValueError(f"the file has format version {version}. Upgrade openmdao_cribdo.")
        names = [entry["name"] for entry in header["inputs"]]
        units = {e["name"]: e["units"] for e in header["inputs"] if e["units"] is not None}
        weighted, population = header["weighted"], header["population"]
        named = all(isinstance(text, str) for text in (*names, *units.values()))
        counted = population is None or (weighted and type(population) is int and population > 0)
        if version == VERSION and named and len(set(names)) == len(names) and counted:
            return names, units, weighted, population
    except (KeyError, TypeError, json.JSONDecodeError):
        pass
    raise _damaged("its header is not valid")


def _array(archive: Any, key: str, kind: str) -> Array:
    try:
        array = np.asarray(archive[key])
    except (KeyError, ValueError, TokenError):
        raise _damaged(f"{key!r} is missing or is no plain array") from None
    if array.dtype.kind != kind:
        raise _damaged(f"{key!r} has the type {array.dtype}")
    return array


def _damaged(reason: str) -> ValueError:
    return ValueError(f"the file is damaged ({reason}). Copy or write it again.")
