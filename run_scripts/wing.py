"""An OpenAeroStruct wing spar under uncertain loads: a bPoF limit beside a safety factor."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import openmdao.api as om
from openaerostruct.meshing.mesh_generator import generate_mesh
from openaerostruct.structures.struct_groups import SpatialBeamAlone
from study_page import StudyPage

import openmdao_cribdo as cr

LIFT, TORQUE = 1.0e6, 1.0e6  # On a half wing, in N and N m.
LOADS = cr.Uncertainty(
    {
        "lift": cr.gumbel(LIFT, 0.08 * LIFT),
        "outboard": cr.normal(0, 0.1),
        "torque": cr.normal(TORQUE, 0.3 * TORQUE),
    }
)


def wing(thicknesses=3):
    """A tube spar. ``failure`` is positive where the stress is above yield."""
    nodes = 13 if thicknesses <= 6 else 2 * thicknesses + 1
    mesh, _ = generate_mesh(
        {"num_y": nodes, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 5}
    )
    surface = {
        "name": "wing",
        "symmetry": True,
        "mesh": mesh,
        "fem_model_type": "tube",
        "fem_origin": 0.35,
        "t_over_c_cp": np.array([0.15]),
        "thickness_cp": np.full(thicknesses, 0.05),
        "E": 70e9,
        "G": 30e9,
        "yield": 400e6,
        "safety_factor": 1.0,
        "mrho": 2.8e3,
        "wing_weight_ratio": 1.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
        "exact_failure_constraint": False,
    }
    span = np.abs(mesh[0, :, 1] / mesh[0, 0, 1])
    share = np.sqrt(1.05 - span**2) / np.sqrt(1.05 - span**2).sum()
    upward, twisting = np.eye(6)[2], np.eye(6)[4]
    loads = om.ExecComp(
        "loads = lift * (even + outboard * tilted) + torque * twist",
        loads={"shape": (len(span), 6), "units": "N"},
        lift=LIFT,
        outboard=0.0,
        torque=TORQUE,
        even={"val": np.outer(share, upward), "constant": True},
        tilted={
            "val": np.outer(share * (span - share @ span) / span.std(), upward),
            "constant": True,
        },
        twist={"val": np.outer(share, twisting), "constant": True},
    )
    model = om.Group()
    model.add_subsystem("loads", loads, promotes=["*"])
    model.add_subsystem("wing", SpatialBeamAlone(surface=surface), promotes_inputs=["loads"])
    return model


def spar(thicknesses=3, optimizer="SLSQP", factor=1.0):
    """The deterministic problem: the lightest spar for the mean loads times a safety factor."""
    tolerance, unit = (1e-3, 0.002) if optimizer == "COBYLA" else (1e-6, 0.02)
    driver = om.ScipyOptimizeDriver(optimizer=optimizer, tol=tolerance, maxiter=500, disp=False)
    prob = om.Problem(wing(thicknesses), driver)
    prob.model.add_design_var("wing.thickness_cp", lower=0.003, upper=0.2, ref=unit)
    prob.model.add_objective("wing.structural_mass", ref=2e4)
    prob.model.add_constraint("wing.failure", upper=0)
    prob.setup()
    prob.set_val("lift", factor * LIFT)
    prob.set_val("torque", factor * TORQUE)
    return prob


def risk_based(count, target, optimizer="SLSQP", thicknesses=3, **options):
    model = partial(spar, thicknesses, optimizer)
    return cr.under_uncertainty(model, LOADS, bpof=target, num_samples=count, **options)


def with_safety_factor(factor, thicknesses=3):
    prob = spar(thicknesses, factor=factor)
    prob.run_driver()
    return prob


def main():
    page = StudyPage("wing", "A wing spar under uncertain loads", __file__)
    count, target = (20, 0.1) if page.quick else (2048, 0.01)
    prob = risk_based(count, target)
    first = cr.optimize(prob, 0.95, surrogate=True, max_model_runs=200 if page.quick else None)
    gradients = prob.model.mc.linearizations
    designs = {f"bPoF limit {target}": first.design["wing.thickness_cp"]}
    for factor in (1.25,) if page.quick else (1.25, 1.5):
        designs[f"safety factor {factor}"] = with_safety_factor(factor)["wing.thickness_cp"]

    rows, figure = [], plt.figure(figsize=(7, 3.6), layout="constrained")
    ax = figure.add_subplot(
        xlabel="failure: stress over yield, less 1", ylabel="probability density"
    )
    for name, thickness in designs.items():
        prob.set_val("wing.thickness_cp", thickness)
        found = (
            cr.certify(prob, num_samples=20 if page.quick else None, surrogate=True)
            if rows
            else first
        )
        risk = found.risks["mc.wing_failure"]
        prob.run_model()
        ax.hist(prob.get_val("wing.failure_samples"), 50, density=True, histtype="step", label=name)
        millimetres = ", ".join(f"{1000 * t:.1f}" for t in thickness)
        interval = f"{risk.bpof:.2g} ({risk.lower:.2g} to {risk.upper:.2g})"
        rows.append([name, millimetres, found.objective, f"{risk.pof:.2g}", interval, risk.verdict])
    prob.cleanup()
    ax.axvline(0, color="C3", label="yield")
    ax.legend()

    page.text(
        f"""OpenAeroStruct's structural model runs unchanged, sample by sample. Lift, its spanwise
        distribution and torque are uncertain. With `surrogate=True` the lightest spar with a bPoF
        of {target} is found and certified in {first.model_runs} runs and {gradients} gradients. A
        safety factor states no risk: the same kind of certificate shows what each one buys. The
        histograms take {count:,} further runs each, which no verdict needs."""
    )
    header = [
        "design",
        "thickness, tip to root [mm]",
        "mass [kg]",
        "PoF",
        "bPoF (interval)",
        "verdict",
    ]
    page.table(header, rows)
    page.figure(figure, "failure", "The failure measure of each design")
    page.certificate(first)
    page.save([dict(zip(header, row, strict=True)) for row in rows])


if __name__ == "__main__":
    main()
