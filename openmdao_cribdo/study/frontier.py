"""The optimum at each of several limits: what more safety costs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import special

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.errors import check_probability, suggestion
from openmdao_cribdo.study.certify import check_arguments
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.new_setup import set_up_again
from openmdao_cribdo.study.optimize import optimize
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.resampling import samples_in_use
from openmdao_cribdo.study.tracked_risk import TrackedRisk


def frontier(
    prob: om.Problem, limits: Iterable[float], risk: str | None = None, **options: Any
) -> list[Certificate]:
    """Optimize at each of these limits on a risk, and return the certificates in their order.

    The limits are taken from the loosest to the tightest. Each starts from a design that is
    foreseen from the last optima, which saves some runs of the driver. Each certificate stands
    alone, with its own confidence and fresh runs, and one that has not converged comes with a
    RiskWarning. Afterwards the problem has its own limits, samples and design again, and must be
    run before it is read. `reporting.plot_frontier` draws the result.

    Parameters
    ----------
    prob : om.Problem
        As for `optimize`.
    limits : sequence of float
        Probabilities for a PoF or a bPoF, and otherwise values in the risk's units. Each stands for
        all the entries that have a limit.
    risk : str, optional
        The risk's name or path. It may be left out if only one has a limit, or if all have the same
        limit on the same probability, as from ``under_uncertainty``; they then move together.
    **options
        Those of `optimize`. ``max_model_runs`` is for each limit.

    Examples
    --------
    >>> certificates = cr.frontier(prob, [1e-2, 1e-4, 1e-6], confidence=0.95, surrogate=True)
    >>> [certificate.objective for certificate in certificates]
    """
    check_arguments(prob, 0.95, None, None, False)
    with held_back():
        prob.final_setup()
    problem = RiskProblem(prob)
    risks = _chosen(problem, risk)
    values, names = _checked(limits, risks[0]), [each.name for each in risks]
    # An optimum moves nearly in proportion to the reliability index, or to a limit on a value.
    places = values * (1 if _side(risks[0]) == "lower" else -1)
    places = -special.ndtri(values) if risks[0].risk.is_probability else places
    own, samples, start = _limits_of(risks), samples_in_use(problem), problem.design()
    found: dict[int, Certificate] = {}
    path: dict[float, Array] = {}  # The optima so far, by their places.
    try:
        for i in np.argsort(places, kind="stable"):
            before = problem.runs
            _set_limits(problem, {name: _moved(own[name], values[i]) for name in names}, samples)
            if path:
                space = DesignSpace(problem)
                space.move(np.clip(_foreseen(path, places[i]), *space.bounds))
            spent, new = problem.runs - before, optimize(prob, **options)
            problem.refresh()
            found[i] = replace(
                new,
                model_runs=new.model_runs + spent,
                optimization_runs=new.optimization_runs + spent,
            )
            if new.feasible and DesignSpace.exists(problem):
                path[places[i]] = DesignSpace(problem).start
    finally:
        problem.refresh()
        _set_limits(problem, own, samples)
        problem.go_to(start)
    return [found[i] for i in range(len(values))]


def _foreseen(path: Mapping[float, Array], place: float) -> Array:
    """Go on along the last step of the design."""
    *_, first, last = min(path), *path
    ahead = (place - last) / (last - first) if last > first else 0.0
    return path[last] + ahead * (path[last] - path[first])


def _chosen(problem: RiskProblem, name: str | None) -> list[TrackedRisk]:
    limited = [risk for risk in problem.risks if risk.limited.any()]
    names = [risk.name for risk in limited]
    if not limited:
        raise ValueError("No risk of the problem has a limit to vary. Give one a limit= first.")
    if name is None:
        kinds = {(risk.risk.measure, *np.unique(risk.high[risk.limited])) for risk in limited}
        if len(limited) == 1 or (len(kinds) == 1 and limited[0].risk.is_probability):
            return limited
        raise ValueError(f"The limits on {names} differ. Say with risk= which one is to vary.")
    found = [risk for risk in limited if risk.name == name]
    found = found or [risk for risk in limited if risk.name.endswith(f".{name}")]
    if len(found) != 1:
        raise ValueError(
            f"risk is {name!r}, which is not one of the risks with a limit. "
            + suggestion(str(name), names)
        )
    return found


def _checked(limits: Iterable[float], risk: TrackedRisk) -> Array:
    try:
        values = np.array(list(limits), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"limits must be a list of numbers, such as [1e-2, 1e-3]; got {limits!r}.")
    for value in values.tolist() if risk.risk.is_probability else ():
        check_probability(f"Each limit on {risk.name!r}", value, closed=False)
    return values


def _side(risk: TrackedRisk) -> str:
    """A measure that is bounded on both sides has its limit on that of its tail."""
    if risk.risk.is_probability or not np.isfinite(risk.low).any():
        return "upper"
    return risk.risk.tail if np.isfinite(risk.high).any() else "lower"


def _limits_of(risks: Sequence[TrackedRisk]) -> dict[str, dict[str, Any]]:
    """Return each risk's option, and the settings of the user's own constraints on it."""
    return {
        risk.name: {
            "option": risk.risk.limit,
            "side": _side(risk),
            "is_probability": risk.risk.is_probability,
            "constraints": [(dict(meta), _openmdao.options_of(meta)) for meta in risk.constraints],
        }
        for risk in risks
    }


def _moved(limit: Mapping[str, Any], value: float) -> dict[str, Any]:
    option, constraints = limit["option"], []
    if option is not None:
        option = np.where(np.isfinite(option), value, option).tolist()
    for meta, settings in limit["constraints"]:
        side = "equals" if meta["equals"] is not None else limit["side"]
        if meta[side] is not None:
            bound = (value + (meta["unit_adder"] or 0.0)) * (meta["unit_scaler"] or 1.0)
            settings = settings | {side: np.where(np.isfinite(meta[side]), bound, meta[side])}
            if limit["is_probability"]:  # The scale that suited 1e-2 would hide 1e-6.
                kept = {k: v for k, v in settings.items() if k in ("lower", "upper", "equals")}
                settings = kept | {"ref": value}
        constraints.append((meta, settings))
    return {**limit, "option": option, "constraints": constraints}


def _set_limits(
    problem: RiskProblem, limits: Mapping[str, Mapping[str, Any]], samples: Mapping[str, Any]
) -> None:
    for name, limit in limits.items():
        risk = problem.risk(name)
        for meta, (_, settings) in zip(risk.constraints, limit["constraints"], strict=True):
            _openmdao.set_options(problem.prob.model, meta, **settings)
        if isinstance(component := risk.component, RiskComp) and limit["option"] is not None:
            # It refuses to run until its definition agrees with its options.
            component.options["limit"] = limit["option"]
            component.risk = replace(component.risk, limit=limit["option"])
    set_up_again(problem, samples)
