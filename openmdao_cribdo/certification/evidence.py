"""Gather the samples on which risks are judged: fresh ones wherever they can be drawn."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om
from tqdm.auto import tqdm

from openmdao_cribdo.certification.importance import proposal_for
from openmdao_cribdo.certification.subjects import Subject, uncertainty_of
from openmdao_cribdo.measures.bootstrap import collect
from openmdao_cribdo.measures.collector import Collector
from openmdao_cribdo.sampling.dispatch import PROGRESS_DELAY
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.tails.proposal import Proposal
from openmdao_cribdo.uncertainty.sample_set import SampleSet, origin
from openmdao_cribdo.uncertainty.uncertainty import dimension, from_normal

FRESH, IMPORTANCE, BOOTSTRAP = "fresh samples", "importance sampling", "bootstrap"
MOST_BY_DEFAULT, IMPORTANCE_DEFAULT = 20_000_000, 10_000
_CHUNK, _NUMBERS_HELD = 2**17, 2**22


@dataclass(frozen=True)
class Evidence:
    """A collector for each entry of a risk, how they were filled, and how many samples failed."""

    collectors: list[Collector]
    method: str
    failed: int = 0


def default_count(subjects: list[Subject], importance: bool) -> int:
    """Return enough samples for a tail of 100 or more, and more for a large sample set.

    An optimum's own error falls with its tail, so a finer judgement is then worth its cost.
    """
    if importance:
        return IMPORTANCE_DEFAULT
    counts = [1000.0]
    for subject in subjects:
        own = subject.samples_shape[0]
        counts.append(max(100, 50 * math.sqrt(own * subject.p)) / subject.p if subject.p else own)
    return min(round(max(counts)), MOST_BY_DEFAULT)


def gather(
    prob: om.Problem,
    subjects: list[Subject],
    count_for: Callable[[list[Subject]], int],
    rng: np.random.Generator,
    importance: Callable[[Any], bool],
) -> dict[str, Evidence]:
    """Return the evidence on each subject. The model has been run, and is being inspected."""
    found, through_model = {}, []
    by_source: dict[Any, list[Subject]] = {}
    for subject in subjects:
        if not subject.can_draw:
            found[subject.name] = _from_data(subject)
        elif subject.output is None:
            through_model.append(subject)
        else:
            by_source.setdefault(subject.sources[0], []).append(subject)
    for source, own in by_source.items():
        _check_same_model(source)
        proposal = proposal_for(source, own, rng, reach_limits=True) if importance(source) else None
        found |= _from_source(source, own, count_for(own), rng, proposal)
    if through_model:
        found |= _through_model(prob, through_model, count_for(through_model), rng)
    return found


def _collectors(subject: Subject) -> list[Collector]:
    room = max(_NUMBERS_HELD // len(subject.levels), 2**14)
    return [Collector(subject.p, level, room) for level in subject.levels]


def _from_data(subject: Subject) -> Evidence:
    mass = subject.component._link[2].mass
    pairs = zip(subject.current_columns(), subject.levels, strict=True)
    return Evidence([collect(values, mass, subject.p, level) for values, level in pairs], BOOTSTRAP)


def _chunks(count: int, size: int) -> Iterator[int]:
    quiet = True if count <= size else None
    with tqdm(total=count, desc="certify", leave=False, delay=PROGRESS_DELAY, disable=quiet) as bar:
        for start in range(0, count, size):
            yield min(size, count - start)
            bar.update(min(size, count - start))


def _from_source(
    source: Any,
    subjects: list[Subject],
    count: int,
    rng: np.random.Generator,
    proposal: Proposal | None,
) -> dict[str, Evidence]:
    uncertainty, evaluator, design = uncertainty_of(source), source._evaluator, source._design()
    assert uncertainty is not None
    outputs = list(source._names)  # A sample fails if any of them does, as in the problem.
    width = dimension(uncertainty) + sum(evaluator.plan.interface.outputs[y].size for y in outputs)
    collectors = {subject.name: _collectors(subject) for subject in subjects}
    failed = 0
    for size in _chunks(count, int(np.clip(2 ** (22 - width.bit_length()), 2**10, _CHUNK))):
        if proposal is None:
            points, ratios = rng.standard_normal((size, dimension(uncertainty))), None
        else:
            points = proposal.draw(size, "random", rng)
            ratios = proposal.likelihood_ratios(points)
        values = evaluator.outputs_for(design, from_normal(uncertainty, points), outputs)
        failed += int(np.isnan(values[outputs[0]].reshape(size, -1)[:, 0]).sum())
        for subject in subjects:
            columns = subject.columns(values[subject.output])
            for collector, column in zip(collectors[subject.name], columns, strict=True):
                collector.add(column, ratios)
    method = FRESH if proposal is None else IMPORTANCE
    return {name: Evidence(entries, method, failed) for name, entries in collectors.items()}


def _check_same_model(source: Any) -> None:
    """Fresh samples go to a new copy of the model. Make sure that a subsystem is like it."""
    if not isinstance(source, SamplingGroup) or not source._ready().as_subsystem:
        return
    samples, outputs = source.options["samples"], source._sampled.get_nonlinear_vectors()[1]
    first = SampleSet({name: samples[name][:2] for name in samples}, units=samples.units)
    again = source._ready().outputs_for(source._design(), first, source._names)
    if not all(
        np.allclose(again[name], outputs[own][:2], rtol=0, atol=_resolution(outputs[own]))
        for name, own in source._names.items()
    ):
        raise RuntimeError(
            f"{source.msginfo}: a new copy of its model gives other values than the one in the "
            "problem. Make every change to the model in the function that builds it, and make "
            "sure that each point's result does not depend on the other points."
        )


def _resolution(values: Any) -> float:
    return 1e-2 * float(np.std(values, axis=0).max()) + 1e-7 * float(np.abs(values).max())


def _through_model(
    prob: om.Problem, subjects: list[Subject], count: int, rng: np.random.Generator
) -> dict[str, Evidence]:
    """Run the whole model on fresh samples, as many at a time as it has room for."""
    groups = list(dict.fromkeys(source for subject in subjects for source in subject.sources))
    collectors = {subject.name: _collectors(subject) for subject in subjects}

    def use(group: SamplingGroup, samples: SampleSet) -> None:
        group._sampled.use_columns(group._ready().plan.columns(samples, samples.units))

    step = min(subject.samples_shape[0] for subject in subjects)
    try:
        for size in _chunks(count, step):
            drawn: dict[Any, SampleSet] = {}  # Groups that share their samples go on doing so.
            for group in groups:
                own, uncertainty = group.options["samples"], uncertainty_of(group)
                assert uncertainty is not None
                points = rng.standard_normal((len(own), dimension(uncertainty)))
                use(
                    group,
                    drawn.setdefault((origin(own), len(own)), from_normal(uncertainty, points)),
                )
            prob.model.run_solve_nonlinear()
            for subject in subjects:
                for entry, g in zip(
                    collectors[subject.name], subject.current_columns(), strict=True
                ):
                    entry.add(g[:size].copy())
    finally:
        for group in groups:
            use(group, group.options["samples"])
    prob.model.run_solve_nonlinear()  # Components may keep what their last run computed.
    return {name: Evidence(entries, FRESH) for name, entries in collectors.items()}
