"""What is known of one sampled model's tails: their design points, and a prediction about them."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from openmdao_cribdo import progress
from openmdao_cribdo._typing import Array
from openmdao_cribdo.certification.normal_function import ModelFunction
from openmdao_cribdo.certification.surrogate.risk_entry import RiskEntry, entry_of
from openmdao_cribdo.measures.control_variate import CorrectedTail
from openmdao_cribdo.measures.intervals import Interval
from openmdao_cribdo.measures.margin_forecast import MarginForecast
from openmdao_cribdo.reliability.goal import DesignPoint
from openmdao_cribdo.reliability.surrogate.anchor_points import AnchorPoints
from openmdao_cribdo.reliability.surrogate.input_planes import is_worthwhile
from openmdao_cribdo.reliability.surrogate.pilot import follow_up, pilot
from openmdao_cribdo.reliability.surrogate.prediction import Prediction
from openmdao_cribdo.reliability.surrogate.predictor import TailDefinition
from openmdao_cribdo.reliability.surrogate.shifted_tail import ShiftedTail
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import TrackedRisk

# A probability with no limit is first sought here, and then followed within this range.
_FIRST_GUESS, _RAREST, _LIKELIEST = 1e-3, 1e-12, 0.4
_MOST_PILOT_RUNS = 300
_UNLIKE = 300  # The ratio of two slopes in one system that is worth a warning.


class Unpredictable(Exception):
    """A tail cannot be predicted from design points. The message says which, and why."""


class FreshRuns(NamedTuple):
    """True runs at picked points. ``missed`` has the tails in which they showed a new region."""

    points: Array
    values: Array
    tails: list[CorrectedTail]
    missed: list[int]


class ModelTails:
    """The tails of the model at ``path``. It follows the problem's design, and outlasts a setup.

    If the design ``is_fixed``, a probability that is beyond its limit is studied where it is.
    """

    prediction: Prediction

    def __init__(
        self, problem: RiskProblem, path: str, rng: np.random.Generator, is_fixed: bool = False
    ) -> None:
        self._problem, self.path, self._rng, self._is_fixed = problem, path, rng, is_fixed
        self.entries: list[RiskEntry] = []
        definitions, function = [], ModelFunction(self.model, self.risks)
        for risk in self.risks:
            order = int(risk.risk.measure in ("bpof", "superquantile"))
            for entry, cut_sets in enumerate(function.cut_sets(risk)):
                self.entries.append(entry_of(risk, entry))
                definitions.append(
                    TailDefinition(cut_sets, self.entries[-1].p or _FIRST_GUESS, order)
                )
        self.rows, self.anchors = function.rows, AnchorPoints(definitions, rng)
        self._at: tuple[object, ModelFunction] | None = None
        self._predicted_at: ModelFunction | None = None

    @property
    def model(self) -> SampledModel:
        return next(model for model in self._problem.models if model.path == self.path)

    @property
    def risks(self) -> list[TrackedRisk]:
        return [risk for risk in self._problem.risks_of(self.model) if risk.has_tail]

    @property
    def function(self) -> ModelFunction:
        """The model at the design of the problem's last run."""
        key = self.model, [value.real.tobytes() for value in self.model.design().values()]
        if self._at is None or self._at[0] != key:
            self._at = key, ModelFunction(self.model, self.risks)
        return self._at[1]

    def locate(self, curved: bool, explore: bool = False, keep: bool = False) -> None:
        """Do what `AnchorPoints.find` does, and predict the tails from those points alone."""
        for turn in range(6):
            with self.function.probing() if explore else nullcontext():
                self.anchors.find(self.function, explore, keep and not turn)
            self._predict(curved, explore)
            if not self._follow_probabilities():
                return

    def pilot(self, allowed: float = np.inf) -> None:
        """Correct the prediction by at most so many true runs."""
        progress.stage("pilot runs", 40)
        allowed = min(allowed, _MOST_PILOT_RUNS * len(self.entries))
        self._offer_clues()
        slacks = [self.slack(index) for index in range(len(self.entries))]
        self.prediction = pilot(
            self.anchors, self.prediction, self.function, self._rng, slacks, allowed
        )

    def refresh(self) -> float:
        """Carry the prediction over to this design. Return the most that a point's value has moved.

        That is in standard deviations. Slopes are taken again only where they cost one run.
        """
        function, before = self.function, self.prediction.predictors
        if self.is_current:
            return 0.0
        if self.anchors.has_gradients(function):
            now = self.anchors.predictors(function)
        else:
            now = [each.moved(function.values(each.points)) for each in before]
        pairs = list(zip(before, now, strict=True))
        if any(a.values.shape != b.values.shape or np.isinf(b.values).any() for a, b in pairs):
            return np.inf
        self.prediction.use(now)
        self._predicted_at = function
        return max(
            float(np.abs(b.values - a.values).max() / max(predicted.deviation, 1e-300))
            for (a, b), predicted in zip(pairs, self.prediction.predicted, strict=True)
        )

    def forecast(self, index: int) -> MarginForecast:
        found = self.prediction.forecasts[index]
        if found is None:
            raise Unpredictable(f"the tail of {self.entries[index].name!r} seems to be flat")
        return found

    def shifted(self, index: int) -> ShiftedTail:
        predicted, prediction = self.forecast(index).predicted, self.prediction
        predictor, level = prediction.predictors[index], prediction.level(index)
        return ShiftedTail(predictor, prediction.samples.points, predicted, level)

    @property
    def is_current(self) -> bool:
        """Whether there is a prediction, and it is for the design of the problem's last run."""
        return self.function is self._predicted_at

    def predicted(self, risk: TrackedRisk) -> Array:
        """Return the measure of each of a risk's entries, as the user has defined it."""
        own = self.indices(risk)
        if not risk.risk.is_probability:
            return risk.risk.sign * np.array([self.prediction.level(index) for index in own])
        tails = [(self.shifted(index), self.entries[index].level or 0.0) for index in own]
        return np.array([tail.probability(tail.level, level)[0] for tail, level in tails])

    def indices(self, risk: TrackedRisk) -> list[int]:
        return [index for index, own in enumerate(self.entries) if own.name == risk.name]

    def slack(self, index: int) -> float:
        """How far inside its limit an entry is predicted to be; NaN if it has none."""
        own = self.entries[index]
        is_known = (
            own.is_limited and own.level is not None and self.anchors.definitions[index].p == own.p
        )
        return (own.level or 0.0) - self.prediction.level(index) if is_known else np.nan

    def look(self, counts: Array, rng: np.random.Generator) -> FreshRuns:
        """Run the true model at new points, and follow up any that is far worse than predicted."""
        prediction, function = self.prediction, self.function
        picked, visits = prediction.pick(counts, rng)
        points = prediction.samples.points[picked]
        values = function.values(points)
        corrected = [prediction.corrected(i, picked, visits, values) for i in range(len(counts))]
        regions = [len(own) for own in self.anchors.points]
        follow_up(self.anchors, prediction, function, picked, visits, values)
        missed = [i for i, own in enumerate(self.anchors.points) if len(own) > regions[i]]
        return FreshRuns(points, values, corrected, missed)

    def learn(self, look: FreshRuns) -> Array:
        """Predict anew from the runs of a look at this design that did not pass.

        Return by how much the look's own estimates are above the new prediction.
        """
        self._predict(curved=True, is_explored=False)
        self._offer_clues()
        self.prediction.learn(look.points, look.values)
        seen = [self.interval(look, index, 0.25).estimate for index in range(len(look.tails))]
        if not np.isfinite(seen).all():
            raise Unpredictable("the model fails to run in a tail")
        return np.maximum(np.subtract(seen, [*map(self.prediction.level, range(len(seen)))]), 0.0)

    def interval(self, look: FreshRuns, index: int, error: float) -> Interval:
        """Return what a look shows of a tail's quantile or superquantile, by its order."""
        definition = self.anchors.definitions[index]
        return look.tails[index].interval(
            ("quantile", "superquantile")[definition.order], definition.p, error
        )

    def is_refuted(self, look: FreshRuns, index: int, level: float) -> bool:
        """Whether a look shows that a driver which had this level was misled about its optimum.

        For a limit that is so if it held the driver back, and is in truth far off.
        """
        _, lower, upper = self.interval(look, index, 0.01)
        own, fold = self.entries[index], self.prediction.predictors[index].plain_fold
        if not own.is_limited or own.level is None:
            return not lower - fold / 4 <= level <= upper + fold / 4
        return level > upper + fold and upper < own.level - fold

    def design_points(self) -> list[list[DesignPoint]]:
        """Return each entry's design points at its threshold or limit, or else at its quantile."""
        with self.function.probing():
            return [
                self.anchors.nearest(index)
                if own.level is None
                else self.anchors.at_level(self.function, index, own.level)
                for index, own in enumerate(self.entries)
            ]

    def projected_points(self) -> list[list[DesignPoint]]:
        """Return the same to first order, with no run. An entry far from its level has none."""
        return [
            self.anchors.nearest(index) if own.level is None else each.projected(own.level)
            for (index, own), each in zip(
                enumerate(self.entries), self.prediction.predictors, strict=True
            )
        ]

    def _offer_clues(self) -> None:
        coarse, uncertainty = self.model.coarse(), self.model.uncertainty
        assert uncertainty is not None

        def inputs(points: Array) -> Array:
            values = uncertainty.values_at(points).values()
            return np.hstack([np.reshape(each, (len(points), -1)) for each in values])

        if coarse is not None:
            self.prediction.coarse = ModelFunction(coarse, self.risks)
        if uncertainty.is_continuous and is_worthwhile(inputs, uncertainty.dimension):
            self.prediction.inputs = inputs

    def _predict(self, curved: bool, is_explored: bool) -> None:
        predictors = self.anchors.predictors(self.function, measure=curved)
        for index, (own, predictor) in enumerate(zip(self.entries, predictors, strict=True)):
            if not predictor.regions or (is_explored and not self.anchors.is_smooth(index)):
                raise Unpredictable(
                    f"{own.name!r} is flat, jumps or fails to run where its tail begins"
                )
            if not 0 < predictor.definition.p < 0.9:
                raise Unpredictable(f"the tail of {own.name!r} is nearly all of its samples")
            slopes = [region.weakest.slope for region in predictor.regions]
            if len(predictor.definition.cut_sets) > 1 and max(slopes) > _UNLIKE * min(slopes) > 0:
                self._problem.note(
                    f"The entries of {own.name!r} scatter on very different scales, which costs "
                    "many runs. Divide each by its allowable.",
                    warn=True,
                )
        self.prediction, self._predicted_at = Prediction(predictors, self._rng), self.function

    def _follow_probabilities(self) -> bool:
        """Turn to the tails of the predicted probabilities, and return whether any has changed."""
        changed = False
        for index, own in enumerate(self.entries):
            if own.floats or (own.is_probability and self._is_fixed):
                definition, tail = self.anchors.definitions[index], self.shifted(index)
                found = tail.probability(tail.level, own.level or 0.0)[0]
                p = float(np.clip(found, _RAREST, _LIKELIEST))
                p = p if own.floats else max(p, own.p or 0.0)
                if abs(special.ndtri(p) - special.ndtri(definition.p)) > 0.25:
                    self.anchors.definitions[index], changed = replace(definition, p=p), True
        return changed
