"""What a few fresh runs show of a risk, with a predictor of its tail as a control variate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification import ways_to_fail
from openmdao_cribdo.certification.evidence import Evidence
from openmdao_cribdo.certification.surrogate.model_tails import FreshRuns, ModelTails
from openmdao_cribdo.measures.control_variate import CorrectedTail
from openmdao_cribdo.reliability.goal import DesignPoint
from openmdao_cribdo.study.tracked_risk import TrackedRisk

METHOD = "surrogate"


@dataclass(kw_only=True)
class SurrogateEvidence(Evidence):
    """A corrected tail for each entry, with its threshold or limit and its tail probability.

    The runs were at the standard normal ``points``, and each stands for the probability in
    ``masses``. The look had this ``part`` of the probability of error. One that ``is_void`` has
    shown a failure region that it was not drawn for, and so bounds nothing from above.
    """

    tails: list[CorrectedTail]
    levels: list[float | None]
    probabilities: list[float | None]
    points: Array
    masses: Array
    part: float = 1.0
    is_void: bool = False

    def intervals(self, measure: str, error: float) -> Array:
        arguments = self.levels if measure.endswith("pof") else self.probabilities
        found = np.array(
            [
                tail.interval(measure, argument or 0.0, self.part * error / 2)
                for tail, argument in zip(self.tails, arguments, strict=True)
            ]
        ).T
        if self.is_void:
            found[2] = 1.0 if measure.endswith("pof") else np.inf
        return found

    def effective_tail(self, risk: TrackedRisk, estimates: Array) -> float | None:
        return min(tail.effective_size for tail in self.tails)

    def conservativeness(self, sign: float) -> dict[str, list[float]]:
        rows = []
        for tail, level, p in zip(self.tails, self.levels, self.probabilities, strict=True):
            row = dict.fromkeys(["pof", "bpof", "buffer", "quantile", "superquantile"], np.nan)
            if level is not None:
                row |= {name: tail.interval(name, level, 0.25).estimate for name in ("pof", "bpof")}
                row["buffer"] = abs(level - tail.buffer_start(level))
            if p is not None:
                row["quantile"] = sign * tail.level(p)
                row["superquantile"] = sign * tail.superquantile(p, 0.25).estimate
            rows.append(row)
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def evidence_of(
    tails: ModelTails,
    look: FreshRuns,
    seed: int,
    points: list[list[DesignPoint]],
    part: float = 1.0,
) -> dict[str, Evidence]:
    """Return what a look shows of each of the model's risks, with each entry's design points."""
    found: dict[str, Evidence] = {}
    uncertainty = tails.model.uncertainty
    assert uncertainty is not None
    regions = len({p.point.tobytes() for i in range(len(points)) for p in tails.anchors.nearest(i)})
    for risk in tails.risks:
        own = tails.indices(risk)
        evidence = found[risk.name] = SurrogateEvidence(
            method=METHOD,
            count=len(look.points),
            seed=seed,
            failed=int(np.isinf(look.values[:, tails.rows[risk.name]]).any(axis=1).sum()),
            tails=[look.tails[i] for i in own],
            levels=[tails.entries[i].level for i in own],
            probabilities=[tails.entries[i].p for i in own],
            points=look.points,
            masses=look.tails[0].mass,
            part=part,
            is_void=any(i in look.missed for i in own),
        )
        evidence.assumptions.append(ways_to_fail.assumption(regions, tails.path))
        evidence.details |= ways_to_fail.details(uncertainty, [points[i] for i in own], risk.shape)
        if evidence.is_void:
            evidence.notes.append(
                f"The last runs showed a way for {risk.name!r} to fail that the search had missed. "
                "Use importance_sampling=True, which searches more widely."
            )
    if tails.prediction.coarse is not None and not tails.prediction.uses_coarse:
        evidence.notes.append(
            f"The low_fidelity model of {tails.path!r} did not improve the predictor, and was not "
            "used."
        )
    return found
