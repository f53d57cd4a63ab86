"""Optimizations on the models of OpenMDAO's own examples, checked on the user's own Problem."""

import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import openmdao.components.tests as programs
import pytest
from openmdao.test_suite.components.three_bar_truss import ThreeBarTrussVector
from openmdao.test_suite.scripts.circle_opt import CircleOpt
from openmdao.test_suite.test_examples import test_hohmann_transfer as orbits
from openmdao.test_suite.test_examples.test_betz_limit import ActuatorDisc
from scipy import stats
from scripts import driven, loop, worst_mean

import openmdao_cribdo as cr


def rotor():
    """Totals by differences, bounds in other units than the model's, and a negative scaler."""
    prob = driven(tol=1e-9)
    prob.model.add_subsystem("disc", ActuatorDisc(), promotes=["*"])
    prob.model.approx_totals(form="central")
    prob.model.add_design_var("a", lower=0.05, upper=0.5)
    prob.model.add_design_var("Area", lower=10, upper=400, units="ft**2", ref=100)
    prob.model.add_objective("power", units="kW", scaler=-1)
    prob.model.add_constraint("thrust", upper=0.8, units="kN", alias="tower")
    prob.model.add_constraint("Vd", lower=10, units="km/h", ref=10)
    return prob


def test_a_rotor_in_uncertain_wind():
    wind = cr.Uncertainty({"Vu": cr.normal(36, 3)}, units={"Vu": "km/h"})
    prob = cr.under_uncertainty(rotor, wind, pof=1e-4, objective="mean")
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    assert (found.status, found.verdict) == ("converged", "holds")
    gusts = cr.SampleSet({"Vu": stats.norm.isf([1e-4, 5e-5], 36, 3)}, units={"Vu": "km/h"})
    inside, outside = loop(rotor, gusts, found.design, "thrust")
    assert inside < 800 < outside and prob.get_val("Area", "ft**2") == pytest.approx(400)
    power = loop(rotor, wind.sample(256), found.design, "power")
    assert found.objective == pytest.approx(power.mean(), rel=2e-3)


def transfer():
    """An equality that is written as two equal bounds, on inputs with their own default units."""
    prob, speeds = driven(tol=1e-10), {name: {"units": "km/s"} for name in ("cost", "a", "b")}
    model, angles = prob.model, {name: {"units": "deg"} for name in ("turn", "i1", "i2")}
    model.add_subsystem("low", orbits.VCircComp(), promotes_inputs=[("r", "rp"), "mu"])
    model.add_subsystem("high", orbits.VCircComp(), promotes_inputs=[("r", "ra"), "mu"])
    model.add_subsystem("arc", orbits.TransferOrbitComp(), promotes_inputs=["*"])
    for burn, ends in enumerate([("low.vcirc", "arc.vp"), ("arc.va", "high.vcirc")], 1):
        model.add_subsystem(f"burn{burn}", orbits.DeltaVComp(), None, [("dinc", f"i{burn}")])
        model.connect(ends[0], f"burn{burn}.v1")
        model.connect(ends[1], f"burn{burn}.v2")
        model.connect(f"burn{burn}.delta_v", "ab"[burn - 1])
        model.set_input_defaults(f"i{burn}", 14.0, "deg")
        model.add_design_var(f"i{burn}", lower=0, upper=28.5)
    sums = om.ExecComp(["cost = a + b", "turn = i1 + i2"], **speeds, **angles)
    model.add_subsystem("sums", sums, promotes=["*"])
    for name, value in {"rp": 6778.0, "ra": 42164.0, "mu": 398600.4418}.items():
        model.set_input_defaults(name, value)
    model.add_constraint("turn", lower=28.5, upper=28.5, linear=True)
    model.add_constraint("burn2.delta_v", upper=1750, units="m/s", ref=1000)
    model.add_objective("cost")
    return prob


