"""An Aviary aircraft, sized anew for each sample: how heavy might it turn out?"""

import json

import aviary.api as av
import openmdao.api as om
from study_page import StudyPage

import openmdao_cribdo as cr

GROSS_MASS, MASS_ALLOWED = av.Aircraft.Design.GROSS_MASS, 111_000.0  # lbm
SCATTER = cr.Uncertainty(
    {
        av.Aircraft.Wing.MASS_SCALER: cr.lognormal(0.74, 0.05),
        av.Aircraft.Fuselage.MASS_SCALER: cr.lognormal(0.70, 0.04),
        av.Aircraft.Design.SUBSONIC_DRAG_COEFF_FACTOR: cr.normal(0.95, 0.03),
    }
)


def mission():
    """One cruise of 2,000 nautical miles."""
    cruise = {
        "num_segments": 2,
        "order": 3,
        "time_initial": (0.0, "min"),
        "time_duration_bounds": ((120.0, 480.0), "min"),
        "throttle_enforcement": "path_constraint",
    }
    for name, start, end, units in (
        ("mach", 0.78, 0.78, "unitless"),
        ("altitude", 33e3, 35e3, "ft"),
    ):
        cruise |= {f"{name}_initial": (start, units), f"{name}_final": (end, units)}
        cruise |= {f"{name}_optimize": False, f"{name}_polynomial_order": 1}
    aerodynamics = {"aerodynamics": {"method": "computed"}}
    return {
        "pre_mission": {"include_takeoff": False, "optimize_mass": True},
        "cruise": {"subsystem_options": aerodynamics, "user_options": cruise},
        "post_mission": {
            "include_landing": False,
            "constrain_range": True,
            "target_range": (2000.0, "nmi"),
        },
    }


def aircraft():
    """The deterministic sizing of Aviary's advanced single aisle, whose driver closes the mass."""
    prob = av.AviaryProblem(verbosity=0, reports=False)
    deck = "models/aircraft/advanced_single_aisle/advanced_single_aisle_FLOPS.csv"
    prob.load_inputs(deck, mission())
    prob.check_and_preprocess_inputs()
    prob.build_model()
    prob.add_driver("SLSQP")
    prob.add_design_variables()
    prob.add_objective()
    prob.setup()
    prob.set_solver_print(-1)
    prob.run_driver()
    return prob


def risk_based(count, **options):
    """The risk that the sized aircraft is too heavy."""
    mc = cr.SamplingGroup(
        model=aircraft,
        run_driver=True,
        samples=SCATTER.sample(count),
        inputs=[av.Aircraft.Wing.ASPECT_RATIO],
        outputs=[av.Mission.TOTAL_FUEL_MASS],
        **options,
    )
    mc.add_risk("heavy", cr.PoFComp(threshold=MASS_ALLOWED, limit=0.2), of=GROSS_MASS)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    return prob


def main():
    page = StudyPage("aviary_mission", "The gross mass of an airliner, with Aviary", __file__)
    count, fresh = (4, 2) if page.quick else (64, 100)
    prob = risk_based(count).setup()
    prob.run_model()
    certificate = cr.certify(prob, num_samples=fresh)

    page.text(
        f"""Aviary sizes its advanced single aisle for a cruise of 2,000 nautical miles. The masses
        of the wing and the fuselage and the drag are uncertain, and the gross mass must stay under
        {MASS_ALLOWED:,.0f} lbm in four cases of five. The model is an `AviaryProblem` as Aviary
        builds it, with its options and guesses. Its optimizer closes the mass balance and the
        range, so `run_driver=True` sizes the aircraft again for each sample."""
    )
    rows = []
    for label, name in (("gross mass", GROSS_MASS), ("fuel", av.Mission.TOTAL_FUEL_MASS)):
        values = prob.get_val(f"{name}_samples", "lbm")
        figures = values.mean(), values.std(), cr.superquantile(values, 0.8)
        rows.append([label, *(f"{figure:,.0f}" for figure in figures)])
    page.table(
        [f"lbm, in {count} samples", "mean", "standard deviation", "mean of the worst fifth"], rows
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
