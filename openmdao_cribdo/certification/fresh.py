"""Evidence from plain random samples, and from measured data where none can be drawn."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.evidence import (
    BOOTSTRAP,
    FRESH,
    Evidence,
    Examiner,
    Request,
    SampleEvidence,
    collectors_for,
)
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.measures.bootstrap import collect
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import from_normal

MOST_BY_DEFAULT = 20_000_000
_CHUNK = 2**17

# Gives so many standard normal points, and their likelihood ratios if they have any.
Draw = Callable[[int], tuple[Array, Array | None]]


class FreshExaminer(Examiner):
    """Independent samples of the inputs' own distribution."""

    def default_count(self, risks: list[TrackedRisk]) -> int:
        """Enough for a tail of 100 or more, and more for a large sample set.

        An optimum's own error falls with its tail, so a finer judgement is then worth its cost.
        """
        counts = [1000.0]
        for risk in risks:
            own, p = risk.samples_shape[0], risk.p
            counts.append(max(100, 50 * math.sqrt(own * p)) / p if p else own)
        return min(round(max(counts)), MOST_BY_DEFAULT)

    def examine(
        self, model: SampledModel, risks: list[TrackedRisk], request: Request
    ) -> dict[str, Evidence]:
        assert model.uncertainty is not None
        rng, dimension = np.random.default_rng(request.seed), model.uncertainty.dimension

        def draw(size: int) -> tuple[Array, None]:
            return rng.standard_normal((size, dimension)), None

        return dict(stream(model, risks, request, draw, FRESH))


def stream(
    model: SampledModel, risks: list[TrackedRisk], request: Request, draw: Draw, method: str
) -> dict[str, SampleEvidence]:
    """Run the model at drawn points, as many at a time as take little memory."""
    assert model.uncertainty is not None
    width = model.uncertainty.dimension + sum(model.variable(y).size for y in model.outputs)
    collectors, failed = {risk.name: collectors_for(risk) for risk in risks}, 0
    chunk = int(np.clip(2 ** (22 - width.bit_length()), 2**10, _CHUNK))
    for size in _chunks(request.sample_count, chunk):
        points, ratios = draw(size)
        values = model.run(from_normal(model.uncertainty, points))
        failed += int(np.isnan(values[model.outputs[0]].reshape(size, -1)[:, 0]).sum())
        for risk in risks:
            for collector, column in zip(collectors[risk.name], risk.columns(values), strict=True):
                collector.add(column, ratios)
    return {
        name: SampleEvidence(
            method=method,
            count=request.sample_count,
            seed=request.seed,
            failed=failed,
            collectors=own,
        )
        for name, own in collectors.items()
    }


def from_data(risk: TrackedRisk, seed: int) -> Evidence:
    """Return the risk's own samples, for a bootstrap."""
    assert isinstance(risk.component, RiskComp)
    own = [
        collect(entry.exact.values, entry.exact.mass, risk.p, level)
        for entry, level in zip(risk.component.current_entries(), risk.levels, strict=True)
    ]
    return SampleEvidence(method=BOOTSTRAP, count=own[0].count, seed=seed, collectors=own)


def through_problem(
    problem: RiskProblem, risks: list[TrackedRisk], request: Request
) -> dict[str, Evidence]:
    """Run the whole problem on fresh samples, for risks behind a component of the user's."""
    rng = np.random.default_rng(request.seed)
    given = {group: group.samples_in_use for risk in risks for group in risk.groups}
    collectors = {risk.name: collectors_for(risk) for risk in risks}
    try:
        for size in _chunks(request.sample_count, min(risk.samples_shape[0] for risk in risks)):
            drawn: dict[object, SampleSet] = {}  # Groups that share their samples go on doing so.
            for group, own in given.items():
                uncertainty = group.sampled_model.uncertainty
                assert uncertainty is not None
                points = rng.standard_normal((len(own), uncertainty.dimension))
                key = (own.origin, len(own))
                group.use_samples(drawn.setdefault(key, from_normal(uncertainty, points)))
            problem.evaluate()
            for risk in risks:
                assert isinstance(risk.component, RiskComp)
                entries = risk.component.current_entries()
                for collector, entry in zip(collectors[risk.name], entries, strict=True):
                    collector.add(entry.exact.values[:size].copy())
    finally:
        for group, own in given.items():
            group.use_samples(own)
    problem.evaluate()  # Components may keep what their last run computed.
    return {
        name: SampleEvidence(
            method=FRESH, count=request.sample_count, seed=request.seed, collectors=own
        )
        for name, own in collectors.items()
    }


def _chunks(count: int, size: int) -> list[int]:
    return [min(size, count - start) for start in range(0, count, size)]
