"""The paper's two design problems, as the command line runs them. They are not set up yet."""

from functools import partial

import openmdao.api as om

from openmdao_cribdo.components.bpof_comp import BPoFComp
from openmdao_cribdo.components.pof_comp import PoFComp
from openmdao_cribdo.components.quantile_comp import QuantileComp
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.components.superquantile_comp import SuperquantileComp
from openmdao_cribdo.models import CoolingFinComp, ShortColumnComp
from openmdao_cribdo.sampling.sampling_group import SamplingGroup
from openmdao_cribdo.uncertainty.distributions import lognormal, normal, truncated_normal
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty

FIN_SCATTER = {"k0": 0.1, "k1": 0.1, "k2": 0.1, "k3": 0.1, "k4": 0.1, "Bi": 0.02}


def short_column_uncertainty() -> Uncertainty:
    marginals = {"F": normal(500, 100), "M": normal(2000, 400), "Y": lognormal(5, 0.5)}
    return Uncertainty(marginals, correlation={("F", "M"): 0.5})


def cooling_fin_uncertainty(lower: float = -4, upper: float = 2) -> Uncertainty:
    """The noise on each parameter, cut off at these numbers of standard deviations."""
    return Uncertainty(
        {name: truncated_normal(0, s, lower * s, upper * s) for name, s in FIN_SCATTER.items()}
    )


def limit_on(measure: str, threshold: float, target: float, **options: object) -> RiskComp:
    """Return the component that keeps the tail of probability ``target`` within the threshold."""
    if measure in ("pof", "bpof"):
        return (PoFComp if measure == "pof" else BPoFComp)(
            threshold=threshold, limit=target, **options
        )
    kind = QuantileComp if measure == "quantile" else SuperquantileComp
    return kind(alpha=1 - target, limit=threshold, **options)


def short_column(
    risk: RiskComp, samples: SampleSet, optimizer: str, **options: object
) -> om.Problem:
    """The least area whose limit state ``g`` meets the risk's limit."""
    mc = SamplingGroup(
        model=ShortColumnComp, vec_size_option="vec_size", samples=samples, nominal=["area"]
    )
    mc.add_risk("risk", risk, of="g")
    prob = om.Problem(driver=_driver(optimizer), **options)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_design_var("w", lower=5, upper=15)
    prob.model.add_design_var("h", lower=15, upper=25)
    prob.model.add_objective("area", ref=200)
    return prob


def cooling_fin(
    risk: RiskComp,
    samples: SampleSet,
    optimizer: str,
    cost_weights: str = "formula",
    solver: str = "reduced",
    **options: object,
) -> om.Problem:
    """The least root temperature plus material cost whose hottest point meets the risk's limit."""
    mc = SamplingGroup(
        model=partial(CoolingFinComp, cost_weights=cost_weights, solver=solver),
        vec_size_option="vec_size",
        samples=samples,
        perturb=dict.fromkeys(FIN_SCATTER, "add"),
        nominal=["root_temperature", "cost"],
        nominal_at=dict.fromkeys(FIN_SCATTER, 0.0),
    )
    mc.add_risk("risk", risk, of="max_temperature")
    prob = om.Problem(driver=_driver(optimizer), **options)
    # COBYLA evaluates outside its bounds, and the noise takes off up to 0.4 more. A floor that
    # is below the bounds keeps every conductivity positive and leaves the optimum alone.
    fins = ["k1", "k2", "k3", "k4"]
    floor = om.ExecComp(
        [f"{k}_used = maximum({k}, 0.5)" for k in fins],
        do_coloring=False,
        **dict.fromkeys(fins, 5.5),
    )
    prob.model.add_subsystem("floor", floor, promotes=["*"])
    prob.model.add_subsystem("mc", mc, promotes=[*((k, f"{k}_used") for k in fins), "*"])
    total = om.ExecComp("objective = root_temperature + cost")
    prob.model.add_subsystem("total", total, promotes=["*"])
    for name in fins:
        prob.model.add_design_var(name, lower=1, upper=10, ref=1 if optimizer == "COBYLA" else 10)
    prob.model.add_objective("objective")
    return prob


def _driver(optimizer: str) -> om.ScipyOptimizeDriver:
    tolerance = 1e-4 if optimizer == "COBYLA" else 1e-7  # A step length, or a change of objective.
    return om.ScipyOptimizeDriver(optimizer=optimizer, tol=tolerance, maxiter=500, disp=False)
