"""Optimize on the samples near the tail, and check the result on all of them.

A sample below the tail affects neither a tail measure nor its gradient, and leaving samples out
can only lower such a measure. So a result whose tail lies wholly among the kept samples is a
result of the full problem.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.study import Study
from openmdao_cribdo.certification.subjects import Subject, groups_of, other_users
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.uncertainty.sample_set import subset

_KEPT_PER_TAIL_SAMPLE, _EXTRA_KEPT, _MOST_ROUNDS, _WORTHWHILE = 2, 10, 8, 0.6


def solve_screened(study: Study) -> bool:
    """Do what ``study.solve`` does, with fewer model runs."""
    full = study.samples()
    kept = {
        group.pathname: np.zeros(len(full[group.pathname]), dtype=bool)
        for group in groups_of(study.prob)
        if _can_screen(study, group)
    }
    if not kept:
        return study.solve()
    study.evaluate()
    for _ in range(_MOST_ROUNDS):
        for group in groups_of(study.prob):
            if group.pathname in kept:
                kept[group.pathname] |= _tail_rows(study, group, widened=True)
        parts = {
            path: subset(full[path], np.flatnonzero(rows))
            for path, rows in kept.items()
            if 0 < rows.mean() <= _WORTHWHILE
        }
        if not parts:
            study.note("Screening left nothing out: most of the samples are near the tail.")
            break
        try:
            study.use(parts)
            feasible = study.solve()
        finally:
            study.use(full)
        study.evaluate()  # Outside a driver, gamma and lam start from the samples.
        study.record()
        groups = [group for group in groups_of(study.prob) if group.pathname in parts]
        entered = any(
            (_tail_rows(study, g, widened=False) & ~kept[g.pathname]).any() for g in groups
        )
        if not entered or not feasible:
            return feasible
    return study.solve()


def _can_screen(study: Study, group: SamplingGroup) -> bool:
    subjects = study.subjects_in(group)
    means = [subject.name for subject in subjects if subject.risk.measure == "mean"]
    others = other_users(group, study.subjects)
    own_weights = [s.name for s in subjects if s.component.options["weights"] is not None]
    fixed = own_weights or [s.name for s in subjects if s.component.options["shape"]]
    if means:
        reason = f"{means[0]!r} is a mean, which needs every sample"
    elif others:
        reason = f"{others[0]!r} takes all of its samples"
    elif fixed:
        reason = f"{fixed[0]!r} has weights or a shape for all of its samples"
    else:
        return True
    study.note(f"Screening declined for {group.pathname or 'the model'!r}: {reason}.", warn=True)
    return False


def _tail_rows(study: Study, group: SamplingGroup, widened: bool) -> Array:
    """Return a mask of the samples on which the objective and the constraints depend."""
    rows = np.zeros(len(group.options["samples"]), dtype=bool)
    for subject in study.subjects_in(group):
        for values, floor in _floors(subject):
            inside = values >= floor
            if widened:
                count = _KEPT_PER_TAIL_SAMPLE * np.count_nonzero(inside) + _EXTRA_KEPT
                inside[np.argsort(-values, kind="stable")[:count]] = True
            rows |= inside
    return rows


def _floors(subject: Subject) -> list[tuple[Array, float]]:
    """Return each entry's samples, and the lowest value among them that has any influence."""
    component, floors = subject.component, []
    terms, wiring = component._terms(), component._wiring
    for entry in component._entries(component.get_nonlinear_vectors()[0]):
        entry, values = replace(entry, auxiliary=None, slack=None), entry.exact.values
        for name in wiring.feeding(terms, wiring.responses()):
            term = terms[name](entry)
            floor = values[term.by_samples() != 0].min(initial=np.inf)
            if name in ("pof", "bpof"):  # These are flat at 0 and 1, where no derivative tells.
                floor = -np.inf if term.value >= 1 else min(floor, entry.level)
            floors.append((values, floor))
    return floors
