"""A design problem on plain functions, with SciPy's SLSQP for its driver."""

from contextlib import contextmanager

import numpy as np
from scipy import optimize

from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.rbdo.budget import Budget
from openmdao_cribdo.rbdo.corrected.rounds import CorrectedModels
from openmdao_cribdo.rbdo.design_problem import DesignProblem, Model, Solution
from openmdao_cribdo.rbdo.loop import Loop
from openmdao_cribdo.rbdo.sample_average import SampleAverage, Screening
from openmdao_cribdo.rbdo.weighted_samples import WeightedSamples
from openmdao_cribdo.reliability.importance.estimator import ImportanceSampling
from openmdao_cribdo.reliability.limit_state import LimitState
from openmdao_cribdo.reliability.monte_carlo import MonteCarlo
from openmdao_cribdo.reliability.surrogate.estimator import ControlVariate
from openmdao_cribdo.uncertainty.designs import standard_normal

METHODS = ("sample average", "screening", "weighted samples", "corrected models")
STEP = 1e-6


class AtDesign(LimitState):
    def __init__(self, model, design):
        self.model, self.design = model, design
        self.dimension, self.has_gradients = model.dimension, True
        self.size = 1 + max(int(own.entries[-1]) for own in model.requirements)

    def inputs(self, points):
        joint = self.model.joint
        return points if joint is None else np.column_stack([*joint.values_at(points).values()])

    def values(self, points):
        self.model.runs += len(points)
        return self._at(self.design, points)

    def linearize(self, points, entries):
        ahead = [self._at(self.design, points + h) for h in STEP * np.eye(self.dimension)]
        return self._differences(points, ahead, entries)

    def by_design(self, points, entries):
        ahead = [self._at(self.design + h, points) for h in STEP * np.eye(len(self.design))]
        return self._differences(points, ahead, entries)

    def _at(self, design, points):
        return np.reshape(self.model.formula(design, self.inputs(points)), (len(points), -1))

    def _differences(self, points, ahead, entries):
        values = self.values(points)
        return values, (np.stack(ahead, axis=2) - values[..., None])[:, entries] / STEP


class PlainProblem(DesignProblem, Model):
    """Minimize the sum of the design, within requirements on ``formula(design, inputs)``.

    ``inputs`` is a joint distribution, or the number of standard normals. It is its own one model.
    """

    name, requirements, runs, gradients, follows_gradients = "model", (), 0, 0, True

    def __init__(self, formula, inputs, requirements, start, count=1024):
        self.formula, self.requirements = formula, requirements
        self.joint = None if isinstance(inputs, int) else inputs
        self.dimension, self.x = (
            getattr(inputs, "dimension", inputs),
            np.array(start, float, ndmin=1),
        )
        self.models, self.notes, self._states = [self], [], {}
        self.points, self.mass, self.population = np.empty((count, 0)), None, count

    def distributions(self):
        return [self.joint] if self.joint else []

    def state_at(self, design):
        design = np.array(self.x if design is None else design)
        return self._states.setdefault(design.tobytes(), AtDesign(self, design))

    def design(self):
        return self.x.copy()

    def nominal(self, design, gradients):
        state = self.state_at(design)
        values, slopes = state.by_design(np.zeros((1, self.dimension)), np.arange(state.size))
        return values[0], slopes[0] if gradients else None

    def result(self):
        return self.design(), self.x.sum()

    def go_to(self, design):
        self.x = np.array(design)

    def note(self, text, warn=False):
        self.notes.append(text)

    def solve(self, back_offs, tolerance=0.0, is_rough=False):
        def room(own, x):
            level = self._level(own, self._sampled(own, x))
            return _room(own, level, back_offs.get(own, 0.0))

        return self._minimize(room, self.requirements)

    def settle(self):
        return Solution()

    def sample_count(self):
        return self.population

    def sampled(self, requirement):
        return self._sampled(requirement, self.x) if self.points.size else None

    def constrained(self, requirement):
        return _measure(requirement), self._level(requirement, self.sampled(requirement))

    def use_points(self, points):
        self.points, self.mass = points[self]
        self.population = len(self.points)

    @contextmanager
    def widened(self, models):
        own = self.points
        self.points = self.fit.wide.to_fitted(own, 0) if models else own
        yield dict.fromkeys(models, own)
        self.points = own if models else self.points

    def tail_rows(self, is_widened):
        tails = [(self.sampled(own), own.p * (1 + 2 * is_widened)) for own in self.requirements]
        return {self: np.any([g.values >= g.quantile(p) for g, p in tails], axis=0)}

    @contextmanager
    def only(self, rows):
        points, self.points = self.points, self.points[rows[self]]
        yield
        self.points = points

    def solve_corrected(self, corrected, is_rough):
        model = corrected[self]
        return self._minimize(
            lambda own, x: _room(own, model.carried(model.levels[own], x)[0][0]), model.levels
        )

    def settle_corrected(self, corrected):
        return Solution()

    def _sampled(self, own, x):
        values = own.quantity(AtDesign(self, x).values(self.points))
        return Empirical(values, self.mass, self.population)

    def _level(self, own, g):
        if own.has_tail:
            return getattr(g, _measure(own))(own.p)
        return np.average(g.values, weights=g.mass)

    def _minimize(self, room, requirements):
        def rooms(x):
            return np.array([room(own, x) for own in requirements if own.is_limited])

        limits, bounds = {"type": "ineq", "fun": rooms}, [(1e-3, 1e3)] * len(self.x)
        self.x = optimize.minimize(
            np.sum, self.x, jac=np.ones_like, method="SLSQP", bounds=bounds, constraints=limits
        ).x
        for _ in range(20):  # On a kinked sample average, SLSQP may end a little outside.
            if (least := rooms(self.x).min()) > -1e-4:
                return Solution()
            slope = optimize.approx_fprime(self.x, lambda x: rooms(x).min())
            self.x = np.clip(self.x - least * slope / (slope @ slope or 1), *bounds[0])
        return Solution(["a limit is broken"])


def _measure(own):
    """The driver has a probability's limit on the level that is equivalent to it."""
    return "superquantile" if own.is_excess else "quantile" if own.has_tail else "mean"


def _room(own, level, back_off=0.0):
    return (level - own.low if own.level is None else own.level - level) - back_off


def estimator_for(problem, method, is_driven):
    if method == "corrected models":
        return ControlVariate(problem.requirements, at_limit=is_driven)
    if method == "weighted samples":
        return ImportanceSampling(problem.requirements)
    return MonteCarlo(problem.requirements, problem.population)


def certify(problem, method, seed, confidence=0.95, count=None):
    estimators = {problem: estimator_for(problem, method, False)}
    loop = Loop(problem, estimators, Budget(problem), confidence, count=count, seed=seed)
    loop.run()
    return loop


def optimized(problem, method, seed, confidence=0.95, count=None):
    """Return the loop after its run, with the ``status``."""
    rng = np.random.default_rng([seed, 19])
    problem.points = standard_normal(problem.population, problem.dimension, "random", rng)
    given = problem, {problem: estimator_for(problem, method, True)}, Budget(problem)
    approximation = {
        "sample average": lambda: SampleAverage(*given),
        "screening": lambda: Screening(*given),
        "weighted samples": lambda: WeightedSamples(*given, rng),
        "corrected models": lambda: CorrectedModels(*given, rng),
    }[method]()
    loop = Loop(*given, confidence, approximation, True, count, seed)
    with approximation.applied():
        loop.status = loop.run()
    return loop


def holds(loop):
    return {judgement.verdict for judgement in loop.judgements} - {None} == {"holds"}
