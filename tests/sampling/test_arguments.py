"""Uncertain numbers that live in a model's options, and inputs that are not where users think."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup
from problems import started
from user_models import sampled

import openmdao_cribdo as cr

ELEMENTS = 5
beam = partial(BeamGroup, L=1.0, b=0.1, volume=0.01, num_elements=ELEMENTS)
H = np.linspace(0.14, 0.06, ELEMENTS)
E, LOAD = np.array([0.8, 1.3, 1.0, 0.9]), np.array([2.0, 5.0, 3.0, 4.0])


def compliance(modulus, h):
    """Of a stepped cantilever under a unit load at its tip: the integral of x^2 / (E I)."""
    return -np.diff(np.linspace(1, 0, ELEMENTS + 1) ** 3) / 3 @ (12 / (0.1 * h**3)) / modulus


def test_openmdaos_beam_with_an_uncertain_modulus():
    samples = cr.Uncertainty({"E": cr.lognormal(1, 0.1), "h": cr.normal(np.ones(ELEMENTS), 0.02)})
    samples, out = samples.sample(4), "compliance_comp.compliance"
    options = {"arguments": ["E"], "perturb": {"h": "multiply"}}
    options |= {"nominal_constraints": ["volume_comp.volume"], "nominal": [out]}
    prob = sampled(beam, samples, outputs=[out], **options)
    prob.model.add_constraint("volume_comp.volume", equals=0.01)
    started(prob, h=H).run_model()
    right = np.array(
        [compliance(e, H * s) for e, s in zip(samples["E"], samples["h"], strict=True)]
    )
    np.testing.assert_allclose(prob.get_val(f"{out}_samples"), right, 1e-9)
    assert prob.get_val(out) == pytest.approx(compliance(1, H))
    model = prob.model.mc.sampled_model
    assert model.has_gradients([out]) and model.cautions([out]) == []
    before = model.runs
    _, by_samples, by_design = model.linearise(samples, by_design=["h"])
    assert model.runs - before == 2 * len(samples)
    np.testing.assert_allclose(by_samples[out]["E"].ravel(), -right / samples["E"], 1e-4)
    np.testing.assert_allclose(by_design[out]["h"][:, 0] @ H, -3 * right, 1e-8)


def rod(E, n=1):
    """It sets an input from its argument, as scripts do."""
    if E < 0:
        raise ValueError("a negative modulus")
    prob = om.Problem()
    comp = om.ExecComp(
        ["stretch = load / (modulus * area)", "gap = area * modulus**2 - load"], shape=n
    )
    prob.model.add_subsystem("rod", comp, promotes=["*"])
    prob.setup().set_val("modulus", E)
    return prob


@pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}, {"workers": 2}], ids=str)
def test_an_input_that_follows_an_argument_is_not_overwritten(way, tmp_path):
    samples, store = cr.SampleSet({"E": E, "load": LOAD}), tmp_path / "runs.db"
    prob = sampled(rod, samples, outputs=["stretch"], arguments=["E"], store=store, **way)
    started(prob, area=2.0).run_model()
    np.testing.assert_allclose(prob.get_val("stretch_samples"), LOAD / (2 * E))
    found = prob.compute_totals("stretch_samples", "area", return_format="array")
    np.testing.assert_allclose(found.ravel(), -LOAD / (4 * E))
    prob.cleanup()
    assert set(cr.SampleSet.read(store)["E"]) == set(E)


def test_nor_is_one_that_follows_it_only_in_some_samples():
    prob = sampled(lambda E: rod(min(E, 0.85)), {"E": E}, outputs=["stretch"], arguments=["E"])
    with pytest.raises(om.AnalysisError, match=r"sets its input 'modulus'.*inputs=\["):
        started(prob).run_model()


def test_arguments_with_trim():
    samples = cr.SampleSet({"E": E, "load": LOAD})
    prob = sampled(rod, samples, outputs=["area"], arguments=["E"], trim={"area": "gap"})
    started(prob).run_model()
    values, slopes, _ = prob.model.mc.sampled_model.linearise(samples)
    np.testing.assert_allclose(values["area"], LOAD / E**2, 1e-7)
    np.testing.assert_allclose(slopes["area"]["E"].ravel(), -2 * LOAD / E**3, 1e-4)
    np.testing.assert_allclose(slopes["area"]["load"].ravel(), 1 / E**2, 1e-7)


def test_a_model_that_cannot_be_built_is_a_failed_sample():
    options = {"outputs": ["stretch"], "arguments": ["E"]}
    with pytest.raises(om.AnalysisError, match=r"sample 1 .*negative modulus"):
        started(sampled(rod, {"E": [4.0, -1.0, 2.0]}, **options)).run_model()
    prob = started(sampled(rod, {"E": [4.0, -1.0, 2.0]}, on_failure="fail", **options))
    prob.run_model()
    np.testing.assert_array_equal(prob.get_val("stretch_samples"), [0.25, np.nan, 0.5])


def chain():
    group = om.Group()
    group.add_subsystem("given", om.IndepVarComp("load", 2.0))
    group.add_subsystem("first", om.ExecComp("force = factor * load"), promotes_inputs=["factor"])
    group.add_subsystem("second", om.ExecComp("stress = force / area"), promotes_outputs=["*"])
    group.connect("given.load", "first.load")
    group.connect("first.force", "second.force")
    return group


def test_an_input_behind_an_indepvarcomp_is_sampled_at_its_source():
    prob = started(sampled(chain, {"given.load": LOAD}, outputs=["stress"]), factor=3.0)
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("stress_samples"), 3 * LOAD)


@pytest.mark.parametrize(
    ("model", "name", "options", "words"),
    [
        (chain, "first.load", {}, r"connected to 'given.load'.*\{'given.load': ...\}"),
        (chain, "second.force", {}, "connected to 'first.force'.*from: 'factor', 'given.load'"),
        (chain, "first.factor", {}, r"promotes.*\{'factor': ...\}"),
        (chain, "secnd.area", {}, "Did you mean 'second.area'"),
        (partial(beam, E=1.0), "E", {}, r"option of 'model'.*def build\(E\).*arguments=\['E'\]"),
        (beam, "E", {"arguments": ["e"]}, "no samples. Did you mean 'E'"),
        (chain, "E", {"arguments": ["E"]}, r"model\(E=3.5\) fails"),
        (beam, "E", {"arguments": ["E"], "perturb": {"E": "add"}}, "Sample the value itself"),
    ],
)
def test_a_name_that_cannot_be_sampled_gets_the_line_to_write(model, name, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sampled(model, {name: LOAD}, outputs=["stress"], **options).setup()
