"""Store a run's final samples and its certificate in its recorder file, once.

They go in a row of their own in the table that OpenMDAO keeps for viewer data, so the file stays
a stock recorder file. Arrays are little-endian doubles in base64.
"""

from __future__ import annotations

import base64
import json
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.certificate import Certificate
from openmdao_cribdo.certification.subjects import groups_of, subjects_of
from openmdao_cribdo.components.risk_comp import RiskComp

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
    publish(prob, certificate)


def publish(prob: om.Problem, certificate: Certificate | None) -> None:
    """Give the result to the problem's recorders and to the listeners, if there are any."""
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
    inputs = {
        group.pathname: {
            name: {"units": samples.units.get(name), **_packed(samples[name])} for name in samples
        }
        for group in groups_of(prob)
        for samples in [group.options["samples"]]
    }
    arrays: dict[str, Any] = {}  # Risks of one output share its samples and its weights.
    risks = {}
    for subject in subjects_of(prob):
        component = subject.component
        value = subject.sampled_value().reshape(subject.shape)
        risk: dict[str, Any] = {"definition": subject.risk.tag(), "value": _packed(value)}
        if isinstance(component, RiskComp):
            supply, values = component._link[2], component.get_nonlinear_vectors()[0]["samples"]
            risk |= {
                "samples": _shared(arrays, values),
                "weights": None if supply.mass is None else _shared(arrays, supply.mass),
                "population": supply.population,
                "group": subject.sources[0].pathname if subject.output else None,
                "output": subject.output,
            }
        risks[subject.name] = risk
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