def test_a_second_burn_that_makes_up_for_the_error_of_the_first():
    errors, options = {"i1": cr.normal(0, 0.5)}, {"pof": 1e-3, "perturb": {"i1": "add"}}
    with pytest.raises(ValueError, match=r"trim={'i2': 'turn'}"):
        cr.under_uncertainty(transfer, errors, **options)
    prob = cr.under_uncertainty(transfer, errors, trim={"i2": "turn"}, **options)
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    assert found.verdict == "holds" and prob["i1"] + prob["i2"] == pytest.approx(28.5)
    first = found.design["i1"] + stats.norm.ppf([1e-3, 5e-4], 0, 0.5)
    turns = cr.SampleSet({"i1": first, "i2": 28.5 - first})
    inside, outside = loop(transfer, turns, {}, "burn2.delta_v")
    assert inside < 1.75 < outside


def truss():
    """Partials by differences, a colouring, and one vector with two aliases."""
    prob = driven(tol=1e-9)
    prob.driver.declare_coloring(show_summary=False)
    prob.model.add_subsystem("truss", ThreeBarTrussVector(), promotes=["*"])
    prob.model.set_input_defaults("area", np.full(3, 5.0), "cm**2")
    prob.model.add_design_var("area", lower=50, upper=2000, units="mm**2", ref=500)
    prob.model.add_constraint("stress", upper=1, indices=[0, -1], alias="outer")
    prob.model.add_constraint("stress", upper=0.9, indices=[1], alias="middle")
    prob.model.add_objective("mass", ref=10)
    return prob


def test_a_truss_with_tolerances():
    scatter = cr.Uncertainty({"area": cr.lognormal(np.ones(3), 0.03)}).sample(64)
    prob = cr.under_uncertainty(truss, scatter, bpof=0.25, perturb={"area": "multiply"})
    assert prob.run_driver().success
    stress = loop(truss, scatter, {"area": prob["area"]}, "stress", factors=["area"])
    usage = [worst_mean(each, 0.25) for each in stress.T] / np.array([1, 0.9, 1])
    assert usage.max() == pytest.approx(1, abs=1e-6)


def circle():
    prob = driven(CircleOpt(), tol=1e-10)
    prob.driver.declare_coloring(show_summary=False)
    return prob


def test_a_circle_with_vectors_of_equalities_and_a_linear_one_on_a_design_variable():
    """Each angle must be within 1e-5 of its mark, and the marks scatter by a fifth of that."""
    marks = cr.Uncertainty({"theta_con.theta": cr.normal(np.linspace(0, np.pi / 4, 10), 2e-6)})
    prob = cr.under_uncertainty(circle, marks.sample(64), bpof=0.25)
    assert prob.run_driver().success and prob["circle.area"] == pytest.approx(np.pi)
    design = {name: prob[name] for name in "xyr"}
    misses = loop(circle, marks.sample(64), design, "theta_con.g")[:, ::2]
    assert max(worst_mean(each, 0.25) for each in np.abs(misses).T) < 1e-5 + 1e-10


class Paraboloid(om.ExternalCodeComp):
    def setup(self):
        self.add_input("x", 3.0)
        self.add_input("y", -4.0)
        self.add_output("f")
        self.declare_partials("f", "*", method="fd")
        program = str(Path(programs.__path__[0], "extcode_paraboloid.py"))
        self.options["command"] = [sys.executable, "-S", program, "point.in", "point.out"]
        self.options.set(external_input_files=["point.in"], external_output_files=["point.out"])
        self.options["poll_delay"] = 0.002

    def compute(self, inputs, outputs):
        Path("point.in").write_text("\n".join(repr(value.item()) for value in inputs.values()))
        super().compute(inputs, outputs)
        outputs["f"] = float(Path("point.out").read_text())


def external():
    prob = driven()
    prob.model.add_subsystem("program", Paraboloid(), promotes=["*"])
    prob.model.add_design_var("x", lower=0, upper=20)
    prob.model.add_objective("x", ref=-10)
    prob.model.add_constraint("f", upper=0, ref=10)
    return prob


def test_an_external_program():
    prob = cr.under_uncertainty(external, {"y": cr.normal(-4, 0.2)}, pof=1e-3, workers=2)
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    prob.cleanup()
    highs = cr.SampleSet({"y": stats.norm.isf([1e-3, 5e-4], -4, 0.2)})
    inside, outside = loop(external, highs, found.design, "f")
    assert found.verdict == "holds" and inside < 0 < outside
