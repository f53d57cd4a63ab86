"""Importance sampling for the risks of one sampling system, at its current design."""

from __future__ import annotations

from typing import Any

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.subjects import Subject, uncertainty_of
from openmdao_cribdo.tails.cross_entropy import Target, adapt
from openmdao_cribdo.tails.proposal import Proposal
from openmdao_cribdo.uncertainty.sample_set import Origin, SampleSet, origin, with_provenance
from openmdao_cribdo.uncertainty.uncertainty import dimension, from_normal

METHOD = "importance"


def check_possible(subjects: list[Subject]) -> None:
    """Refuse importance sampling for a risk whose samples cannot be drawn anew and weighted."""
    for subject in subjects:
        if not subject.can_draw:
            fault = "its samples are data with no distribution behind them"
        elif subject.output is None:
            fault = "its samples pass through another component. Move that into the model"
        else:
            continue
        raise ValueError(f"importance_sampling cannot serve {subject.name!r}: {fault}.")


def is_importance_sampled(source: Any) -> bool:
    drawn = origin(source.options["samples"]) if "samples" in source.options else None
    return drawn is not None and drawn.method == METHOD


def proposal_for(
    source: Any,
    subjects: list[Subject],
    rng: np.random.Generator,
    *,
    reach_limits: bool,
    start: Proposal | None = None,
) -> Proposal | None:
    """Adapt a proposal to the subjects' tails; None if they have none, as a mean has not.

    With ``reach_limits`` a tail also takes in all that is beyond the risk's threshold or limit.
    """
    tails = [subject for subject in subjects if subject.risk.measure != "mean"]
    uncertainty, design = uncertainty_of(source), source._design()
    if not tails or uncertainty is None:
        return None

    def evaluate(points: Array) -> Array:
        samples = from_normal(uncertainty, points)
        found = source._evaluator.outputs_for(design, samples, source._names)
        return np.vstack([s.columns(found[s.output], each_entry=True) for s in tails])

    # Each entry of a series system is a way to fail. Their maximum would hide a steep one
    # behind a gentle one until far into the tail, so each is followed by itself.
    outputs = source._evaluator.plan.interface.outputs
    targets = [
        Target(s.p, level if s.risk.is_probability and (reach_limits or not s.p) else None)
        for s in tails
        for level in s.levels * (outputs[s.output].size if s.risk.system else 1)
    ]
    return adapt(evaluate, dimension(uncertainty), targets, rng, start)


def weighted_samples(
    source: Any, proposal: Proposal, count: int, rng: np.random.Generator
) -> SampleSet:
    """Return Sobol samples of a proposal, with their probabilities as weights."""
    drawn = origin(source.options["samples"])
    assert drawn is not None
    points = proposal.draw(count, "sobol", rng)
    samples = from_normal(drawn.uncertainty, points, proposal.likelihood_ratios(points) / count)
    return with_provenance(samples, Origin(drawn.uncertainty, METHOD, drawn.seed), count)
