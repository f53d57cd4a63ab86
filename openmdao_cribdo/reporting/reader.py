"""Make a Run from a recorder file, or from a problem that has just run."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certificate.sensitivities import inputs_of
from openmdao_cribdo.files.paths import PathLike, naming
from openmdao_cribdo.files.recorder_database import RecorderDatabase, read_database
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.risk import Risk
from openmdao_cribdo.reporting.run import RecordedRisk, Run
from openmdao_cribdo.study.problem import own_variables
from openmdao_cribdo.study.result_record import (
    FORMAT_VERSION,
    KEY_PREFIX,
    result_of,
    sqlite_recorders,
    unpacked,
)
from openmdao_cribdo.study.tracked_risk import in_model_units
from openmdao_cribdo.uncertainty.sample_set import SampleSet, with_provenance


def read_run(path: PathLike) -> Run:
    """Read a SqliteRecorder's file, also that of a run that was killed. No model is needed."""
    database = read_database(path)
    with naming(path):
        try:
            run = _from_database(str(path), database)
            result = _last_result(database)
            return (
                _with_stock_samples(run, database) if result is None else _with_result(run, result)
            )
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(
                f"the recorder file is damaged ({error!r}). Record it again."
            ) from None


def run_of(prob: om.Problem, certificate: Certificate | None) -> Run:
    """Return the run that a problem has just made, with a history if its driver has a recorder."""
    on_driver = [r for r in sqlite_recorders(prob) if _openmdao.recorded_cases(r)]
    if on_driver:
        run = read_run(_openmdao.recorder_path(on_driver[0]))
    else:
        variables, objectives, _ = _openmdao.driver_metadata(prob)
        own = own_variables(prob)
        design = {
            n: prob.get_val(m["source"]) for n, m in variables.items() if m["source"] not in own
        }
        name = next(iter(objectives), None)
        value = None if name is None else float(prob.get_val(objectives[name]["source"]).flat[0])
        run = Run("", {}, design, name, value, {}, {}, {})
    return replace(
        _with_result(run, result_of(prob, certificate)), name=prob.get_outputs_dir().name[:-4]
    )


def _from_database(name: str, database: RecorderDatabase) -> Run:
    cases = database.driver_cases or database.problem_cases
    if not cases:
        raise ValueError(
            "the file holds no case of a driver or a problem. Add the recorder to one."
        )
    risks, own = {}, set()
    sources = {key: setting["source"] for key, setting in database.settings.items()}
    for absolute, meta in database.variables.items():
        risk = Risk.from_tags(meta.get("tags") or ())
        if risk is not None:
            path = absolute.rpartition(".")[0]
            value = cases[-1].outputs.get(absolute)
            risks[path] = RecordedRisk(**asdict(risk), name=path, value=_plain(value))
            sources[database.promoted["output"][absolute]] = absolute
            # The formulations' own variables say nothing of the design, and restart by themselves.
            own |= {database.connections.get(f"{path}.{x}") for x in ("gamma", "lam", "slack")}
            own.add(f"{path}.excess")
    history, units = {}, {}
    for key, source in sources.items():
        rows = [case.outputs.get(source) for case in cases]
        if source not in own and rows[-1] is not None:
            missing = np.full(rows[-1].shape, np.nan)
            fitting = [missing if r is None or r.shape != missing.shape else r for r in rows]
            stacked = np.array(fitting, dtype=float)
            history[key] = stacked.reshape(len(cases)) if missing.size == 1 else stacked
            units[key] = database.variables[source].get("units")
    kinds = {key: s.get("type") for key, s in database.settings.items() if key in history}
    objective = next((key for key, kind in kinds.items() if kind == "obj"), None)
    return Run(
        name=name,
        history=history,
        design={
            key: cases[-1].outputs[sources[key]]
            for key in kinds
            if "desvar" in database.variables[sources[key]]["type"]
        },
        objective_name=objective,
        objective=None if objective is None else _objective(history, database, objective),
        constraints={
            key: _bounds(database.settings[key]) for key, kind in kinds.items() if kind == "con"
        },
        units={key: unit for key, unit in units.items() if unit},
        risks=risks,
    )


