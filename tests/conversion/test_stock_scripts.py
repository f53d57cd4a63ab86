"""Scripts that are converted and certified, and checked on the user's own Problem."""

import doctest
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import SellarDerivatives
from openmdao.test_suite.scripts.circuit_analysis import Circuit
from openmdao.test_suite.test_examples.beam_optimization import multipoint_beam_stress
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup
from scipy import integrate, optimize, stats
from scripts import ROD, WEIGHT, aircraft, driven, loop, tie_rod, worst_mean

import openmdao_cribdo as cr
from openmdao_cribdo.study.conversion import under_uncertainty


def least_area(bpof):
    """The superquantile of load over strength, by quadrature."""
    load, strength = stats.gumbel_r(47749.734, 3898.484), stats.lognorm(0.0599461, scale=249.5512)
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    strengths = strength.median() * np.exp(strength.args[0] * z)

    def beyond(ratio):
        return weights @ load.sf(ratio * strengths) / weights.sum()

    start = optimize.brentq(lambda ratio: beyond(ratio) - bpof, 100, 1000)
    return start + integrate.quad(lambda ratio: beyond(ratio) / bpof, start, 2000)[0]


@pytest.mark.parametrize(
    ("bpof", "area", "method"),
    [(0.05, 260.28, "screening"), (0.05, 260.28, "surrogate"), (1e-6, 442.63, "surrogate")],
)
def test_the_tie_rod(bpof, area, method):
    assert least_area(bpof) == pytest.approx(area, abs=0.01)
    prob = cr.under_uncertainty(tie_rod, ROD, bpof=bpof)
    found = cr.optimize(prob, confidence=0.95, **{method: True})
    assert (found.status, found.risks["mc.usage"].verdict) == ("converged", "holds")
    assert area < found.design["area"] < least_area(bpof / 2)
    assert prob.get_val("stress") == pytest.approx(5e4 / found.design["area"])
    usage = loop(tie_rod, ROD.sample(2048, seed=5), found.design, "usage")
    assert worst_mean(usage, 0.05) == pytest.approx(260.28 / found.design["area"], rel=2e-3)


def test_the_docstrings_example():
    failed, attempted = doctest.testmod(under_uncertainty)
    assert attempted and not failed


def beam(E):
    return driven(BeamGroup(E=E, L=1.0, b=0.1, volume=0.01, num_elements=5), tol=1e-9)


def test_the_beam_with_uncertain_modulus_and_thicknesses():
    scatter = cr.Uncertainty({"E": cr.lognormal(1, 0.05), "h": cr.lognormal(np.ones(5), 0.02)})
    prob = cr.under_uncertainty(
        beam,
        scatter,
        objective=cr.SuperquantileComp(alpha=0.75),
        arguments=["E"],
        perturb={"h": "multiply"},
        nominal_constraints=["volume_comp.volume"],
    )
    found = cr.optimize(prob, surrogate=True)
    assert found.status == "converged" and "volume_comp.volume = 0.01" in str(found)
    # Each element adds a term in 1 / (E h^3) with the same scatter, so the optimum hardly moves.
    own = beam(1.0).setup()
    own.run_driver()
    np.testing.assert_allclose(found.design["h"], own["h"], rtol=1e-2)
    output = "compliance_comp.compliance"
    compliance = loop(beam, scatter.sample(128, seed=3), found.design, output, ["E"], ["h"])
    assert found.objective == pytest.approx(worst_mean(compliance, 0.25), rel=5e-3)


def multipoint_beam(E):
    sizes = {"L": 1.0, "b": 0.1, "volume": 0.01, "num_elements": 6, "num_cp": 4}
    model = multipoint_beam_stress.MultipointBeamGroup(
        E=E, max_bending=100.0, num_load_cases=2, **sizes
    )
    return driven(model, tol=1e-9)


def test_the_multipoint_beam():
    h, scatter = "interp.h_cp", {"E": cr.lognormal(1, 0.05), "interp.h_cp": cr.lognormal(1, 0.02)}
    prob = cr.under_uncertainty(
        multipoint_beam, scatter, bpof=0.25, arguments=["E"], perturb={h: "multiply"}
    )
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    assert (found.status, found.verdict, len(found.risks)) == ("converged", "holds", 2)
    samples, outputs = cr.Uncertainty(scatter).sample(64), "parallel.sub_0.KS_{}.KS"
    tails = [
        worst_mean(loop(multipoint_beam, samples, found.design, y, ["E"], [h]), 0.25)
        for y in map(outputs.format, range(2))
    ]
    assert -2 < max(tails) < 0  # Of a stress of 100.


