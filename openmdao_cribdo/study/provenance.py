"""What a certificate is about: the inputs, the settings, the seeds and the versions."""

import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import openmdao
import scipy

from openmdao_cribdo import __version__, _openmdao
from openmdao_cribdo._json import encoded
from openmdao_cribdo.certificate.replay import first_normal, if_small
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.reliability.verdicts import Judgement
from openmdao_cribdo.sampling.declared import NO_BOUND
from openmdao_cribdo.sampling.roles import local_name
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.risk_records import runs_of
from openmdao_cribdo.uncertainty.records import Record, record_of_data, record_of_distributions


def provenance_of(
    problem: RiskProblem, judgements: Mapping[str, Sequence[Judgement]], is_sampled: bool
) -> Record:
    """Return a certificate's ``provenance``, for the design at which the model was last run."""
    models = {model.path: _model_record(problem, model) for model in problem.models}
    samples = {}
    for risk in problem.risks:
        own = judgements[risk.name]
        runs = runs_of(own) if own else None
        for name, arrays in ((runs and runs.record) or {}).items():
            models[risk.models[0].path][name] = if_small(arrays)
        samples[risk.name] = {
            "models": [model.path for model in risk.models],
            "output": risk.output,
            "method": runs.method if runs else "no samples",
            "count": runs.size if runs else 0,
            "seed": runs and runs.seed,
            "first_normal": runs and first_normal(runs.seed),
            "error": own[0].errors.holds if own else 0.0,
        }
    versions = {
        "openmdao_cribdo": __version__,
        "openmdao": openmdao.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }
    if not is_sampled:
        for record in models.values():  # The design owes nothing to the problem's own samples.
            record.pop("own_samples", None)
    record = {"models": models, "samples": samples, "versions": versions}
    if nominal := _nominal_constraints(problem):
        record["nominal_constraints"] = nominal
    return encoded(record)


def behind_samples(problem: RiskProblem) -> set[str]:
    """Return the variables that are computed from the samples or from a risk."""
    sampled = {risk.name for risk in problem.risks}
    sampled |= {name for group in problem.groups for name in group.sample_outputs()}
    return _downstream(problem, sampled)


def _downstream(problem: RiskProblem, names: Iterable[str]) -> set[str]:
    return set().union(*map(Wiring(problem.risks[0].component).downstream, names))


def _nominal_constraints(problem: RiskProblem) -> Record:
    """Return the constraints that no sample has to meet, and whether uncertainty reaches them."""
    scattered, trimmed = set(), set()
    for group in problem.groups:
        model = group.sampled_model
        solved = model.evaluator.roles.constraints.trimmed_outputs
        trimmed |= {group.get_source(name) for name in model.nominal_outputs if name in solved}
        scattered |= {
            group.get_source(name)
            for name in model.nominal_outputs
            if not model.is_independent(name)
        }
    random, reached = behind_samples(problem), _downstream(problem, scattered)
    known = problem.prob.model.get_io_metadata("output", ["units"], return_rel_names=False)
    return {
        name: {
            "bounds": {
                side: meta[side]
                for side in ("lower", "upper", "equals")
                if meta[side] is not None and np.any(np.abs(meta[side]) < NO_BOUND)
            },
            "units": meta["units"] or known[meta["source"]].get("units"),
            "reached": meta["source"] in reached,
        }
        for name, meta in _openmdao.driver_metadata(problem.prob)[2].items()
        if meta["source"] not in random
        and not (meta["source"] in trimmed and meta["equals"] is not None)
    }


def input_assumptions(problem: RiskProblem) -> list[str]:
    """Return what the distributions behind the risks take for granted."""
    joints = [model.uncertainty for model in problem.models if problem.risks_of(model)]
    clauses = [clause for joint in joints if joint is not None for clause in joint.assumptions]
    clauses += [clause for model in problem.models for clause in model.assumptions()]
    return list(dict.fromkeys(clauses))


def _model_record(problem: RiskProblem, model: SampledModel) -> Record:
    own = next((g.samples_in_use.whole for g in problem.groups if g.pathname == model.path), None)
    if model.uncertainty is not None:
        record = record_of_distributions(model.uncertainty)
    else:
        assert own is not None
        record = record_of_data(own)
    if own is not None and (drawn := own.origin) is not None:
        record["own_samples"] = {"count": len(own), "method": drawn.method, "seed": drawn.seed}
    record |= {"perturb": model.evaluator.roles.perturb, "fixed_inputs": {}, "design_inputs": {}}
    moved = _moved_by_design(problem, model)
    for name, (value, units) in model.fixed_inputs().items():
        kind = "design_inputs" if {name, local_name(name)} & moved else "fixed_inputs"
        record[kind][name] = {"value": _plain(value), "units": units}
    record["options"] = {
        f"{pattern}.{name}".removeprefix("*."): _plain(value)
        for pattern, options in model.evaluator.spec.model_options.items()
        for name, value in options.items()
    }
    return record


def _moved_by_design(problem: RiskProblem, model: SampledModel) -> set[str]:
    """Return the model's inputs that are design variables, or are computed from any."""
    sources = [meta["source"] for meta in _openmdao.driver_metadata(problem.prob)[0].values()]
    root, moved = problem.prob.model, _downstream(problem, sources)
    holder = next(s for s in root.system_iter(include_self=True) if s.pathname == model.path)
    inputs = holder.get_io_metadata("input", [], return_rel_names=False)
    return {meta["prom_name"] for absolute, meta in inputs.items() if absolute in moved}


def _plain(value: Any) -> Any:
    """Return a value that JSON can hold. Any other object is known by its ``repr``."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        return value.real.item() if value.size == 1 else value.real
    if isinstance(value, list | tuple) and all(isinstance(v, Number | str) for v in value):
        return [_plain(entry) for entry in value]
    if value is None or isinstance(value, int | float | str):
        return value
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))
