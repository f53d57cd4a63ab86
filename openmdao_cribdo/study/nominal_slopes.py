"""What the inputs' means do to the optimum directly: they are the nominal point.

The driver has no derivative by them, so this alone takes model runs: one gradient, and only where
an uncertain input moves a nominal output that is the objective or in a binding constraint. Where
the two only share a component, one run shows that, the same on every engine and from a store.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.budget import OutOfRuns
from openmdao_cribdo.reliability.sensitivity.moments import by_moments
from openmdao_cribdo.reliability.sensitivity.pathwise import Pull
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.uncertainty.designs import standard_normal
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.shifts import MOMENTS

# A difference is over this part of a standard deviation, which is well above a solver's noise. So
# few of them take no more runs than the check of a model's own derivatives.
_STEP, _FEW = 0.01, 4
_POINTS = 2**10


def through_nominal(group: SamplingGroup, rates: Mapping[str, Array]) -> Array:
    """Return the derivatives (moments, dimension) of the nominal outputs times their rates.

    They are NaN where the budget, or the model, allows no run.
    """
    model, fixed = group.sampled_model, group.options["nominal_at"]
    joint = model.uncertainty
    assert joint is not None
    flow, found = model.evaluator.roles.interface.flow, np.zeros((len(MOMENTS), joint.dimension))
    names = [
        x for x in joint.marginals if x not in fixed and any(flow.depends(y, x) for y in rates)
    ]
    point = {
        x: np.broadcast_to(fixed.get(x, m.mean()), m.shape) for x, m in joint.marginals.items()
    }
    for name in names:
        found[0, joint.slices[name]] = np.nan
    try:
        for name, slopes in (_slopes(group, point, names, rates) if names else {}).items():
            found[0, joint.slices[name]] = slopes
    except (OutOfRuns, om.AnalysisError):
        return found
    followers = np.concatenate([[bool(m.given)] * m.size for m in joint.marginals.values()])
    if found[0, followers].any():  # Their means move with both moments of what they are given.
        normals = standard_normal(_POINTS, joint.dimension, "sobol", np.random.default_rng(0))
        weights, slopes = np.full(_POINTS, 1 / _POINTS), np.tile(found[0] * followers, (_POINTS, 1))
        pull = Pull(normals, slopes, weights, weights, np.zeros(joint.dimension))
        found = by_moments(joint, [pull])[0][0] + found * ~followers
    return found


def _slopes(
    group: SamplingGroup, point: Mapping[str, Array], names: list[str], rates: Mapping[str, Array]
) -> dict[str, Array]:
    model = group.sampled_model
    joint, roles = model.uncertainty, model.evaluator.roles
    assert joint is not None
    centre = {y: np.ravel(group.get_val(y)) for y in rates}  # The driver's last run.

    def change(moves: Mapping[str, Array]) -> float:
        at = {
            x: value + np.reshape(moves.get(x, 0 * value), value.shape)
            for x, value in point.items()
        }
        moved = replace(model, nominal_point=lambda: roles.point(at, joint.units))
        return sum(
            rates[y] @ (value - centre[y]) for y, value in moved.nominal(None, rates)[0].items()
        )

    scatters = {name: np.ravel(joint.marginals[name].std()) for name in names}
    steps = {x: _STEP * np.where((s > 0) & (s < np.inf), s, 1.0) for x, s in scatters.items()}
    count, rng = sum(map(len, steps.values())), np.random.default_rng(0)
    # Mostly the output only shares a component with the inputs, which one run of them all shows.
    if count > 1 and not change({x: h * rng.uniform(1, 2, len(h)) for x, h in steps.items()}):
        return {name: 0 * step for name, step in steps.items()}
    if count > _FEW and model.has_gradients(rates):
        row = SampleSet({name: value[None] for name, value in point.items()}, units=joint.units)
        slopes = replace(model, outputs=tuple(rates)).linearise(row)[1]
        return {x: np.sum([rates[y] @ slopes[y][x][0] for y in rates], axis=0) for x in names}
    return {x: np.array([change({x: move}) for move in np.diag(h)]) / h for x, h in steps.items()}
