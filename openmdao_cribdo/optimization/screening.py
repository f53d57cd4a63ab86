"""Optimize on the samples near the tail, and check the result on all of them.

A sample below the tail affects neither a tail measure nor its gradient, and leaving samples out
can only lower such a measure. So a result whose tail lies wholly among the kept samples is a
result of the full problem.
"""

from __future__ import annotations

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import Form, WithoutAuxiliary
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.optimization.plain import PlainSampling
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.driver_runner import DriverRunner
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.resampling import samples_in_use, use_samples
from openmdao_cribdo.uncertainty.sample_set import subset

_KEPT_PER_TAIL_SAMPLE, _EXTRA_KEPT, _MOST_ROUNDS, _WORTHWHILE = 2, 10, 8, 0.6


class Screening(PlainSampling):
    def solve(self) -> bool:
        progress.stage("optimizing", 3 * self.cost_of_settling())
        return solve_screened(self.runner)


def solve_screened(runner: DriverRunner) -> bool:
    """Do what ``runner.solve`` does, with fewer model runs."""
    problem = runner.problem
    full = samples_in_use(problem)
    kept = {
        group.pathname: np.zeros(len(full[group.pathname]), dtype=bool)
        for group in problem.groups
        if _can_screen(problem, group)
    }
    if not kept:
        return runner.solve()
    problem.evaluate()
    for _ in range(_MOST_ROUNDS):
        for group in problem.groups:
            if group.pathname in kept:
                kept[group.pathname] |= _tail_rows(runner, group, widened=True)
        parts = {
            path: subset(full[path], np.flatnonzero(rows))
            for path, rows in kept.items()
            if 0 < rows.mean() <= _WORTHWHILE
        }
        if not parts:
            problem.note("Screening left nothing out: most of the samples are near the tail.")
            break
        try:
            use_samples(problem, parts, lasting=False)
            feasible = runner.solve()
        finally:
            use_samples(problem, full, lasting=False)
        runner.settle()
        groups = [group for group in problem.groups if group.pathname in parts]
        entered = any((_tail_rows(runner, g, False) & ~kept[g.pathname]).any() for g in groups)
        if not entered or not feasible:
            return feasible
    return runner.solve()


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
