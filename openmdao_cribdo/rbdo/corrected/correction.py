"""Make the corrected model of one model at each new design, from what its estimator knows."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel, Level, sizes
from openmdao_cribdo.rbdo.corrected.on_planes import OnPlanes
from openmdao_cribdo.rbdo.corrected.on_points import Irregular, on_samples, on_sigma_points
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model
from openmdao_cribdo.reliability.requirement import Requirement
from openmdao_cribdo.reliability.rescaling import are_unlike
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate

# The rounds make do with probes and a predictor until the variables have moved by this part of
# their largest sizes, in the mean.
_MOVED = 0.1
# The entries of a bPoF's system are hard to drive together if their scatters differ by this factor.
_UNLIKE = 300


class Correction:
    """``corrected`` is the latest."""

    def __init__(
        self,
        problem: DesignProblem,
        model: Model,
        estimator: ControlVariate,
        rng: np.random.Generator,
        with_scatter: Collection[Requirement],
    ) -> None:
        self._problem, self.model, self.estimator, self._rng = problem, model, estimator, rng
        self._has_gradients, self._with_scatter = problem.follows_gradients, with_scatter
        self.corrected: CorrectedModel | None = None
        self.planes = OnPlanes(model, estimator, self._has_gradients, rng)
        self.irregular: dict[Requirement, Irregular] = {}
        self.is_informed = False  # Whether its levels are those of a predictor.
        # What the last prediction added to the first-order level and deviation of so many rows.
        self._biases: dict[Requirement, tuple[float, float, int]] = {}
        self._adaptation: object = None
        self._rescaling: object = None
        self._largest = np.abs(model.design())
        self._probed_at: Array | None = None
        self._informed_at: Array | None = None

    def follow(self, runs: float) -> CorrectedModel:
        """Follow the design points to the present design, and correct the model there."""
        self._largest = np.maximum(self._largest, np.abs(self.model.design()))
        self.is_informed &= self._is_close(self._informed_at)
        self.estimator.locate(self.model.limit_state(), self._rng)
        for faces in self.planes.kinked.values():
            faces.revisit(self.estimator.tracker)
        for own, regions in self.estimator.tracker.regions.items():
            if len(own.cut_sets) > 1 and are_unlike(regions, _UNLIKE):
                self._problem.note(
                    f"The entries of {own.name!r} scatter on very different scales, which costs "
                    "many runs. Divide each by its allowable.",
                    warn=True,
                )
        if self.estimator.pilot is not None:
            self.estimator.predict(self._rng, runs)
        return self._correct()

    def adapt(self, runs: float, is_final: bool) -> None:
        """Correct it again, by a predictor. That takes runs only where the design has moved far.

        Probes wait for the design that ``is_final``, unless the model shows that they are due.
        """
        estimator, before = self.estimator, (self.estimator.prediction, self.estimator.is_explored)
        may_probe = is_final or not (
            self._is_close(self._probed_at)
            or (not self.planes.is_winding and estimator.is_smooth(self._rng))
        )
        if may_probe and not estimator.is_explored:
            self._probed_at = self.model.design()
        if not self.is_informed:
            self.is_informed, self._informed_at = True, self.model.design()
        estimator.adapt(self.model.limit_state(), self._rng, runs, may_probe)
        if before != (estimator.prediction, estimator.is_explored) or estimator.irregular:
            self._correct()

    def noises(self) -> dict[Requirement, float]:
        """Return by how much each level may differ from one prediction to the next."""
        predicted = self.estimator.prediction.of if self.estimator.prediction else {}
        found = {own: 0.05 * each.deviation for own, each in self.irregular.items()}
        return found | {own: 0.5 * each.spread for own, each in predicted.items()}

    def take_level(self, own: Requirement, value: float) -> None:
        """Take the level of an irregular tail from a stage, which knows it better than a pilot."""
        if self.corrected is not None and own in self.corrected.levels:
            self.irregular[own].level += value - self.corrected.levels[own].value

    def _is_close(self, there: Array | None) -> bool:
        if there is None:
            return False
        moves = (self.model.design() - there) / sizes(self._largest)
        return bool(moves @ moves <= _MOVED**2 * len(moves))

    def _correct(self) -> CorrectedModel:
        tracker = self.estimator.tracker
        state, near = tracker.search.runs.function, set(tracker.near)
        if self._rescaling is not tracker.rescaling:  # What is known is in other units.
            self._rescaling, self._biases = tracker.rescaling, {}
        self._take_irregular()
        driven = [own for own in self.model.requirements if own.is_driven]
        sampled = {own for own, known in self.irregular.items() if not known.has_planes}
        levels = self.planes.levels([own for own in driven if own not in sampled])
        for own, level in levels.items():
            self._improve(level, own in near)
            if not own.has_tail and (own in self._with_scatter or not self._has_gradients):
                on_sigma_points(state, self._has_gradients, level)
        in_order = [
            levels.get(own) or on_samples(state, self._has_gradients, own, self.irregular[own])
            for own in driven
        ]
        self.corrected = CorrectedModel(
            self.model, tracker.rescaling, in_order, self._has_gradients
        )
        return self.corrected

    def _improve(self, level: Level, is_near: bool) -> None:
        """Move a first-order level by what the predictor or importance sampling has shown."""
        own, prediction = level.requirement, self.estimator.prediction
        if prediction is not None and own in prediction.of:
            found = prediction.of[own]
            factor = found.deviation / level.deviation
            self._biases[own] = found.level - level.value, factor, len(level.rows)
        bias, factor, rows = self._biases.get(own, (0.0, 1.0, 0))
        if known := self.irregular.get(own):
            level.value, level.deviation = known.followed(level.value), known.deviation
        elif is_near and rows == len(level.rows):
            level.value += bias
            level.deviation *= factor or 1.0

    def _take_irregular(self) -> None:
        """Take the level and some samples of each tail that importance sampling has adapted to."""
        sampler = self.estimator.irregular
        if sampler is None or sampler.adaptation is None or sampler.adaptation is self._adaptation:
            return
        self._adaptation, pilot = sampler.adaptation, sampler.adaptation.pilot
        for tail in sampler.adaptation.tails:
            own = tail.requirement
            p = own.p or self.estimator.tracker.p[own]
            has_planes = not self.estimator.tracker.is_irregular(own)
            self.irregular[own] = Irregular.of(own, p, pilot, has_planes, self._rng)
