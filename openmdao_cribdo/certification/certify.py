"""Judge the design that a problem holds."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.certification import importance
from openmdao_cribdo.certification.certificate import Certificate
from openmdao_cribdo.certification.evidence import IMPORTANCE, default_count, gather
from openmdao_cribdo.certification.feasibility import violations
from openmdao_cribdo.certification.optimality import bound_optimum
from openmdao_cribdo.certification.subjects import (
    Subject,
    evaluators_of,
    in_model_units,
    inspecting,
    own_variables,
    subjects_of,
)
from openmdao_cribdo.certification.verdicts import Judgement, judge
from openmdao_cribdo.components.supply import Wiring
from openmdao_cribdo.errors import RiskWarning, check_count, check_probability
from openmdao_cribdo.uncertainty.sample_set import origin


def certify(
    prob: om.Problem,
    confidence: float = 0.95,
    num_samples: int | None = None,
    seed: int | None = None,
    convex: bool = False,
    *,
    importance_sampling: bool | None = None,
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
    convex : bool
        Assert that the sampled problem is convex, and get a lower bound on its optimum.
    importance_sampling : bool, optional
        Draw from a proposal that is adapted to the tails. By default this is done where the
        problem's own samples are importance samples.
    """
    check_arguments(prob, confidence, num_samples, seed)
    if not _openmdao.is_finally_set_up(prob):
        with warnings.catch_warnings():  # The size of the problem's own tail does not matter here.
            warnings.filterwarnings("ignore", ".*rests on only", RiskWarning)
            prob.final_setup()
    subjects, runs_before = subjects_of(prob), runs_of(prob)
    if importance_sampling:
        importance.check_possible(subjects)

    def weighted(source: Any) -> bool:
        if importance_sampling is None:
            return importance.is_importance_sampled(source)
        return importance_sampling

    def count_for(own: list[Subject]) -> int:
        return int(num_samples or default_count(own, weighted(own[0].sources[0])))

    with inspecting(prob):
        prob.model.run_solve_nonlinear()
        judgements = look(prob, subjects, 1 - confidence, count_for, [seed], weighted)
        certificate = assemble(prob, subjects, judgements, confidence, convex)
    return replace(certificate, model_runs=runs_of(prob) - runs_before)


def check_arguments(prob: Any, confidence: Any, num_samples: Any, seed: Any) -> None:
    if not isinstance(prob, om.Problem):
        raise TypeError(f"The first argument must be an om.Problem, got {type(prob).__name__}.")
    if not _openmdao.is_set_up(prob):
        raise RuntimeError("The problem is not set up. Call prob.setup() first.")
    check_probability("confidence", confidence, closed=False)
    if num_samples is not None:
        check_count("num_samples", num_samples)
    if seed is not None:
        check_count("seed", seed, minimum=0)


def runs_of(prob: om.Problem) -> int:
    return sum(evaluator.runs for evaluator in evaluators_of(prob))


def generator(prob: om.Problem, subjects: list[Subject], key: list[Any]) -> np.random.Generator:
    """Return a stream that no ``Uncertainty.sample`` shares. ``key`` begins with a seed or None."""
    parts = [repr(key).encode()]
    if key[0] is None:
        for source in dict.fromkeys(source for s in subjects for source in s.sources):
            drawn = origin(source.options["samples"]) if "samples" in source.options else None
            parts.append(repr(drawn and drawn.seed).encode())
            # Rounded, so that the last digits of another machine do not change the samples.
            parts += [np.float32(value.real).tobytes() for value in source._design().values()]
    digest = hashlib.sha256(b"|".join(parts)).digest()
    return np.random.default_rng(np.random.SeedSequence(int.from_bytes(digest), spawn_key=(1,)))


def error_per_entry(subjects: list[Subject], error: float) -> float:
    """Share the probability of error among all limits, by Bonferroni's inequality."""
    return error / max(sum(int(subject.limited.sum()) for subject in subjects), 1)


def look(
    prob: om.Problem,
    subjects: list[Subject],
    error: float,
    count_for: Callable[[list[Subject]], int],
    key: list[Any],
    weighted: Callable[[Any], bool],
) -> dict[str, Judgement]:
    """Judge every subject once, on new samples. The model has been run at the design."""
    rng = generator(prob, subjects, key)
    with inspecting(prob):
        evidence = gather(prob, subjects, count_for, rng, weighted)
    each, seed = error_per_entry(subjects, error), int(rng.integers(2**63))
    return {s.name: judge(s, evidence[s.name], each, seed) for s in subjects}