def _objective(history: dict[str, Array], database: RecorderDatabase, name: str) -> float | None:
    """Return the last objective, after cutting its history down to the entry that it indexes."""
    if history[name].ndim > 1:
        index = np.ravel(database.settings[name]["indices"])
        if index.dtype.kind != "i":
            return None
        history[name] = history[name].reshape(len(history[name]), -1)[:, index[0]]
    return float(history[name][-1])


def _bounds(setting: Mapping[str, Any]) -> tuple[Any, Any]:
    sides = [setting["equals"] if setting[s] is None else setting[s] for s in ("lower", "upper")]
    lower, upper = (
        None if s is None else _plain(in_model_units(np.array(s), setting)) for s in sides
    )
    return lower, upper


def _plain(value: Array | None) -> Any:
    return value if value is None or np.size(value) > 1 else float(np.ravel(value)[0])


def _last_result(database: RecorderDatabase) -> dict[str, Any] | None:
    stored = [text for key, text in database.attachments if key.startswith(KEY_PREFIX)]
    if not stored:
        return None
    result = json.loads(stored[-1])
    if result["format_version"] > FORMAT_VERSION:
        raise ValueError("its result was stored by a newer openmdao_cribdo. Upgrade.")
    overtaken = any(case.counter > result["last_case"] for case in database.driver_cases)
    return None if overtaken else result


def _with_result(run: Run, result: dict[str, Any]) -> Run:
    risks, arrays = {}, {key: unpacked(stored) for key, stored in result["arrays"].items()}
    text = result["certificate"] and json.dumps(result["certificate"])
    certificate = Certificate.from_json(text) if text else None
    for name, stored in result["risks"].items():
        definition, mass = Risk.from_tags([stored["definition"]]), arrays.get(stored.get("weights"))
        assert definition is not None
        inputs, columns = None, result["inputs"].get(stored.get("group"))
        if columns:
            units = {key: column["units"] for key, column in columns.items()}
            inputs = SampleSet({key: unpacked(c) for key, c in columns.items()}, mass, units)
            inputs = with_provenance(inputs, None, stored["population"])
        risks[name] = RecordedRisk(
            **asdict(definition),
            name=name,
            output=stored.get("output"),
            value=_plain(unpacked(stored["value"])),
            samples=arrays.get(stored.get("samples")),
            probabilities=mass,
            inputs=inputs,
            certified=certificate.risks.get(name) if certificate else None,
            input_records=inputs_of(certificate, name) if certificate else {},
        )
    return replace(run, risks=risks, certificate=certificate)


def _with_stock_samples(run: Run, database: RecorderDatabase) -> Run:
    """Take samples from an ordinary last case, such as one from ``prob.record``.

    A case holds no weights. So its samples count only if, unweighted, they give its own value.
    """
    last = max([*database.driver_cases, *database.problem_cases], key=lambda case: case.counter)
    risks = dict(run.risks)
    for name, risk in run.risks.items():
        value = last.outputs.get(f"{name}.{risk.measure}")
        samples = last.inputs.get(f"{name}.samples")
        if samples is None:
            samples = last.outputs.get(database.connections.get(f"{name}.samples", ""))
        if value is not None:
            fits = samples is not None and np.allclose(
                _measured(risk, samples), value.ravel(), 1e-4, 0
            )
            risks[name] = replace(risk, value=_plain(value), samples=samples if fits else None)
    return replace(run, risks=risks)


def _measured(risk: Risk, samples: Array) -> list[float]:
    columns = risk.columns(samples.astype(float))
    if risk.measure == "mean":
        return [risk.sign * g.mean() for g in columns]
    pairs = zip(columns, risk.levels(samples.shape), strict=True)
    if risk.is_probability:
        return [getattr(Empirical(g), risk.measure)(t) for g, t in pairs]
    return [risk.sign * getattr(Empirical(g), risk.measure)(risk.tail_probability) for g in columns]
