"""Optimize on importance samples, and adapt them again when the design has moved."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from openmdao_cribdo.certification import importance
from openmdao_cribdo.certification.study import Study
from openmdao_cribdo.certification.subjects import Subject, groups_of, other_users
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.measures.intervals import tail_size
from openmdao_cribdo.tails.proposal import Proposal
from openmdao_cribdo.uncertainty.sample_set import subset

# Far from the optimum a rough risk is enough. A gradient-free driver needs several times as many
# evaluations, and gets half the samples for each.
_ROUGH, _FINE, _MOST_ROUNDS = 512, 2048, 6


class RareEvents:
    """The proposals of a study, which each further optimization starts from."""

    def __init__(self, study: Study, solve: Callable[[Study], bool], rng: np.random.Generator):
        importance.check_possible(study.subjects)
        for group in groups_of(study.prob):
            for name in other_users(group, study.subjects):
                raise ValueError(
                    f"importance_sampling cannot serve {group.pathname!r}: {name!r} takes its "
                    "samples, and would not weight them."
                )
        self._study, self._solve, self._rng = study, solve, rng
        self._proposals: dict[str, Proposal] = {}
        self._has_solved = self._is_settled = False
        self._sizes = np.empty(0)

    def solve(self) -> bool:
        """Do what ``study.solve`` does, on samples that suit the design that it ends at."""
        study, feasible = self._study, False
        for _ in range(_MOST_ROUNDS):
            rough = not self._has_solved
            if rough:
                self._begin()
            elif not self._is_settled:
                self._adapt(_FINE)
            feasible, self._has_solved = self._solve(study), True
            self._is_settled = not rough and self._still_fits()
            if self._is_settled:
                return feasible
        study.note(
            "The importance samples did not settle: the tail moved at each round.", warn=True
        )
        return feasible

    def _tail_groups(self) -> list:
        groups = groups_of(self._study.prob)
        return [g for g in groups if any(map(_has_tail, self._study.subjects_in(g)))]

    def _begin(self) -> None:
        """Adapt for the first time, after a run on two samples has given each group its inputs."""
        given = {group.pathname: group.options["samples"] for group in self._tail_groups()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*rests on only", RiskWarning)
            try:
                self._study.use({path: subset(s, np.array([0, -1])) for path, s in given.items()})
                self._study.evaluate()
                self._adapt(_ROUGH)
            except BaseException:
                self._study.use(given)
                raise

    def _adapt(self, count: int) -> None:
        study, samples = self._study, {}
        count = count if study.prob.driver.supports["gradients"] else count // 2
        for group in self._tail_groups():
            path, subjects = group.pathname, study.subjects_in(group)
            start = self._proposals.get(path)
            proposal = importance.proposal_for(
                group, subjects, self._rng, reach_limits=False, start=start
            )
            assert proposal is not None
            self._proposals[path] = proposal
            # Each further failure region, and a mean, needs its own part of the samples.
            parts = len(proposal.shares) - 2 + 3 * any(not _has_tail(s) for s in subjects)
            size = count * 2 ** min(parts.bit_length() - 1, 3)
            samples[path] = importance.weighted_samples(group, proposal, size, self._rng)
        study.use(samples)
        study.evaluate()
        self._sizes = self._tail_sizes()

    def _tail_sizes(self) -> np.ndarray:
        sizes = []
        for subject in filter(_has_tail, self._study.subjects):
            if subject.samples_shape[0]:
                component = subject.component
                for g, value in zip(
                    component._exact(component.get_nonlinear_vectors()[0]),
                    subject.value(subject.risk.measure),
                    strict=True,
                ):
                    sizes.append(tail_size(g, subject.p or min(value, 1.0)))
        return np.array(sizes)

    def _still_fits(self) -> bool:
        return bool(np.all(self._tail_sizes() >= 0.5 * self._sizes))


def _has_tail(subject: Subject) -> bool:
    return subject.risk.measure != "mean"
