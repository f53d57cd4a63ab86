"""Jobs and results as the store has them: a request in JSON, and rows of bytes."""

from __future__ import annotations

import hashlib
import json
import pickle
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.engines.recipe import described
from openmdao_cribdo.execution.job import Failure, Job, Result
from openmdao_cribdo.execution.model import Interface

Request = dict[str, Any]


def variables_of(interface: Interface) -> dict[str, dict[str, Any]]:
    """Return what is compared between a model and the one that filled a store."""
    variables: dict[str, dict[str, Any]] = {
        name: {"role": "discrete", "shape": [], "units": None} for name in interface.discrete_inputs
    }
    for role, group in (("output", interface.outputs), ("input", interface.inputs)):
        for name, variable in group.items():
            variables[name] = {"role": role, "shape": [*variable.shape], "units": variable.units}
    return variables


def defaults_of(interface: Interface) -> dict[str, str]:
    """Return a digest of the value that each input has in the model as it is built."""
    found = {name: _digest(np.asarray(v.default).tobytes()) for name, v in interface.inputs.items()}
    for name, value in interface.discrete_inputs.items():
        found[name] = _digest(described(value).encode())
    return found


def request_for(job: Job, defaults: Mapping[str, str]) -> Request:
    """Return all that a job's results depend on, but for the values of its design and samples."""
    given = {*job.design, *job.columns, *job.discrete}
    return {
        "design": {name: job.design[name].size for name in sorted(job.design)},
        "sampled": {name: job.columns[name].shape[1] for name in sorted(job.columns)},
        "perturb": dict(job.perturb),
        "discrete": {name: _discrete(name, value) for name, value in job.discrete.items()},
        "fixed": {name: digest for name, digest in defaults.items() if name not in given},
        "outputs": {name: int(job.outputs[name]) for name in sorted(job.outputs)},
        "wrt": sorted(job.wrt),
        "by_samples": bool(job.wrt) and job.by_samples,
        "type": "<c16" if any(map(np.iscomplexobj, job.design.values())) else "<f8",
    }


def _discrete(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (bool, int, str, type(None)) or (type(value) is float and value == value):
        return value
    try:
        return {"digest": _digest(pickle.dumps(value))}
    except Exception as error:
        raise TypeError(
            f"The store cannot tell one value of the discrete input {name!r} from another "
            f"({error}). Set it in the function that builds the model."
        ) from error


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def covers(stored: Request, wanted: Request) -> bool:
    """Whether runs for one request answer another: the same, or values of some of its outputs."""
    if wanted["wrt"] or not wanted["outputs"].items() <= stored["outputs"].items():
        return stored | {"edition": None} == wanted | {"edition": None}
    aside = {"outputs": None, "edition": None}
    return stored | aside == wanted | aside


def failure_text(failure: Failure) -> str:
    return json.dumps({"kind": failure.kind, "timeout": failure.timeout, "text": failure})


def failure_from(text: str) -> Failure:
    """Read the failure of a request that has an edition. Earlier ones have no kind."""
    return Failure(**json.loads(text))


def design_bytes(job: Job, request: Request) -> bytes:
    return b"".join(np.asarray(job.design[n], request["type"]).tobytes() for n in request["design"])


def rows_of(columns: Mapping[str, Array]) -> list[bytes]:
    if not columns:
        return []
    table = np.hstack([columns[name] for name in sorted(columns)]).astype("<f8", order="C")
    return table.view(f"V{8 * table.shape[1]}").ravel().tolist()


def job_from(
    request: Request, design: bytes, nominal: bytes, samples: Iterable[bytes], like: Job
) -> Job | None:
    """Return the job that stored runs were made for.

    A discrete value that is no number or text is taken from ``like``, and None returned if that
    has another.
    """
    discrete = dict(request["discrete"])
    for name, value in discrete.items():
        if isinstance(value, dict):
            if name not in like.discrete or _discrete(name, like.discrete[name]) != value:
                return None
            discrete[name] = like.discrete[name]
    values = _split(np.frombuffer(design, request["type"])[None].copy(), request["design"])

    def columns(rows: Iterable[bytes]) -> dict[str, Array]:
        return _split(np.array([np.frombuffer(row, "<f8") for row in rows]), request["sampled"])

    return Job(
        {name: value[0] for name, value in values.items()},
        columns(samples),
        request["perturb"],
        request["outputs"],
        tuple(request["wrt"]),
        keep_going=True,
        by_samples=request["by_samples"],
        discrete=discrete,
        nominal=columns([nominal]) if nominal else {},
    )


def _split(table: Array, sizes: Mapping[str, int]) -> dict[str, Array]:
    ends = np.cumsum([*sizes.values()], dtype=int)
    return dict(zip(sizes, np.split(table, ends, axis=1), strict=False))


def table_of(result: Result, request: Request) -> Array:
    """Return a row for each sample: its outputs, and then its derivatives."""
    parts = [result.values[name] for name in request["outputs"]]
    for pair in sorted(result.derivatives):
        parts.append(result.derivatives[pair].reshape(len(parts[0]), -1))
    return np.concatenate(parts, axis=1, dtype=request["type"])


def fill(result: Result, rows: Array, table: Array, request: Request) -> None:
    """Put rows as `table_of` makes them for ``request`` in a result, which may want fewer."""
    start = 0
    for name, size in request["outputs"].items():
        if name in result.values:
            result.values[name][rows] = table[:, start : start + size]
        start += size
    for pair in sorted(result.derivatives):
        block = result.derivatives[pair]
        size = block[0].size
        block[rows] = table[:, start : start + size].real.reshape(-1, *block.shape[1:])
        start += size
