"""OpenAeroStruct's coupled wing, trimmed in each sample: the least fuel at a bPoF of 1e-6."""

import json

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh
from study_page import StudyPage

import openmdao_cribdo as cr

FAILURE, TRIM = "point.wing_perf.failure", "point.L_equals_W"
UNCERTAIN = {
    "W0": cr.normal(1.3e5, 4e3),
    "R": cr.normal(8e6, 3e5),
    "E": cr.lognormal(70e9, 3e9),
    "strength": cr.lognormal(400e6, 20e6),
}
FLIGHT = {
    "v": (230.0, "m/s"),
    "alpha": (4.0, "deg"),
    "Mach_number": (0.78, None),
    "re": (1e6, "1/m"),
    "rho": (0.4, "kg/m**3"),
    "CT": (1.6e-4, "1/s"),
    "R": (8e6, "m"),
    "W0": (1.3e5, "kg"),
    "speed_of_sound": (297.0, "m/s"),
}
# From each output of the geometry to the systems of the flight point that take it.
LINKS = {
    "local_stiff_transformed": ["coupled.wing."],
    "mesh": ["coupled.wing."],
    "nodes": ["coupled.wing.", "wing_perf."],
    "radius": ["wing_perf."],
    "thickness": ["wing_perf."],
    "t_over_c": ["wing_perf."],
    "cg_location": ["total_perf.wing_"],
    "structural_mass": ["total_perf.wing_"],
}


def aerostructural_wing(E=70e9, strength=400e6):
    """The deterministic problem: a vortex lattice on a tube spar, sized at 1 g with a factor."""
    shape = {"num_y": 5, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 3}
    mesh, twist = generate_mesh(shape)
    surface = {"name": "wing", "symmetry": True, "mesh": mesh, "twist_cp": twist}
    surface |= {"S_ref_type": "wetted", "CL0": 0.0, "CD0": 0.012, "k_lam": 0.05, "c_max_t": 0.3}
    surface |= {"t_over_c_cp": np.array([0.14]), "with_viscous": True, "with_wave": False}
    surface |= {"fem_model_type": "tube", "fem_origin": 0.35, "thickness_cp": np.full(3, 0.08)}
    surface |= {"E": E, "G": 30e9, "yield": strength, "safety_factor": 2.5, "mrho": 2.8e3}
    surface |= {"wing_weight_ratio": 1.5, "exact_failure_constraint": False}
    surface |= {"struct_weight_relief": False, "distributed_fuel_weight": False}

    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-7, disp=False))
    prob.model.add_subsystem("wing", AerostructGeometry(surface=surface))
    prob.model.add_subsystem("point", AerostructPoint(surfaces=[surface]), list(FLIGHT))
    for name, prefixes in LINKS.items():
        prob.model.connect(f"wing.{name}", [f"point.{prefix}{name}" for prefix in prefixes])
    for name, (value, units) in FLIGHT.items():
        prob.model.set_input_defaults(name, value, units)
    prob.model.add_design_var("wing.twist_cp", lower=-10, upper=15, ref=10)
    prob.model.add_design_var("wing.thickness_cp", lower=0.005, upper=0.5, ref=0.1)
    prob.model.add_design_var("alpha", lower=-10, upper=10, ref=10)
    prob.model.add_constraint(FAILURE, upper=0)
    prob.model.add_constraint("point.wing_perf.thickness_intersects", upper=0)
    prob.model.add_constraint(TRIM, equals=0)
    prob.model.add_objective("point.fuelburn", ref=1e5)
    prob.setup()
    prob.set_val("wing.thickness_cp", [0.04, 0.07, 0.1])
    prob.set_solver_print(-1)
    return prob


def risk_based(target=1e-6, **options):
    """Young's modulus and the yield stress are in the surface's dictionary, so are arguments."""
    options |= {"trim": {"alpha": TRIM}, "arguments": ["E", "strength"]}
    return cr.under_uncertainty(aerostructural_wing, UNCERTAIN, bpof=target, **options)


def main():
    page = StudyPage("aerostructural_wing", "A wing in trim, with OpenAeroStruct", __file__)
    own = aerostructural_wing()
    own.driver.options["maxiter"] = 1 if page.quick else 200
    result = own.run_driver()
    prob = risk_based(0.3, num_samples=4) if page.quick else risk_based(store=page.store)
    if page.quick:
        certificate = cr.certify(prob, num_samples=2)
    else:
        certificate = cr.optimize(prob, confidence=0.95, surrogate=True)
    prob.cleanup()

    page.text(
        """The script sizes the twist and the spar for the least fuel, and trims the wing by the
        angle of attack. The empty weight, the range, Young's modulus and the yield stress become
        uncertain, and each inequality gets a bPoF of 1e-6. Each sample finds its own angle, in
        three or four runs, and is built anew, because two of its inputs are in the surface's
        dictionary. One that needs an angle beyond the script's bounds fails every limit.
        The study takes some minutes; `--store runs.db` lets it resume."""
    )
    costs = [
        ("deterministic", own, result.model_evals, result.deriv_evals),
        ("certified", prob, certificate.model_runs, prob.model.mc.linearizations),
    ]
    page.table(
        ["design", "fuel [kg]", "nominal angle [deg]", "runs", "gradients"],
        [[name, p["point.fuelburn"].item(), p["alpha"].item(), *cost] for name, p, *cost in costs],
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
