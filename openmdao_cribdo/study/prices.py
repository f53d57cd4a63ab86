"""What each risk costs at the optimum: the multipliers, taken while the gradients are at hand."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from warnings import catch_warnings, simplefilter

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.forms import ENTRIES, Form, WithoutAuxiliary
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.measures.risk import PROBABILITIES
from openmdao_cribdo.rbdo.budget import OutOfRuns
from openmdao_cribdo.rbdo.corrected.model import CorrectedModel
from openmdao_cribdo.rbdo.design_problem import BackOffs, Model, Solution
from openmdao_cribdo.study.design_space import DesignSpace
from openmdao_cribdo.study.multipliers import lagrangian
from openmdao_cribdo.study.openmdao_problem import OpenMDAOProblem
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import constrained_entries

LEVEL, LOGARITHM, SCATTER = range(3)
# A design that leaves more than this part of the objective's gradient unbalanced is no optimum.
_NO_OPTIMUM = 0.5


@dataclass
class Rates:
    """How far the optimal objective moves when something rises by one.

    Attributes
    ----------
    of_risks, of_limits
        By risk, an array (3, entries): for its level, the logarithm of its probability, and its
        standard deviation. The second is the part that comes through the risk's own limits.
    of_entries
        By risk, for each entry of a series that the driver had apart, in standard deviations.
    of_nominal
        By the path of a group, and then by each nominal output that an uncertain input reaches.
    error : their relative error, as far as the conditions of an optimum show it
    """

    error: float
    of_risks: dict[str, Array] = field(default_factory=dict)
    of_limits: dict[str, Array] = field(default_factory=dict)
    of_entries: dict[str, Array] = field(default_factory=dict)
    of_nominal: dict[str, dict[str, Array]] = field(default_factory=dict)


class PricedProblem(OpenMDAOProblem):
    """``rates`` are those of the last optimum, if its driver follows gradients."""

    rates: Rates | None = None

    def solve(
        self, back_offs: BackOffs, tolerance: float = 0.0, is_rough: bool = False
    ) -> Solution:
        solution, problem = super().solve(back_offs, tolerance, is_rough), self.problem
        # Totals by differences are not remembered, and would run every sample again.
        is_differenced = _openmdao.approximates(problem.prob.model)
        can = self.follows_gradients and DesignSpace.exists(problem) and not is_differenced
        if can and solution.is_feasible and not is_rough:
            inside = {
                f"{name}.{output}": margin
                for name, margin in self.runner.back_offs.items()
                for output in problem.risk(name).used_outputs
            }
            own = {c.pathname: Form() for c in problem.components if c.own_variables}
            forms = {n: WithoutAuxiliary(form) for n, form in (own | self.runner.forms).items()}
            self._take_rates(forms, inside)
        return solution

    def settle_corrected(self, corrected: Mapping[Model, CorrectedModel]) -> Solution:
        """The models are now exact at the design, where the driver's had slopes of a step before.

        They have no back-off any more, so what binds is what did for the driver.
        """
        solution, prices, self.rates = super().settle_corrected(corrected), self.prices(), None
        if prices is None:
            return solution
        binding: dict[str, Array] = {}
        for own in (own for own, rate in prices.of_levels.items() if rate and own.is_limited):
            risk = self.problem.risk(own.name)
            if np.any(prices.of_entries.get(own, 0)):
                binding[f"{own.name}.{ENTRIES}"] = np.where(prices.of_entries[own], np.inf, 0)
                continue
            for output in set(risk.used_outputs) - {"std"}:
                binding.setdefault(f"{own.name}.{output}", 0 * risk.value(output))[own.entry] = (
                    np.inf
                )
        self._take_rates(self._forms(corrected, True), binding)
        for each in corrected.values():
            for own, level in each.levels.items():
                if self.rates and (rate := self.rates.of_entries.get(own.name)) is not None:
                    for part in (self.rates.of_risks, self.rates.of_limits):
                        part[own.name][LEVEL] += rate @ (1 / each.deviations(level))
        return solution

    def _take_rates(self, forms: Mapping[str, Form], back_offs: Mapping[str, Array]) -> None:
        """With no forms, the problem's last run is already what the driver saw."""
        self.rates, problem = None, self.problem
        with suppress(OutOfRuns), catch_warnings(), ExitStack() as stack:
            simplefilter("ignore", om.DerivativesWarning)  # The driver has given its own.
            if forms:
                stack.enter_context(problem.inspected())
                stack.enter_context(
                    problem.in_forms({c.pathname: Form() for c in problem.components} | dict(forms))
                )
                problem.evaluate()
            self.rates = _rates(problem, back_offs)


def _rates(problem: RiskProblem, back_offs: Mapping[str, Array]) -> Rates | None:
    _, direct, residual = lagrangian(problem, back_offs)
    if not residual < _NO_OPTIMUM:
        return None
    outputs = {f"{r.name}.{y}": (r, y) for r in problem.risks for y in r.used_outputs}
    nominal = {
        group.get_source(name): (group.pathname, name)
        for group in problem.groups
        for name in group.sampled_model.nominal_outputs
        if not group.sampled_model.is_independent(name)
    }
    whole, rates = _passed_back(problem, direct, [*outputs, *nominal]), Rates(residual)
    if whole is None:
        return None
    objective = next(iter(_openmdao.driver_metadata(problem.prob)[1].values()))["source"]
    limits = {source: rate for source, rate in direct.items() if source != objective}
    for found, part in ((whole, rates.of_risks), (limits, rates.of_limits)):
        part |= {risk.name: np.zeros((3, len(risk.low))) for risk in problem.risks}
        for source in found.keys() & outputs.keys():
            risk, output = outputs[source]
            if output in PROBABILITIES:
                part[risk.name][LOGARITHM] += found[source] * risk.value(output)
            elif output == "std":
                part[risk.name][SCATTER] += found[source]
            elif output in ("mean", "quantile", "superquantile"):
                part[risk.name][LEVEL] += found[source] * risk.risk.sign
    apart = {risk.name: f"{risk.name}.{ENTRIES}" for risk in problem.risks}
    rates.of_entries = {name: direct[source] for name, source in apart.items() if source in direct}
    for source in whole.keys() & nominal.keys():
        if whole[source].any():
            rates.of_nominal.setdefault(nominal[source][0], {})[nominal[source][1]] = whole[source]
    return rates


def _passed_back(
    problem: RiskProblem, direct: Mapping[str, Array], sources: list[str]
) -> dict[str, Array] | None:
    """Add the rates of these sources that come through the user's own components.

    Totals by differences cannot be taken by an output, and give None.
    """
    wiring, found = Wiring(problem.risks[0].component), dict(direct)
    pairs = [(y, x) for x in sources for y in direct if y != x and y in wiring.downstream(x)]
    if pairs and _openmdao.approximates(problem.prob.model):
        return None
    if pairs:
        of, wrt = (list(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
        with _openmdao.unrecorded(problem.prob.model):
            totals = problem.prob.compute_totals(of, wrt)
        _, objectives, constraints = _openmdao.driver_metadata(problem.prob)
        metas = {m["source"]: m for m in (objectives | constraints).values() if not m["alias"]}
        for y, x in pairs:  # A response with indices has only those rows.
            rows = constrained_entries(metas[y], len(direct[y])) if y in metas else slice(None)
            found[x] = found.get(x, 0.0) + direct[y][rows] @ totals[y, x]
    return found