def assemble(
    prob: om.Problem,
    subjects: list[Subject],
    judgements: dict[str, Judgement],
    confidence: float,
    convex: bool,
) -> Certificate:
    """Put the judgements together with the design, its other constraints and its optimality."""
    variables, objectives, constraints = _openmdao.driver_metadata(prob)
    hidden, wiring = own_variables(prob), Wiring(subjects[0].component)
    design, units = {}, {}
    known = prob.model.get_io_metadata("output", ["units"], return_rel_names=False)
    for name, meta in variables.items():
        if meta["source"] not in hidden:
            value = np.array(prob.get_val(meta["source"]))
            design[name] = float(value.item()) if value.size == 1 else value
            units[name] = known[meta["source"]].get("units")
    objective = None
    if len(objectives) == 1:
        ((name, goal),) = objectives.items()
        value = prob.driver.get_objective_values(driver_scaling=False)[name]
        objective = float(np.ravel(in_model_units(value, goal))[0])
        units["objective"] = known[goal["source"]]["units"]

    judged = {source for subject in subjects for source in _limit_sources(subject)}
    broken = violations(prob, hidden | judged)
    notes = [f"Constraint {text}." for _, text in broken.values()]
    sampled = {s.name for s in subjects} | {
        name for s in subjects for g in s.sources for name in getattr(g, "sample_outputs", dict)()
    }
    random = set().union(*map(wiring.downstream, sampled))
    notes += [
        f"Constraint {name!r} depends on the samples but is no limit on a risk, so it is NOT "
        "certified: it was checked on the problem's own samples only."
        for name, meta in constraints.items()
        if meta["source"] in random - judged
    ]
    for name, judgement in judgements.items():
        notes += _notes_on(name, judgement)

    used = [s for s in subjects if s.is_used] or subjects
    tails = {subject.risk.measure for subject in used} - {"mean"}
    certificate = Certificate(
        risks={name: judgement.record for name, judgement in judgements.items()},
        confidence=float(confidence),
        design=design,
        objective=objective,
        units={name: unit for name, unit in units.items() if unit},
        feasible=not broken,
        conservative=bool(tails) and tails <= {"superquantile", "bpof"},
        notes=list(dict.fromkeys(notes)),
    )
    if not convex:
        return certificate
    best = bound_optimum(prob, subjects)
    return replace(
        certificate,
        convex=best.lower_bound is not None,
        lower_bound=None if best.lower_bound is None else in_model_units(best.lower_bound, goal),
        gap=best.gap,
        notes=certificate.notes + ([best.note] if best.note else []),
    )


def _limit_sources(subject: Subject) -> list[str]:
    """Return the outputs whose constraints the subject's verdict stands for."""
    own = [] if subject.risk.limit is None else [subject.component._limited]
    return [subject.measure_output, *(f"{subject.name}.{name}" for name in [*own, "excess"])]


def _notes_on(name: str, judgement: Judgement) -> list[str]:
    notes, record = [], judgement.record
    if judgement.degenerate:
        notes.append(
            f"The importance weights of {name!r} have degenerated: its tail is worth only "
            f"{record.effective_tail_samples:.1f} samples, so its interval is unreliable and "
            "nothing is certified. Use more samples, fewer random inputs, or plain sampling."
        )
        warnings.warn(notes[-1], RiskWarning, stacklevel=4)
    collectors = judgement.evidence.collectors if judgement.evidence else []
    if record.measure not in ("pof", "quantile") and any(c.lowest == c.highest for c in collectors):
        notes.append(
            f"An output of {name!r} has one value in all {record.num_samples:,} samples. "
            + (
                "They cannot show how large a rarer value would be. Limit the quantity before it "
                "is clipped, leave a constant entry out, or use a PoF."
                if record.verdict == "inconclusive"
                else "It is taken as deterministic where its partials say so."
            )
        )
    if record.method == IMPORTANCE and record.verdict == "holds":
        notes.append("Importance sampling holds only if its search has found every way to fail.")
    if record.in_sample:
        notes.append(
            f"{name!r} has no distribution to draw from, so its interval is a bootstrap of its own "
            "samples. It is optimistic for a design that was fitted to them."
        )
    if judgement.evidence is not None and judgement.evidence.failed:
        notes.append(
            f"{judgement.evidence.failed:,} of the samples for {name!r} could not be evaluated, "
            "and count as failures."
        )
    return notes
