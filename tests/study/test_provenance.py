"""What a certificate records of its inputs, and what can be done again from that."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from oracles import ShortColumn
from problems import column, limit_state, started
from scipy import stats
from user_models import Beam, sampled

import openmdao_cribdo as cr
from openmdao_cribdo.measures.bootstrap import collect
from openmdao_cribdo.measures.intervals import interval


def through_json(certificate):
    return cr.Certificate.from_json(json.dumps(json.loads(certificate.to_json()), sort_keys=True))


def test_the_json_and_the_model_give_the_same_interval():
    inputs = cr.Uncertainty(
        {
            "Y": cr.truncated(cr.lognormal(5, 0.5), 3),
            "F": cr.kernel_density(np.random.default_rng(0).normal(500, 100, 50)),
            "M": stats.Normal(mu=2000, sigma=400),
        },
        rank_correlation={("F", "M"): 0.5},
    )
    risks = {
        "pof": cr.PoFComp(threshold=1.2, limit=0.02, smoothing="auto"),
        "bpof": cr.BPoFComp(threshold=1, limit=0.05),
    }
    found = through_json(
        cr.optimize(started(column(risks, inputs.sample(2048))), 0.9, num_samples=20_000)
    )
    assert "assuming that beyond its data" in str(found).splitlines()[0]

    design = {k: v["value"] for k, v in found.provenance["models"]["mc"]["design_inputs"].items()}
    g = limit_state(found.fresh_samples("mc.pof"), **design)
    error, failures = found.provenance["samples"]["mc.pof"]["error"], np.count_nonzero(g > 1.2)
    risk = found.risks["mc.pof"]
    assert (design, len(g), failures / len(g)) == (found.design, risk.num_samples, risk.estimate)
    assert risk.upper == pytest.approx(stats.beta.isf(error, failures + 1, len(g) - failures))
    assert risk.lower == pytest.approx(stats.beta.ppf(error / 2, failures, len(g) - failures + 1))

    risk, samples = found.risks["mc.bpof"], collect(g, None, 0.05, 1.0)
    assert risk.estimate == pytest.approx(cr.bpof(g, 1), rel=1e-12)
    assert risk.lower == pytest.approx(interval("bpof", samples, error)[1], rel=1e-9)
    assert risk.upper == pytest.approx(interval("bpof", samples, 2 * error)[2], rel=1e-9)


def test_importance_samples_are_drawn_again_with_their_weights():
    prob = started(column(cr.PoFComp(threshold=2, limit=1e-4, smoothing="auto"), 256))
    found = through_json(cr.certify(prob, num_samples=2000, importance_sampling=True))
    samples, risk = found.fresh_samples(), found.risks["mc.risk"]
    terms = len(samples) * samples.weights * (limit_state(samples, **found.design) > 2)
    assert len(terms) == 2000 and terms.mean() == pytest.approx(risk.estimate, rel=1e-12, abs=0)


def test_the_runs_of_a_surrogate_are_given_again_with_their_weights():
    prob = started(column(cr.BPoFComp(threshold=1, limit=1e-4), 256))
    found = through_json(cr.optimize(prob, 0.95, surrogate=True, num_samples=400, seed=0))
    samples, truth = found.fresh_samples(), ShortColumn(**found.design)
    terms = len(samples) * samples.weights * (limit_state(samples, **found.design) > 1)
    assert len(terms) == found.risks["mc.risk"].num_samples
    assert abs(terms.mean() - truth.pof()) < 3 * terms.std() / np.sqrt(len(terms)) < truth.pof()


@pytest.mark.parametrize("vectorised", [{}, {"vec_size_option": "n"}])
def test_fixed_inputs_are_told_from_the_design(vectorised):
    inputs = cr.Uncertainty({"load": cr.gumbel(1, 0.1)}, units={"load": "kN"})
    prob = sampled(
        Beam, inputs.sample(64, "lhs", 7), {"r": (cr.MeanComp(), "moment")}, **vectorised
    )
    prob.model.add_design_var("size")
    prob.setup().set_val("length", 2500, units="mm")
    prob.set_val("size", 0.25)
    found = through_json(cr.certify(prob, num_samples=40))
    model = found.provenance["models"]["mc"]
    assert model["fixed_inputs"] == {"length": {"value": 2.5, "units": "m"}}
    assert list(model["design_inputs"]) == ["size"]
    assert model["own_samples"] == {"count": 64, "method": "lhs", "seed": 7}
    assert found.provenance["versions"]["openmdao_cribdo"] == cr.__version__
    assert "load: Gumbel; mean 1, std 0.1 kN\n  fixed inputs: length = 2.5 m" in str(found)
    assert found.fresh_samples().units == {"load": "kN"}


class Tagged(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("factor", 1.0)

    def setup(self):
        self.add_input("load", 1.0)
        self.add_discrete_input("material", None)
        self.add_output("usage")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["usage"] = self.options["factor"] * inputs["load"]


def test_data_options_and_discrete_inputs_are_recorded():
    data = cr.SampleSet({"load": np.linspace(1, 2, 50)})
    prob = sampled(Tagged, data, {"r": (cr.MeanComp(), "usage")})
    prob.model_options["*"] = {"factor": 1.5}
    prob.setup().set_val("material", object())
    found = through_json(cr.certify(prob))
    model = found.provenance["models"]["mc"]
    assert model["options"] == {"factor": 1.5}
    assert model["fixed_inputs"]["material"]["value"] == "<object object>"
    assert f"50 rows, SHA-256 {model['data']['sha256']}" in str(found)
    with pytest.raises(ValueError, match="measured data"):
        found.uncertainty()
    with pytest.raises(ValueError, match="judged by bootstrap"):
        found.fresh_samples()


@pytest.fixture
def certificate():
    prob = started(column(cr.PoFComp(threshold=1, limit=0.5, smoothing="auto"), 256))
    found = cr.certify(prob, num_samples=100)
    risk = replace(
        found.risks["mc.risk"],
        system=[[0, 1], [2]],
        threshold=np.array([1.0, 2, 3]),
        reliability_index=3.2,
        design_points=[{"F": 700.0, "Y": np.array([4.0, 5])}],
        importance={"F": 0.25, "Y": 0.75},
    )
    more = {"assumptions": ["a is b", "c is d"], "low_fidelity_runs": 9, "status": "interrupted"}
    return replace(found, risks={"mc.risk": risk}, notes=["At 20 °C, ± 2."], **more)


def test_a_rounded_seed_is_noticed(certificate):
    seed = certificate.provenance["samples"]["mc.risk"]["seed"]
    rounded = cr.Certificate.from_json(certificate.to_json().replace(str(seed), str(seed + 1)))
    with pytest.raises(ValueError, match="JSON tools round"):
        rounded.fresh_samples()


def test_the_new_fields_are_stored_and_shown(certificate):
    again = cr.Certificate.from_json(certificate.to_json())
    assert again.to_json() == certificate.to_json() and '"format_version": 3' in again.to_json()
    assert again.risks["mc.risk"].design_points[0]["Y"].shape == (2,)
    first, *rest = str(again).splitlines()
    assert first.startswith("INTERRUPTED") and first.endswith("that a is b, and that c is d.")
    assert {"  importance: Y 75.0%, F 25.0%", "  design point: Y = [4, 5], F = 700"} < set(rest)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_certificate_saved_again_is_read_or_its_encoding_named(certificate, encoding):
    text = json.dumps(json.loads(certificate.to_json()), ensure_ascii=False)
    Path("c.json").write_text(text, encoding)
    if encoding == "cp1252":
        with pytest.raises(ValueError, match=r"c\.json: .*cp1252.*UTF-8"):
            cr.Certificate.read("c.json")
    else:
        assert cr.Certificate.read("c.json").to_json() == certificate.to_json()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"feasible": true', '"feasible": "false"', "feasible is 'false'"),
        ('"feasible": true', '"feasible": false, "feasible": true', "'feasible' twice"),
        ('\n "verdict": "holds"', '\n "verdict": "violated"', "not that of its risks"),
        ('"holds"', '"Holds"', "no verdict"),
        ('"assumptions"', '"presumptions"', "has no 'assumptions'"),
    ],
)
def test_an_altered_certificate_is_refused(certificate, old, new, message):
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        cr.Certificate.from_json(certificate.to_json().replace(old, new))
