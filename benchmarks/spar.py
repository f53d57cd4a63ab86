"""The OpenAeroStruct spar with a bPoF limit on each stress, and its truth by Monte Carlo."""

from collections import Counter
from functools import cached_property

import common  # noqa: F401
import numpy as np
import openmdao.api as om
import wing
from numpy.polynomial import polynomial
from published_problems import least_of, tallied
from reliability_problems import gumbel
from scipy import optimize, stats

import openmdao_cribdo as cr


class Spar:
    limit, strength, start = 0.01, 400e6, np.full(3, 0.05)

    def problem(self):
        log, loads = Counter(), {"lift": wing.LIFT, "outboard": 0.0, "torque": wing.TORQUE}
        targets = {name: (name, value) for name, value in loads.items()}
        mc = cr.SamplingGroup(
            model=lambda: tallied(wing.wing(), log, x=("wing.thickness_cp", self.start), **targets),
            samples=wing.LOADS.sample(64),
            inputs=["x"],
            nominal=["inner.wing.structural_mass"],
        )
        risk = cr.BPoFComp(threshold=self.strength, limit=self.limit)
        mc.add_risk("risk", risk, of="inner.wing.vonmises")
        return least_of(
            mc, "inner.wing.structural_mass", 2e4, lower=0.003, upper=0.2, ref=0.02
        ), log

    @cached_property
    def _model(self):
        return om.Problem(wing.wing(), reports=False).setup()

    @cached_property
    def _loads(self):
        """Samples of the lift, and of the powers of the other two loads for a unit of lift."""
        u = stats.qmc.Sobol(3, seed=1).random(2**16).T
        lift = gumbel(1, 0.08).ppf(u[0])
        outboard, torque = stats.norm(0, 0.1).ppf(u[1]), stats.norm(1, 0.3).ppf(u[2])
        return lift, polynomial.polyvander2d(outboard, torque / lift, (2, 2))

    def _usage(self, x):
        """Stress is in proportion to the loads, and its square is a quadratic to 1e-4."""
        model, squares = self._model, []
        grid = np.reshape(np.meshgrid([-0.3, -0.1, 0.1, 0.3], [0, 1, 2]), (2, -1))
        model["wing.thickness_cp"] = x
        for outboard, torque in grid.T:
            model["outboard"], model["torque"] = outboard, torque * wing.TORQUE
            model.run_model()
            squares.append((model["wing.vonmises"].ravel() / self.strength) ** 2)
        powers, (lift, sampled) = polynomial.polyvander2d(*grid, (2, 2)), self._loads
        fit = np.linalg.lstsq(powers, np.array(squares), rcond=None)[0]
        assert np.abs(powers @ fit - squares).max() < 1e-4 * np.max(squares)
        return -np.sort(-lift * np.sqrt(np.abs(fit.T @ sampled.T)))

    def risk(self, x):
        return np.mean(np.cumsum(self._usage(x) - 1, axis=1) > 0, axis=1).max() / self.limit

    @cached_property
    def best(self):
        def spare(y):
            return 1 - self._usage(0.02 * y)[:, : round(self.limit * 2**16)].mean(axis=1)

        def mass(y):
            self._model["wing.thickness_cp"] = 0.02 * y
            self._model.run_model()
            return self._model["wing.structural_mass"].item() / 2e4

        limits, box = {"type": "ineq", "fun": spare}, [(0.15, 10)] * 3
        options = {"eps": 1e-5, "ftol": 1e-6}
        found = optimize.minimize(mass, np.ones(3), bounds=box, constraints=limits, options=options)
        assert found.success, found.message
        return 2e4 * found.fun
