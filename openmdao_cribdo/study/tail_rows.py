"""The samples on which a problem's objective and constraints depend: those near the tails."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import Form, WithoutAuxiliary
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.driver_runner import DriverRunner
from openmdao_cribdo.study.problem import RiskProblem

# With these, the short column's and the wing's tails stay among the kept samples for a whole solve.
_KEPT_PER_TAIL_SAMPLE, _EXTRA_KEPT = 2, 10


def tail_rows(runner: DriverRunner, is_widened: bool) -> dict[str, Array]:
    """Return a mask for each group whose other samples can be left out, by its path."""
    groups = [group for group in runner.problem.groups if _can_screen(runner.problem, group)]
    return {group.pathname: _tail_rows(runner, group, is_widened) for group in groups}


def _components(problem: RiskProblem, group: SamplingGroup) -> list[RiskComp]:
    return [component for component in problem.components if group in component.link.sources]


def _can_screen(problem: RiskProblem, group: SamplingGroup) -> bool:
    components, others = _components(problem, group), problem.other_users(group)
    means = [c.pathname for c in components if c.measure == "mean"]
    fixed = [
        c.pathname for c in components if c.options["weights"] is not None or c.options["shape"]
    ]
    if means:
        reason = f"{means[0]!r} is a mean, which needs every sample"
    elif others:
        reason = f"{others[0]!r} takes all of its samples"
    elif fixed:
        reason = f"{fixed[0]!r} has weights or a shape for all of its samples"
    else:
        return True
    problem.note(f"Screening declined for {group.pathname or 'the model'!r}: {reason}.", warn=True)
    return False


def _tail_rows(runner: DriverRunner, group: SamplingGroup, widened: bool) -> Array:
    """Return a mask of the samples on which the objective and the constraints depend."""
    rows = np.zeros(len(group.samples_in_use), dtype=bool)
    for component in _components(runner.problem, group):
        for values, floor in _floors(component, runner.forms.get(component.pathname)):
            inside = values >= floor
            if widened:
                count = _KEPT_PER_TAIL_SAMPLE * int(inside.sum()) + _EXTRA_KEPT
                first = max(len(values) - count, 0)
                inside[np.argpartition(values, first)[first:]] = True
            rows |= inside
    return rows


def _floors(component: RiskComp, form: Form | None) -> list[tuple[Array, float]]:
    """Return each entry's samples, and the lowest value among them that has any influence."""
    formulas, wiring, floors = component.formulas(), component.wiring, []
    forms = [WithoutAuxiliary(inner) for inner in (Form(), form) if inner is not None]
    for entry in component.current_entries():
        values = entry.exact.values
        for name in wiring.feeding(formulas, wiring.responses()):
            floor = np.inf
            for term in (seen.term(name, entry, formulas[name]) for seen in forms):
                assert term.by_samples is not None
                matters = np.atleast_2d(term.by_samples()).any(axis=0)
                floor = values[matters].min(initial=floor)
                if name in ("pof", "bpof"):  # These are flat at 0 and 1, where no derivative tells.
                    floor = -np.inf if term.value >= 1 else min(floor, entry.level)
            floors.append((values, floor))
    return floors
