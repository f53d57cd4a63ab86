"""A dymos ODE component, vectorised by ``num_nodes``: the least thrust for a steady climb."""

import json

import openmdao.api as om
from dymos.models.eom import FlightPathEOM2D
from study_page import StudyPage

import openmdao_cribdo as cr


def main():
    page = StudyPage("dymos_climb", "Thrust for a climb, with a dymos ODE", __file__)
    uncertainty = cr.Uncertainty(
        {"m": cr.normal(19, 0.6), "D": cr.lognormal(22, 2.5)},
        correlation={("m", "D"): 0.4},
        units={"m": "t", "D": "kN"},
    )
    mc = cr.SamplingGroup(
        model=FlightPathEOM2D, vec_size_option="num_nodes", samples=uncertainty.sample(1024)
    )
    mc.add_risk("slowing", cr.BPoFComp(threshold=0.0, limit=1e-5, tail="lower"), of="v_dot")

    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    prob.model.add_design_var("T", lower=10, upper=200, units="kN", ref=50)
    prob.model.add_objective("T", units="kN", ref=50, alias="thrust")
    prob.setup()
    for name, value, units in [
        ("T", 100, "kN"),
        ("v", 150, "m/s"),
        ("gam", 5, "deg"),
        ("alpha", 3, "deg"),
    ]:
        prob.set_val(name, value, units=units)
    certificate = cr.optimize(prob, confidence=0.95, importance_sampling=True)

    page.text(
        """Mass and drag are uncertain and correlated. The aircraft must not lose speed in a
        climb of 5 degrees, with a bPoF of at most 1e-5. Each sample is one node of dymos's
        `FlightPathEOM2D`."""
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
