"""Run a problem's driver until its result is feasible, and certified if that is asked for."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Literal

import openmdao.api as om

from openmdao_cribdo import _openmdao, progress
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.certificate.summary import headline
from openmdao_cribdo.components.drivers import check_honours_limit
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.thin_tail import held_back
from openmdao_cribdo.errors import RiskWarning, check_count
from openmdao_cribdo.optimization.budget import Budget, OutOfRuns
from openmdao_cribdo.optimization.importance import ImportanceSampling
from openmdao_cribdo.optimization.looks import SolveAndJudgeLoop
from openmdao_cribdo.optimization.plain import PlainSampling
from openmdao_cribdo.optimization.screening import Screening
from openmdao_cribdo.optimization.strategy import Strategy, Task
from openmdao_cribdo.optimization.surrogate.strategy import Surrogate
from openmdao_cribdo.study.certify import check_arguments
from openmdao_cribdo.study.driver_runner import DriverRunner
from openmdao_cribdo.study.optimality import with_optimality
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.result_record import publish


def optimize(
    prob: om.Problem,
    confidence: float | None = None,
    convex: bool | Literal["log"] = False,
    importance_sampling: bool = False,
    screening: bool = False,
    *,
    surrogate: bool = False,
    max_model_runs: int | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
) -> Certificate:
    """Run the problem's own driver, leave the model at the result, and return its certificate.

    Any ``status`` but "converged" comes with a RiskWarning. Ctrl-C leaves the model at the best
    design so far, and the KeyboardInterrupt has what is known of it as its ``certificate``.

    Parameters
    ----------
    prob : om.Problem
        A problem that is set up, with an optimizing driver.
    confidence : float, optional
        Add samples and tighten the limits until they hold with this confidence. By default the
        optimum on the problem's samples is judged once, at 0.95.
    convex : bool or "log"
        Assert that the sampled problem is convex, and get a lower bound on its optimum. With
        "log" it is convex in the logarithms of the design variables, as a geometric program is.
    importance_sampling : bool
        Replace the samples by weighted ones from the tails, for rare failures.
    screening : bool
        Run only the samples near the tails until the result is checked on all.
    surrogate : bool
        Run the model at a few design points only, and judge on a few fresh runs with a predictor
        as a control variate. It assumes that its search finds every way to fail. The problem's own
        samples are not run, and their outputs are left NaN until ``run_model``.
    max_model_runs : int, optional
        A budget for all model runs, those of the certificate included. With ``surrogate`` a small
        one widens the margin.
    num_samples, seed : int, optional
        As for `certify`; ``num_samples`` is the size of each look.
    """
    level = 0.95 if confidence is None else confidence
    check_arguments(prob, level, num_samples, seed, convex)
    most = math.inf if max_model_runs is None else check_count("max_model_runs", max_model_runs)
    with held_back() as thin_tails:
        prob.final_setup()
    problem = RiskProblem(prob)
    _check_driver(problem, surrogate)
    _record_risks(problem)
    budget = Budget(problem, most)
    task = Task(
        problem, DriverRunner(problem), budget, level, confidence is not None, num_samples, seed
    )

    with problem.in_use(), budget.enforced():
        strategy = _strategy(task, importance_sampling, screening, surrogate)
        for warning in [] if strategy.replaces_samples else thin_tails:
            warnings.warn(warning, stacklevel=2)
        looks = SolveAndJudgeLoop(strategy)
        try:
            with progress.call("optimize", strategy.cheaper), strategy.applied():
                certificate = looks.run()
        except KeyboardInterrupt as interrupt:
            certificate = _finished(task, looks.interrupted())
            interrupt.certificate = certificate  # type: ignore[attr-defined]
            interrupt.add_note(f"The problem is at the best design so far.\n{certificate}")
            raise
        if convex:
            try:
                certificate = with_optimality(problem, certificate, convex)
            except OutOfRuns:
                note = "No lower bound: the budget of model runs ran out."
                certificate = replace(certificate, notes=[*certificate.notes, note])
        certificate = _finished(task, certificate)
    if certificate.status != "converged":
        warnings.warn(
            " ".join([headline(certificate), *certificate.notes]), RiskWarning, stacklevel=2
        )
    return certificate


def _strategy(task: Task, importance_sampling: bool, screening: bool, surrogate: bool) -> Strategy:
    if surrogate and screening:
        raise ValueError(
            "surrogate=True runs none of the problem's own samples, so there is nothing for "
            "screening=True to leave out. Give one of the two."
        )
    if surrogate:
        return Surrogate(task)
    if importance_sampling:
        return ImportanceSampling(task, screening)
    return Screening(task) if screening else PlainSampling(task)


def _finished(task: Task, certificate: Certificate) -> Certificate:
    budget = task.budget
    certificate = replace(
        certificate, model_runs=budget.spent, low_fidelity_runs=budget.spent_on_coarse
    )
    publish(task.problem, certificate)
    return certificate


def _check_driver(problem: RiskProblem, surrogate: bool) -> None:
    driver = problem.prob.driver
    if not driver.supports["optimization"]:
        raise ValueError(
            f"The problem's driver, {type(driver).__name__}, does not optimize. Give it one that "
            "does, such as om.ScipyOptimizeDriver(optimizer='SLSQP'), or use cr.certify."
        )
    name = _openmdao.driver_name(problem.prob)
    for risk in problem.risks:
        if risk.limited.any():
            side = "upper" if risk.constraints and risk.high.min() < math.inf else risk.risk.tail
            check_honours_limit(risk.component.msginfo, name, side, len(risk.low))
        # With a surrogate the driver sees no count of samples.
        if driver.supports["gradients"] and isinstance(risk.component, RiskComp) and not surrogate:
            risk.component.check_gradient_driver()


def _record_risks(problem: RiskProblem) -> None:
    """Have the driver's recorders keep each risk that it evaluates: a few numbers a case."""
    options = problem.prob.driver.recording_options
    outputs = problem.prob.model.get_io_metadata("output", [], return_rel_names=False)
    names = [
        outputs[risk.measure_output]["prom_name"] for risk in problem.risks if risk.used_outputs
    ]
    options["includes"] = list(dict.fromkeys([*options["includes"], *names]))
