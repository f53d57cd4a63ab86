"""Run a problem's driver until its result is feasible, and certified if that is asked for."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
from openmdao_cribdo.rbdo.approximation import Approximation
from openmdao_cribdo.rbdo.budget import Budget, OutOfRuns
from openmdao_cribdo.rbdo.corrected.rounds import CorrectedModels
from openmdao_cribdo.rbdo.loop import Loop, generator
from openmdao_cribdo.rbdo.sample_average import SampleAverage, Screening
from openmdao_cribdo.rbdo.weighted_samples import WeightedSamples
from openmdao_cribdo.study.assembly import assemble
from openmdao_cribdo.study.certify import check_arguments
from openmdao_cribdo.study.conversion.rarity import check_not_too_rare
from openmdao_cribdo.study.methods import check_possible, estimators_for, grown
from openmdao_cribdo.study.openmdao_problem import OpenMDAOProblem
from openmdao_cribdo.study.optimality import with_optimality
from openmdao_cribdo.study.prices import PricedProblem
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.resampling import use_samples
from openmdao_cribdo.study.result_record import publish
from openmdao_cribdo.study.sensitivities import with_sensitivities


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
        one widens the back-off.
    num_samples, seed : int, optional
        As for `certify`; ``num_samples`` is the size of each stage.
    """
    level = 0.95 if confidence is None else confidence
    check_arguments(prob, level, num_samples, seed, convex)
    most = math.inf if max_model_runs is None else check_count("max_model_runs", max_model_runs)
    with held_back() as thin_tails:
        prob.final_setup()
    problem = RiskProblem(prob)
    _check_driver(problem, surrogate)
    _record_risks(problem)
    _check_method(problem, importance_sampling, screening, surrogate)
    study = PricedProblem(problem)
    budget = Budget(study, most)
    cheaper = None if surrogate else "surrogate=True"
    with problem.in_use(), _enforced(problem, budget):
        has_own_samples = not (surrogate or importance_sampling)
        if has_own_samples:
            groups = problem.groups if confidence is not None else []
            larger = {g.pathname: new for g in groups if (new := grown(problem, g, most))}
            check_not_too_rare(problem, larger)
            if larger:
                use_samples(problem, larger, lasting=True)
            has_own_samples = not larger
        for warning in thin_tails if has_own_samples else ():
            warnings.warn(warning, stacklevel=2)
        approximation = _approximation(
            study, budget, importance_sampling, screening, surrogate, seed
        )
        seeks = confidence is not None
        loop = Loop(
            study, approximation.estimators, budget, level, approximation, seeks, num_samples, seed
        )
        try:
            with progress.call("optimize", cheaper, study.counts):
                with approximation.applied():
                    status = loop.run()
                    study.judged = loop.judgements
                    rates = study.rates if status == "converged" else None
                    certificate = _certificate(study, loop, status)
                certificate = with_sensitivities(
                    problem, certificate, loop.judgements, loop.estimators, rates, seeks
                )
        except KeyboardInterrupt as interrupt:
            certificate = _finished(study, _interrupted(study, loop))
            interrupt.certificate = certificate  # type: ignore[attr-defined]
            interrupt.add_note(f"The problem is at the best design so far.\n{certificate}")
            raise
        if convex:
            try:
                certificate = with_optimality(problem, certificate, convex)
            except OutOfRuns:
                note = "No lower bound: the budget of model runs ran out."
                certificate = replace(certificate, notes=[*certificate.notes, note])
        certificate = _finished(study, certificate)
    if certificate.status != "converged":
        warnings.warn(
            " ".join([headline(certificate), *certificate.notes]), RiskWarning, stacklevel=2
        )
    return certificate


def _approximation(
    study: OpenMDAOProblem,
    budget: Budget,
    importance_sampling: bool,
    screening: bool,
    surrogate: bool,
    seed: int | None,
) -> Approximation:
    estimators = estimators_for(study, surrogate, importance_sampling or None, True)
    rng = generator([seed, "adapt", *(model.seed for model in study.problem.models)])
    if surrogate:
        scattered = {
            r for r in study.requirements if "std" in study.problem.risk(r.name).used_outputs
        }
        return CorrectedModels(study, estimators, budget, rng, scattered)  # type: ignore[arg-type]
    if (one_pass := study.sample_count()) > budget.total:
        raise ValueError(
            f"max_model_runs is {budget.total:,}, but one pass over the samples takes "
            f"{one_pass:,} runs. Allow at least 30 times that, use fewer samples, or use "
            "surrogate=True."
        )
    if importance_sampling:
        return WeightedSamples(study, estimators, budget, rng, screening)
    return (Screening if screening else SampleAverage)(study, estimators, budget)


@contextmanager
def _enforced(problem: RiskProblem, budget: Budget) -> Iterator[None]:
    """Raise `OutOfRuns` before any runs that would pass the budget."""
    with ExitStack() as stack:
        for model in problem.models:  # A nominal run alone may use the reserve.
            stack.enter_context(
                model.guarded(lambda n: budget.check(n, problem.is_without_samples))
            )
        yield


def _certificate(study: OpenMDAOProblem, loop: Loop, status: str | None) -> Certificate:
    is_sampled, solution = status != "interrupted" and study.has_own_values, loop.solution
    certificate = assemble(study.problem, loop.judgements, loop.confidence, is_sampled)
    notes = [f"Constraint {text}." for text in solution.broken]
    if solution.stall and status in ("not converged", "not certified"):
        notes.append(solution.stall)
    return replace(
        certificate,
        status=status,
        feasible=certificate.feasible and solution.is_feasible,
        optimization_runs=study.runs - loop.verdict_runs,
        notes=list(dict.fromkeys(notes + certificate.notes)),
    )


def _interrupted(study: OpenMDAOProblem, loop: Loop) -> Certificate:
    """Go to the best design, and return what is known of it without running a sample."""
    with loop.budget.spending_reserve():
        best = loop.go_to_best()
        study.prepare(with_samples=False)
    study.note("The samples were not run again at this design. Call run_model for that.")
    certificate = _certificate(study, loop, "interrupted")
    return replace(
        certificate, objective=best and best[1], feasible=bool(best) and certificate.feasible
    )


def _finished(study: OpenMDAOProblem, certificate: Certificate) -> Certificate:
    certificate = replace(certificate, model_runs=study.runs, low_fidelity_runs=study.coarse_runs)
    publish(study.problem, certificate)
    return certificate


def _check_method(problem: RiskProblem, weighted: bool, screening: bool, surrogate: bool) -> None:
    if surrogate and screening:
        raise ValueError(
            "surrogate=True runs none of the problem's own samples, so there is nothing for "
            "screening=True to leave out. Give one of the two."
        )
    if surrogate or weighted:
        check_possible(problem, "surrogate" if surrogate else "importance_sampling", True)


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
