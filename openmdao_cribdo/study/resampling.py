"""Give sampling groups other samples, with a new setup only where an array must change size."""

from collections.abc import Mapping

import openmdao.api as om

from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.study.new_setup import set_up_again
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.uncertainty.sample_set import SampleSet


def samples_in_use(problem: RiskProblem) -> dict[str, SampleSet]:
    return {group.pathname: group.samples_in_use for group in problem.groups}


def use_samples(
    problem: RiskProblem, samples: Mapping[str, SampleSet], lasting: bool, anew: bool = False
) -> None:
    """Give groups these samples, by path. The problem's risks and groups may be new afterwards.

    ``lasting`` samples become the group's option, and size its arrays. Others may fill only the
    first rows; the caller then gives the group its own back before the user sees it. With ``anew``
    the problem is set up again in any case.
    """
    changed = [
        (group, samples[group.pathname])
        for group in problem.groups
        if samples.get(group.pathname, group.samples_in_use) is not group.samples_in_use
    ]
    if not anew and all(_fits(problem, group, len(new), lasting) for group, new in changed):
        for group, new in changed:
            group.use_samples(new)
    else:
        set_up_again(problem, samples_in_use(problem) | dict(samples))


def _fits(problem: RiskProblem, group: SamplingGroup, count: int, lasting: bool) -> bool:
    if count == len(group.options["samples"]):
        return True
    # The rows left over are NaN, which a solver around the group would take for divergence.
    is_iterated = any(
        not isinstance(outer.nonlinear_solver, om.NonlinearRunOnce)
        for outer in problem.prob.model.system_iter(include_self=True, typ=om.Group)
        if (group.pathname + ".").startswith(outer.pathname + ".") or not outer.pathname
    )
    has_slack = any(
        "slack" in component.own_variables and group in component.link.sources
        for component in problem.components
    )
    # OpenMDAO's passes over the rows left over would cost more than a vectorised model's runs.
    is_cheap = group.sampled_model.is_vectorised
    return group.has_room_for(count) and not (lasting or is_iterated or has_slack or is_cheap)
