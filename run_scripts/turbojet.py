"""A pyCycle turbojet with uncertain efficiencies: the smallest engine that meets a guarantee."""

import itertools
import json

import openmdao.api as om
import pycycle.api as pyc
from study_page import StudyPage

import openmdao_cribdo as cr

TSFC_GUARANTEE = 0.82  # lbm/h/lbf
SCATTER = cr.Uncertainty(
    {
        "compressor.eff": cr.normal(0.84, 0.012),
        "turbine.eff": cr.normal(0.87, 0.01),
        "burner.dPqP": cr.lognormal(0.04, 0.006),
    }
)


def cycle():
    """One spool at its design point. Air flow, fuel and turbine ratio follow from balances."""
    model = pyc.Cycle(thermo_method="TABULAR", thermo_data=pyc.AIR_JETA_TAB_SPEC)
    add, connect = model.add_subsystem, model.connect
    add("ambient", pyc.FlightConditions())
    add("inlet", pyc.Inlet())
    add("compressor", pyc.Compressor(map_data=pyc.AXI5, map_extrap=True), promotes_inputs=["Nmech"])
    add("burner", pyc.Combustor(fuel_type="FAR"))
    add("turbine", pyc.Turbine(map_data=pyc.LPT2269, map_extrap=True), promotes_inputs=["Nmech"])
    add("nozzle", pyc.Nozzle(nozzType="CD", lossCoef="Cv"))
    add("shaft", pyc.Shaft(num_ports=2), promotes_inputs=["Nmech"])
    add("performance", pyc.Performance(num_nozzles=1, num_burners=1))
    stations = ["ambient", "inlet", "compressor", "burner", "turbine", "nozzle"]
    for upstream, downstream in itertools.pairwise(stations):
        model.pyc_connect_flow(
            f"{upstream}.Fl_O", f"{downstream}.Fl_I", connect_w=upstream != "ambient"
        )
    for source, target in {
        "ambient.Fl_O:stat:P": "nozzle.Ps_exhaust",
        "compressor.trq": "shaft.trq_0",
        "turbine.trq": "shaft.trq_1",
        "inlet.Fl_O:tot:P": "performance.Pt2",
        "compressor.Fl_O:tot:P": "performance.Pt3",
        "inlet.F_ram": "performance.ram_drag",
        "burner.Wfuel": "performance.Wfuel_0",
        "nozzle.Fg": "performance.Fg_0",
    }.items():
        connect(source, target)

    balance = add("balance", om.BalanceComp(), promotes_inputs=["thrust", "T4"])
    balance.add_balance("air", units="lbm/s", eq_units="lbf", rhs_name="thrust", lower=1.0)
    balance.add_balance("fuel_ratio", eq_units="degR", rhs_name="T4", lower=1e-4)
    balance.add_balance("expansion", eq_units="hp", rhs_val=0.0, lower=1.001, upper=8.0)
    for state, sets, residual in [
        ("air", "inlet.Fl_I:stat:W", "performance.Fn"),
        ("fuel_ratio", "burner.Fl_I:FAR", "burner.Fl_O:tot:T"),
        ("expansion", "turbine.PR", "shaft.pwr_net"),
    ]:
        connect(f"balance.{state}", sets)
        connect(residual, f"balance.lhs:{state}")
    model.set_input_defaults("Nmech", 8000.0, units="rpm")
    model.nonlinear_solver = om.NewtonSolver(
        solve_subsystems=True, maxiter=20, atol=1e-8, rtol=1e-12, reraise_child_analysiserror=False
    )
    model.linear_solver = om.DirectSolver()
    return model


def turbojet():
    """The deterministic problem, as pyCycle users build one: values, guesses and a first run."""
    prob = om.Problem(cycle(), om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-5, disp=False))
    prob.model.add_design_var("compressor.PR", lower=8, upper=16, ref=10)
    prob.model.add_design_var("T4", lower=2000, upper=2800, ref=2000)
    prob.model.add_objective("balance.air", ref=100)
    prob.model.add_constraint("performance.TSFC", upper=TSFC_GUARANTEE)
    prob.setup()
    for name, value, units in [
        ("ambient.alt", 0.0, "ft"),
        ("ambient.MN", 1e-6, None),
        ("thrust", 10_000.0, "lbf"),
        ("T4", 2300.0, "degR"),
        ("compressor.PR", 12.0, None),
        ("compressor.eff", 0.84, None),
        ("turbine.eff", 0.87, None),
        ("burner.dPqP", 0.04, None),
        ("nozzle.Cv", 0.985, None),
        ("inlet.MN", 0.55, None),
        ("compressor.MN", 0.1, None),
        ("burner.MN", 0.1, None),
        ("turbine.MN", 0.4, None),
        ("balance.air", 135.0, "lbm/s"),
        ("balance.fuel_ratio", 0.017, None),
        ("balance.expansion", 3.5, None),
        ("ambient.balance.Pt", 14.7, "psi"),
        ("ambient.balance.Tt", 518.7, "degR"),
    ]:
        prob.set_val(name, value, units=units)
    prob.set_solver_print(-1)
    prob.run_model()
    return prob


def risk_based(count, target, **options):
    """The least air flow, which sizes the engine, with a bPoF limit on missing the guarantee."""
    return cr.under_uncertainty(turbojet, SCATTER, bpof=target, num_samples=count, **options)


def main():
    page = StudyPage("turbojet", "A turbojet that meets its fuel guarantee, with pyCycle", __file__)
    if page.quick:
        target = 0.3
        certificate = cr.optimize(risk_based(4, target), num_samples=4)
    else:
        target = 0.01
        certificate = cr.optimize(risk_based(1024, target), confidence=0.95, surrogate=True)

    page.text(
        f"""The engine gives 10,000 lbf at sea level. The efficiencies of its compressor and turbine
        and the burner's pressure loss are uncertain. A hotter turbine needs less air, and so a
        smaller engine, but burns more fuel: the bPoF of a specific consumption above
        {TSFC_GUARANTEE} lbm/h/lbf is at most {target}.""",
        """`turbojet()` is an ordinary pyCycle script that returns its Problem after one run. Every
        sample starts from that solution, and the gradients are pyCycle's own. A run takes about
        half a second, so `surrogate=True` keeps them to a few hundred.""",
    )
    page.certificate(certificate)
    page.save(json.loads(certificate.to_json()))


if __name__ == "__main__":
    main()
