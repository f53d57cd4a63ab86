"""Judge the design that a problem holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import openmdao.api as om

from openmdao_cribdo import _openmdao, progress
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.errors import check_count, check_probability
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.loop import Loop
from openmdao_cribdo.study.assembly import assemble
from openmdao_cribdo.study.methods import check_possible, estimators_for
from openmdao_cribdo.study.openmdao_problem import OpenMDAOProblem
from openmdao_cribdo.study.optimality import with_optimality
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.sensitivities import with_sensitivities


def certify(
    prob: om.Problem,
    confidence: float = 0.95,
    num_samples: int | None = None,
    seed: int | None = None,
    convex: bool | Literal["log"] = False,
    *,
    importance_sampling: bool | None = None,
    surrogate: bool = False,
) -> Certificate:
    """Estimate each risk of the current design on fresh samples, and judge it by its limit.

    The problem's values, samples and recorders are left as they were.

    Parameters
    ----------
    prob : om.Problem
        A problem that is set up.
    confidence : float
        A design over a limit is called "holds" with a probability of at most one minus this.
        Except with ``surrogate``, the intervals of all limited risks hold together with it.
    num_samples : int, optional
        Fresh samples for each sampling group. By default it follows from the risk levels.
    seed : int, optional
        By default it follows from the design and the samples' own seed. The fresh samples are
        independent of the problem's own for every seed.
    convex : bool or "log"
        Assert that the sampled problem is convex, and get a lower bound on its optimum. With
        "log" it is convex in the logarithms of the design variables, as a geometric program is.
    importance_sampling : bool, optional
        Draw from a proposal that is adapted to the tails. By default this is done where the
        problem's own samples are importance samples.
    surrogate : bool
        Judge on a few fresh runs, with a predictor about the design points as a control variate.
        It assumes that its search finds every way to fail. An entry that cannot be predicted is
        judged by importance sampling alone, and a note says so.
    """
    check_arguments(prob, confidence, num_samples, seed, convex)
    if not _openmdao.is_finally_set_up(prob):
        with held_back():  # The size of the problem's own tail does not matter here.
            prob.final_setup()
    problem = RiskProblem(prob)
    if surrogate or importance_sampling:
        check_possible(problem, "surrogate" if surrogate else "importance_sampling", False)
    study = OpenMDAOProblem(problem)
    estimators = estimators_for(study, surrogate, importance_sampling, False)
    loop = Loop(study, estimators, Budget(study), confidence, count=num_samples, seed=seed)
    cheaper = None if surrogate else "surrogate=True"
    with progress.call("certify", cheaper, study.counts), problem.in_use(), problem.inspected():
        study.has_own_values = not surrogate
        study.prepare(with_samples=not surrogate)
        loop.run()
        certificate = assemble(problem, loop.judgements, confidence, not surrogate)
        certificate = with_sensitivities(problem, certificate, loop.judgements, estimators)
        certificate = with_optimality(problem, certificate, convex) if convex else certificate
    return replace(certificate, model_runs=study.runs, low_fidelity_runs=study.coarse_runs)


def check_arguments(prob: Any, confidence: Any, num_samples: Any, seed: Any, convex: Any) -> None:
    if not isinstance(prob, om.Problem):
        raise TypeError(f"The first argument must be an om.Problem, got {type(prob).__name__}.")
    if not _openmdao.is_set_up(prob):
        raise RuntimeError("The problem is not set up. Call prob.setup() first.")
    check_probability("confidence", confidence, closed=False)
    if isinstance(convex, str) and convex != "log":
        raise ValueError(f'convex must be True, False or "log", got {convex!r}.')
    if num_samples is not None:
        check_count("num_samples", num_samples)
    if seed is not None:
        check_count("seed", seed, minimum=0)
