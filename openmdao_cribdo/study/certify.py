"""Judge the design that a problem holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import openmdao.api as om

from openmdao_cribdo import _openmdao, progress
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certification import importance
from openmdao_cribdo.certification.evidence import Examiner
from openmdao_cribdo.certification.fresh import FreshExaminer
from openmdao_cribdo.certification.look import look
from openmdao_cribdo.certification.surrogate.examiner import SurrogateExaminer
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.errors import check_count, check_probability
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.assembly import assemble
from openmdao_cribdo.study.optimality import with_optimality
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk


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
        The probability with which the intervals of all limited risks hold together.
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
        It assumes that its search finds every way to fail. Where the predictor is poor,
        importance sampling takes over, and a note says so.
    """
    check_arguments(prob, confidence, num_samples, seed, convex)
    if not _openmdao.is_finally_set_up(prob):
        with held_back():  # The size of the problem's own tail does not matter here.
            prob.final_setup()
    problem = RiskProblem(prob)
    runs_before, coarse_before = problem.runs, problem.coarse_runs
    if surrogate or importance_sampling:
        importance.check_possible(problem, "surrogate" if surrogate else "importance_sampling")

    def examiner_for(model: SampledModel) -> Examiner:
        if surrogate:
            return SurrogateExaminer(problem, is_sized=num_samples is not None)
        if importance_sampling is None:
            return importance.examiner_like_own_samples(problem, model)
        return importance.ImportanceExaminer() if importance_sampling else FreshExaminer()

    def count_for(examiner: Examiner, risks: list[TrackedRisk]) -> int:
        return int(num_samples or examiner.default_count(risks))

    cheaper = None if surrogate else "surrogate=True"
    with progress.call("certify", cheaper), problem.in_use(), problem.inspected():
        if all(examiner_for(model).runs_own_samples for model in problem.models):
            problem.evaluate()
        else:
            problem.evaluate_without_samples()
        judgements = look(problem, examiner_for, count_for, 1 - confidence, seed)
        certificate = assemble(problem, judgements, confidence)
        certificate = with_optimality(problem, certificate, convex) if convex else certificate
    return replace(
        certificate,
        model_runs=problem.runs - runs_before,
        low_fidelity_runs=problem.coarse_runs - coarse_before,
    )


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
