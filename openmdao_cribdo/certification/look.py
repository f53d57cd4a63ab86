"""One look at a design: new evidence on every risk, and a judgement of each."""

from __future__ import annotations

import hashlib
from collections.abc import Callable

import numpy as np

from openmdao_cribdo import progress
from openmdao_cribdo.certification.evidence import Evidence, Examiner, Request
from openmdao_cribdo.certification.fresh import FreshExaminer, from_data, through_problem
from openmdao_cribdo.certification.verdicts import Judgement, judge
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk


def generator(key: list[object]) -> np.random.Generator:
    """Return a stream that follows from ``key``, and that no ``Uncertainty.sample`` shares."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return np.random.default_rng(np.random.SeedSequence(int.from_bytes(digest), spawn_key=(1,)))


def error_per_entry(problem: RiskProblem, error: float) -> float:
    """Share the probability of error among all limits, by Bonferroni's inequality."""
    return error / max(sum(int(risk.limited.sum()) for risk in problem.risks), 1)


def look(
    problem: RiskProblem,
    examiner_for: Callable[[SampledModel], Examiner],
    count_for: Callable[[Examiner, list[TrackedRisk]], int],
    error: float,
    seed: int | None,
    number: int = 0,
) -> dict[str, Judgement]:
    """Judge every risk once, on new samples. The model has been run at the design.

    A violated limit "holds" with a probability of at most ``error``. Each ``number`` has samples
    of its own, and with no ``seed`` so has each design.
    """
    rng = generator([seed, number, *([] if seed is not None else _fingerprints(problem))])
    each, evidence = error_per_entry(problem, error), dict[str, Evidence]()

    def request(examiner: Examiner, risks: list[TrackedRisk]) -> Request:
        count = count_for(examiner, risks)
        progress.stage(f"fresh samples, look {number + 1}", count)
        return Request(count, each, int(rng.integers(2**63)))

    for risk in problem.risks:
        if not risk.can_draw:
            evidence[risk.name] = from_data(risk, int(rng.integers(2**63)))
    for model in problem.models:
        if own := [risk for risk in problem.risks if risk.model is model and risk.can_draw]:
            examiner = examiner_for(model)
            for group in own[0].groups:
                group.check_unaltered(after_run=examiner.runs_own_samples)
            evidence |= examiner.examine(model, own, request(examiner, own))
    if rest := [risk for risk in problem.risks if risk.name not in evidence]:
        with problem.inspected():
            evidence |= through_problem(problem, rest, request(FreshExaminer(), rest))
    return {risk.name: judge(risk, evidence[risk.name], each) for risk in problem.risks}


def _fingerprints(problem: RiskProblem) -> list[object]:
    """The samples' seeds and the design, rounded so that another machine's digits do not count."""
    return [
        (model.seed, [np.float32(value.real).tobytes() for value in model.design().values()])
        for model in problem.models
    ]