def sellar(solver):
    prob = driven(SellarDerivatives())
    prob.model.nonlinear_solver, prob.model.linear_solver = solver(), om.DirectSolver()
    prob.model.add_design_var("z", lower=[-10, 0], upper=10)
    prob.model.add_design_var("x", lower=0, upper=10)
    prob.model.add_objective("obj")
    prob.model.add_constraint("con1", upper=0)
    prob.model.add_constraint("con2", upper=0)
    return prob


@pytest.mark.parametrize(
    "solver",
    [om.NonlinearBlockGS, partial(om.NewtonSolver, solve_subsystems=False), om.BroydenSolver],
)
def test_sellar(solver):
    scatter, script = cr.Uncertainty({"z": cr.lognormal(1, 0.02)}), partial(sellar, solver)
    prob = cr.under_uncertainty(script, scatter, pof=1e-3, perturb={"z": "multiply"})
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    assert found.verdict == "holds" and "mc.con2" in str(found)
    factors = cr.SampleSet({"z": cr.lognormal(1, 0.02).ppf([1e-3, 3e-4])})
    inside, outside = loop(script, factors, found.design, "con1", factors=["z"])
    assert inside < 0 < outside


def circuit():
    prob = driven()
    prob.model.add_subsystem("circuit", Circuit(), promotes_inputs=["I_in", "Vg"])
    prob.model.set_input_defaults("I_in", 0.1, "A")
    prob.model.set_input_defaults("Vg", 0.0, "V")
    prob.model.add_design_var("I_in", lower=50, upper=200, units="mA", ref=100)
    prob.model.add_objective("circuit.D1.I", units="mA", ref=-1)
    prob.model.add_constraint("circuit.n1.V", upper=11_000, units="mV", ref=1e4)
    prob.setup()
    prob["circuit.n1.V"], prob["circuit.n2.V"] = 10.0, 0.7
    prob.run_model()
    return prob


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
def test_a_circuit_that_is_maximised_in_other_units():
    samples = cr.SampleSet({"I_in": np.linspace(0.9, 1.1, 40)})
    prob = cr.under_uncertainty(circuit, samples, bpof=0.25, perturb={"I_in": "multiply"})
    prob.run_driver()
    own, volts = circuit(), []
    for factor in samples["I_in"][-10:]:
        own["I_in"] = factor * prob["I_in"]
        own.run_model()
        volts.append(own["circuit.n1.V"].item())
    assert np.mean(volts) == pytest.approx(11.0, rel=1e-6)


HEAVIEST = 50 + 3 * stats.norm.isf(1e-3)


@pytest.mark.parametrize(("most", "span"), [(1.2, 0.8), (0.25, HEAVIEST / 100 / np.sin(0.25))])
def test_trim_and_the_bounds_of_its_variable(most, span):
    """With the narrow bounds, not even the start can be trimmed within them."""
    prob = cr.under_uncertainty(partial(aircraft, most), WEIGHT, pof=1e-3, trim={"alpha": "excess"})
    found = cr.optimize(prob, confidence=0.95, surrogate=True)
    assert found.verdict == "holds" and "needs 'alpha' beyond the bounds fails" in str(found)
    assert found.design["t"] > HEAVIEST / 100 and found.design["span"] > span * (1 - 1e-9)
    assert found.objective < 1.01 * (HEAVIEST / 100 + 10 * span**2)
    assert prob["alpha"] == pytest.approx(np.arcsin(0.5 / found.design["span"]))


def test_counted_samples_fail_beyond_the_bounds_of_a_trim():
    samples = cr.SampleSet({"weight": np.linspace(41, 60, 20)})
    script, options = partial(aircraft, np.arcsin(0.555)), {"on_failure": "fail"}
    prob = cr.under_uncertainty(script, samples, pof=0.5, trim={"alpha": "excess"}, **options)
    prob.run_model()
    assert prob["stress.pof"] == pytest.approx(5 / 20)
    assert "alpha" in prob.driver.get_constraint_values()
