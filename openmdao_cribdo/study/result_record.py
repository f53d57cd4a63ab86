"""Store a run's final samples and its certificate in its recorder file, once.

They go in a row of their own in the table that OpenMDAO keeps for viewer data, so the file stays
a stock recorder file. Arrays are little-endian doubles in base64.
"""

from __future__ import annotations

import base64
import json
import sqlite3
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.study.problem import RiskProblem

KEY_PREFIX, FORMAT_VERSION = "openmdao_cribdo.result:", 1
# Called with each result. The report plugin registers here.
listeners: list[Callable[[om.Problem, Certificate | None], None]] = []


def record_result(prob: om.Problem, certificate: Certificate | None = None) -> None:
    """Store the current samples, and a certificate if given, in the problem's SqliteRecorders.

    ``optimize`` does this itself. Call it after a plain ``run_driver``, before ``cleanup``.
    """
    if not _openmdao.is_finally_set_up(prob) or not sqlite_recorders(prob):
        raise RuntimeError(
            "There is no recorder to store the result in. Add an om.SqliteRecorder to the driver "
            "before the run."
        )
    _store(prob, certificate)


def publish(problem: RiskProblem, certificate: Certificate) -> None:
    """Give the result to the problem's recorders and listeners. A failed write only warns."""
    try:
        _store(problem.prob, certificate)
    except (OSError, sqlite3.Error) as error:
        warnings.warn(
            f"The result could not be written to the recorder or the report ({error}). It is in "
            "the certificate that is returned: write that to another disk.",
            RiskWarning,
            stacklevel=4,
        )


def _store(prob: om.Problem, certificate: Certificate | None) -> None:
    for recorder in sqlite_recorders(prob):
        # The samples belong to this case. A later run in the same file makes them out of date.
        data = result_of(prob, certificate) | {"last_case": _openmdao.recorded_cases(recorder)}
        recorder.record_viewer_data(data, key=KEY_PREFIX + uuid.uuid4().hex)
    for listener in listeners:
        listener(prob, certificate)


def sqlite_recorders(prob: om.Problem) -> list[om.SqliteRecorder]:
    return [found for found in _openmdao.recorders(prob) if isinstance(found, om.SqliteRecorder)]


def result_of(prob: om.Problem, certificate: Certificate | None) -> dict[str, Any]:
    """Return the stored form of the problem's current state."""
    problem = RiskProblem(prob)
    inputs = {
        group.pathname: {
            name: {"units": samples.units.get(name), **_packed(samples[name])} for name in samples
        }
        for group in problem.groups
        for samples in [group.samples_in_use]
    }
    arrays: dict[str, Any] = {}  # Risks of one output share its samples and its weights.
    risks = {}
    for risk in problem.risks:
        component, found = risk.component, certificate and certificate.risks.get(risk.name)
        # The problem's own samples have not always been run at the design that was certified.
        is_stale = (
            found
            and certificate
            and (certificate.status == "interrupted" or np.isnan(found.sampled_value).all())
        )
        value = np.reshape(
            found.estimate if found and is_stale else risk.sampled_value(), risk.shape
        )
        stored: dict[str, Any] = {"definition": risk.risk.tag(), "value": _packed(value)}
        stored["output"] = risk.output
        if isinstance(component, RiskComp) and not is_stale:
            info = component.link.info
            stored |= {
                "samples": _shared(arrays, component.current_samples()),
                "weights": None if info.mass is None else _shared(arrays, info.mass),
                "population": info.population,
                "group": risk.model.path if risk.model else None,
            }
        risks[risk.name] = stored
    return {
        "format_version": FORMAT_VERSION,
        "inputs": inputs,
        "arrays": arrays,
        "risks": risks,
        "certificate": None if certificate is None else json.loads(certificate.to_json()),
    }


def unpacked(stored: dict[str, Any]) -> Array:
    return np.frombuffer(base64.b64decode(stored["data"]), "<f8").reshape(stored["shape"])


def _packed(values: Array) -> dict[str, Any]:
    data = base64.b64encode(values.real.astype("<f8").tobytes()).decode()
    return {"shape": list(values.shape), "data": data}


def _shared(arrays: dict[str, Any], values: Array) -> str:
    packed = _packed(values)
    key = next((key for key, other in arrays.items() if other == packed), str(len(arrays)))
    arrays[key] = packed
    return key
