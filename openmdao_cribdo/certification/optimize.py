"""Run a problem's driver until its result is feasible, and certified if that is asked for."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import openmdao.api as om

from openmdao_cribdo.certification.certificate import Certificate
from openmdao_cribdo.certification.certify import assemble, check_arguments, generator
from openmdao_cribdo.certification.looks import Looks
from openmdao_cribdo.certification.rare_events import RareEvents
from openmdao_cribdo.certification.result_record import publish
from openmdao_cribdo.certification.screening import solve_screened
from openmdao_cribdo.certification.study import OutOfRuns, Study
from openmdao_cribdo.certification.subjects import groups_of, other_users
from openmdao_cribdo.certification.summary import headline
from openmdao_cribdo.components.pof_comp import PoFComp
from openmdao_cribdo.components.risk_comp import ENOUGH_IN_TAIL
from openmdao_cribdo.errors import RiskWarning, check_count
from openmdao_cribdo.uncertainty.sample_set import origin, population

_VECTORISED_TAIL, _MOST_GROWN = 500, 2**20


def optimize(
    prob: om.Problem,
    confidence: float | None = None,
    convex: bool = False,
    importance_sampling: bool = False,
    screening: bool = False,
    *,
    max_model_runs: int | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
) -> Certificate:
    """Run the problem's own driver, leave the model at the result, and return its certificate.

    A result that is infeasible, not certified or cut short has that ``status`` and warns.

    Parameters
    ----------
    prob : om.Problem
        A problem that is set up, with an optimizing driver.
    confidence : float, optional
        Add samples and tighten the limits until they hold with this confidence. By default the
        optimum on the problem's samples is judged once, at 0.95.
    convex : bool
        Assert that the sampled problem is convex, and get a lower bound on its optimum.
    importance_sampling : bool
        Replace the samples by weighted ones from the tails, for rare failures.
    screening : bool
        Run only the samples near the tails until the result is checked on all.
    max_model_runs : int, optional
        A budget for all model runs, those of the certificate included.
    num_samples, seed : int, optional
        As for `certify`; ``num_samples`` is the size of each look.
    """
    check_arguments(prob, 0.95 if confidence is None else confidence, num_samples, seed)
    budget = math.inf if max_model_runs is None else check_count("max_model_runs", max_model_runs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RiskWarning)
        prob.final_setup()
    study = Study(prob, budget)
    _check_driver(study)
    _record_risks(study)
    solve: Callable[[], bool] = study.solve
    if importance_sampling:
        inner = solve_screened if screening else Study.solve
        solve = RareEvents(study, inner, _adaptation_stream(study, seed)).solve
    elif screening:
        solve = partial(solve_screened, study)
    grown = not importance_sampling and confidence is not None and _grow_samples(study)
    for warning in caught:  # A thin tail is no fault in samples that have been replaced.
        if not ((grown or importance_sampling) and "rests on only" in str(warning.message)):
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )

    looks = Looks(study, confidence, num_samples, seed, importance_sampling)
    with study.within_budget():
        status = looks.run(solve)
        judged = study.runs
        try:
            certificate = assemble(prob, study.subjects, looks.judgements, looks.confidence, convex)
        except OutOfRuns:
            study.note("No lower bound: the budget of model runs ran out.")
            certificate = assemble(prob, study.subjects, looks.judgements, looks.confidence, False)
    notes = [f"Constraint {text}." for text in study.broken] + study.notes + certificate.notes
    certificate = replace(
        certificate,
        status=status,
        feasible=certificate.feasible and not study.broken,
        model_runs=study.runs,
        optimization_runs=judged - looks.runs,
        notes=list(dict.fromkeys(notes)),
    )
    publish(prob, certificate)
    if status not in ("converged", "not converged"):
        warnings.warn(" ".join([headline(certificate), *notes]), RiskWarning, stacklevel=2)
    return certificate


def _record_risks(study: Study) -> None:
    """Have the driver's recorders keep each risk that it evaluates: a few numbers a case."""
    model, options = study.prob.model, study.prob.driver.recording_options
    outputs = model.get_io_metadata("output", [], return_rel_names=False)
    names = [
        outputs[subject.measure_output]["prom_name"]
        for subject in study.subjects
        if subject.is_used
    ]
    options["includes"] = list(dict.fromkeys([*options["includes"], *names]))


def _check_driver(study: Study) -> None:
    driver = study.prob.driver
    if not driver.supports["optimization"]:
        raise ValueError(
            f"The problem's driver, {type(driver).__name__}, does not optimize. Give it one that "
            "does, such as om.ScipyOptimizeDriver(optimizer='SLSQP'), or use cr.certify."
        )
    for subject in study.subjects:
        if driver.supports["gradients"] and isinstance(subject.component, PoFComp):
            subject.component._refuse_counted(subject.component._wiring.responses())


def _adaptation_stream(study: Study, seed: int | None) -> np.random.Generator:
    seeds = [getattr(origin(samples), "seed", None) for samples in study.samples().values()]
    return generator(study.prob, [], [seed, "adapt", *seeds])


def _grow_samples(study: Study) -> bool:
    """Draw more samples where a tail is so thin that the design would follow its noise."""
    larger = {}
    for group in groups_of(study.prob):
        samples, subjects = group.options["samples"], study.subjects_in(group)
        drawn, rarest = origin(samples), min((s.p for s in subjects if s.p), default=None)
        is_fixed = other_users(group, study.subjects) or any(
            s.component.options["shape"] or "slack" in getattr(s.component, "_variables", ())
            for s in subjects
        )
        if drawn is None or rarest is None or is_fixed or population(samples):
            continue
        tail = _VECTORISED_TAIL if group._ready().vectorised else ENOUGH_IN_TAIL
        # An optimization takes some tens of passes, and the looks as much again.
        most = min(_MOST_GROWN, study.budget / 100)
        if group._ready().as_subsystem:  # It stays one, so its arrays must stay small.
            most = 0 if group._ready().plan.interface.has_dense_partials else min(most, 2**18)
        count = 2 ** min(math.ceil(math.log2(tail / rarest)), math.floor(math.log2(max(most, 1))))
        if len(samples) * rarest < tail and count > len(samples):
            larger[group.pathname] = drawn.uncertainty.sample(count, drawn.method, drawn.seed)
            study.note(
                f"The {len(samples):,} samples of {group.pathname!r} were raised to {count:,}."
            )
    study.use(larger)
    return bool(larger)
