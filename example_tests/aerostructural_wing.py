"""OpenAeroStruct's coupled wing: a vortex lattice on a tube spar."""

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh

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


def aerostructural_wing():
    shape = {"num_y": 7, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 3}
    mesh, twist = generate_mesh(shape)
    surface = {"name": "wing", "symmetry": True, "mesh": mesh, "twist_cp": twist}
    surface |= {"S_ref_type": "wetted", "CL0": 0.0, "CD0": 0.012, "k_lam": 0.05, "c_max_t": 0.3}
    surface |= {"t_over_c_cp": np.array([0.14]), "with_viscous": True, "with_wave": False}
    surface |= {"fem_model_type": "tube", "fem_origin": 0.35, "thickness_cp": np.full(3, 0.08)}
    surface |= {"E": 70e9, "G": 30e9, "yield": 400e6, "safety_factor": 1.5, "mrho": 2.8e3}
    surface |= {"wing_weight_ratio": 1.5, "exact_failure_constraint": False}
    surface |= {"struct_weight_relief": False, "distributed_fuel_weight": False}

    prob = om.Problem(reports=False)
    prob.model.add_subsystem("wing", AerostructGeometry(surface=surface))
    prob.model.add_subsystem("point", AerostructPoint(surfaces=[surface]), list(FLIGHT))
    for name, prefixes in LINKS.items():
        prob.model.connect(f"wing.{name}", [f"point.{prefix}{name}" for prefix in prefixes])
    for name, (value, units) in FLIGHT.items():
        prob.model.set_input_defaults(name, value, units)
    prob.setup()
    prob.set_val("wing.thickness_cp", [0.04, 0.07, 0.1])
    prob.set_solver_print(-1)
    return prob
