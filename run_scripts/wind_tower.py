"""A WISDEM tower under an uncertain rotor thrust: the lightest wall with a limited bPoF."""

import json

import numpy as np
import openmdao.api as om
from study_page import StudyPage
from wisdem.towerse.tower import TowerSE

import openmdao_cribdo as cr

WALL, STRESS, BUCKLING = "tower_layer_thickness", "post.constr_stress", "post.constr_shell_buckling"
SCATTER = cr.Uncertainty(
    {
        "tower.rna_F": cr.gumbel(1, 0.12),  # A factor on the rotor's force.
        "env.Uref": cr.weibull(25, 4),
        "sigma_y_mat": cr.lognormal(380e6, 20e6),
    }
)


def tower():
    """The deterministic steel tower, 90 m high, with no safety factors."""
    settings = {
        "n_height": 4,
        "n_layers": 1,
        "n_refine": 2,
        "wind": "PowerWind",
        "buckling_method": "eurocode",
        "buckling_length": 30.0,
        "frame3dd": {"shear": True, "geom": True, "modal_method": 1, "tol": 1e-9},
    } | {f"gamma_{kind}": 1.0 for kind in ("f", "m", "n", "b", "fatigue")}
    options = {"materials": {"n_mat": 1}, "WISDEM": {"n_dlc": 1, "TowerSE": settings}}
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-4, disp=False)
    prob = om.Problem(TowerSE(modeling_options=options), driver)
    prob.model.add_design_var(WALL, lower=0.006, upper=0.08, ref=0.02)
    prob.model.add_objective("tower_mass", ref=2e5)
    prob.model.add_constraint(STRESS, upper=1.0)
    prob.model.add_constraint(BUCKLING, upper=1.0)
    prob.model.approx_totals(step=1e-6, step_calc="rel_avg")
    prob.setup()
    values = {
        "tower_height": 90.0,
        "hub_height": 90.0,
        "tower_s": np.linspace(0, 1, 4),
        "tower_outer_diameter_in": np.linspace(6.0, 3.9, 4),
        WALL: [[0.03, 0.025, 0.02, 0.015]],
        "material_names": ["steel"],
        "tower_layer_materials": ["steel"],
        "E_mat": 210e9,
        "G_mat": 80.8e9,
        "rho_mat": 7850.0,
        "sigma_y_mat": 380e6,
        "sigma_ult_mat": 490e6,
        "wohler_exp_mat": 3.0,
        "wohler_A_mat": 3.5e10,
        "rna_mass": 3.2e5,
        "rna_I": [1.1e8, 2.2e7, 1.9e7, 0, 0, 0],
        "rna_cg": [-1.0, 0.0, 2.0],
        "tower.rna_F": [[1.1e6], [0.0], [0.0]],
        "env.Uref": 25.0,
        "wind_reference_height": 90.0,
        "shearExp": 0.14,
        "rho_air": 1.225,
        "mu_air": 1.8e-5,
    }
    for name, value in values.items():
        prob.set_val(name, value)
    return prob


def risk_based(count, target, **options):
    """The lightest tower with one bPoF limit on yielding or buckling at any station."""
    options |= {"system": "series", "perturb": {"tower.rna_F": "multiply"}}
    return cr.under_uncertainty(tower, SCATTER, bpof=target, num_samples=count, **options)


def main():
    page = StudyPage("wind_tower", "The wall of a wind turbine's tower, with WISDEM", __file__)
    if page.quick:
        target = 0.3
        certificate = cr.optimize(risk_based(8, target), num_samples=8)
    else:
        target = 1e-3
        certificate = cr.optimize(risk_based(1024, target), confidence=0.95, surrogate=True)

    page.text(
        f"""The rotor's thrust, the wind and the yield strength are uncertain. Yielding or shell
        buckling, at any station, has a bPoF of at most {target}. WISDEM's `TowerSE` gets its
        values and its discrete material names from `set_val`, and has no derivatives of its own:
        `approx_totals` steps only the inputs that are needed, and those runs are in the count."""
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
