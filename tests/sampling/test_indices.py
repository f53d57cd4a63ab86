"""A risk of some entries of an output, and the model's constraints that the outer problem keeps."""

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from scipy import stats
from user_models import sampled

import openmdao_cribdo as cr

either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
TABLE = np.arange(1.0, 7.0).reshape(2, 3)
LOADS = cr.Uncertainty({"load": cr.normal(2, 0.2)}).sample(64)


class Panel(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("batched", True)

    def setup(self):
        n = self.options["n"]
        self.add_input("load", shape=n)
        self.add_input("t", shape=n)
        self.add_output("stress", shape=(n, 2, 3)[not self.options["batched"] :], units="MPa")
        self.declare_partials("*", "*", rows=np.arange(6 * n), cols=np.repeat(np.arange(n), 6))

    def compute(self, inputs, outputs):
        outputs["stress"].flat = np.outer(inputs["load"] / inputs["t"], TABLE)

    def compute_partials(self, inputs, partials):
        partials["stress", "load"] = np.outer(1 / inputs["t"], TABLE).ravel()
        partials["stress", "t"] = np.outer(-inputs["load"] / inputs["t"] ** 2, TABLE).ravel()


def panel(n=None):
    return Panel(n=n or 1, batched=n is not None)


@either_path
@pytest.mark.parametrize(
    "picked",
    [
        {"indices": om.slicer[-1:]},
        {"indices": om.slicer[:, -1]},
        {"indices": om.slicer[1, ::-2]},
        {"indices": om.slicer[..., 0]},
        {"indices": ([0, 1], [2, 0])},
        {"indices": [-1], "flat_indices": True},
        {"indices": slice(1, 4), "flat_indices": True},
        {"indices": np.array([4, 0]), "flat_indices": True},
    ],
    ids=str,
)
def test_they_pick_what_add_constraint_picks(picked, way):
    own = om.Problem()
    own.model.add_subsystem("panel", panel(), promotes=["*"])
    own.model.add_constraint("stress", upper=1, **picked)
    started(own, t=0.5, load=LOADS["load"].mean()).run_model()
    right = np.ravel(own.driver.get_constraint_values()["stress"])

    prob = sampled(panel, LOADS, outputs=["stress"] * ("flat_indices" in picked), **way)
    prob.model.mc.add_risk("risk", cr.MeanComp(units="kPa"), of="stress", **picked)
    started(prob, t=0.5).run_model()
    np.testing.assert_allclose(prob.get_val("risk.mean", units="MPa"), right)
    found = prob.compute_totals("risk.mean", "t", return_format="array")
    np.testing.assert_allclose(found.ravel(), -2e3 * right)
    model = prob.model.mc.sampled_model
    name = model.outputs[-1]
    slopes = model.linearise(LOADS, entries={name: [-1]})[1][name]["load"]
    np.testing.assert_allclose(slopes[:, -1, 0], right[-1] / LOADS["load"].mean())


@either_path
@pytest.mark.parametrize("method", [{"importance_sampling": True}, {"surrogate": True}], ids=str)
def test_a_rare_limit_on_one_entry_is_certified(method, way):
    prob = sampled(panel, LOADS.origin.uncertainty.sample(512), **way)
    risk = cr.PoFComp(threshold=10.0, limit=1e-5)
    prob.model.mc.add_risk("risk", risk, of="stress", indices=om.slicer[0, 1])
    least = 2 * stats.norm(2, 0.2).isf(1e-5) / 10
    for t, verdict in ((1.03 * least, "holds"), (0.97 * least, "violated")):
        assert cr.certify(started(prob, t=t), seed=0, **method).verdict == verdict


@pytest.mark.parametrize("indices", [[4], om.slicer[0, 5:], "last"])
def test_indices_that_do_not_fit(indices):
    prob = sampled(panel, LOADS)
    prob.model.mc.add_risk("risk", cr.MeanComp(), of="stress", indices=indices)
    with pytest.raises(ValueError, match=r"risk 'risk' has indices.*\(2, 3\).*flat_indices=True"):
        prob.setup()


def rod():
    comp = om.ExecComp(
        ["stress = load / t", "sag = 1 / t**3", "volume = sum(t)"],
        t=np.ones(2),
        stress=np.ones(2),
        sag=np.ones(2),
    )
    comp.add_constraint("stress", upper=9, indices=[0], alias="root")
    comp.add_constraint("stress", upper=7, indices=[1], alias="tip")
    comp.add_constraint("sag", upper=1)
    comp.add_constraint("volume", equals=3)
    comp.add_constraint("t", lower=0.1)
    return comp


@pytest.mark.parametrize("keeps_all", [False, True])
def test_the_models_own_constraints_that_are_not_kept_are_named(keeps_all):
    prob = sampled(rod, LOADS, nominal=["sag"], nominal_constraints=["volume"])
    risk = cr.SuperquantileComp(alpha=0.5, limit=9.0)
    prob.model.mc.add_risk("risk", risk, of="stress", indices=None if keeps_all else [0])
    prob.model.add_constraint("sag", upper=1, indices=None if keeps_all else [0])
    if keeps_all:
        prob.model.add_constraint("volume", equals=3)
        prob.model.add_constraint("t", lower=0.1)
    started(prob).run_model()
    texts = [caution.text for caution in prob.model.mc.sampled_model.cautions([])]
    assert len(texts) == (not keeps_all)
    assert keeps_all or "them: 'tip', 'sag', 'volume', 't'." in texts[0]


def test_a_fixed_volume_bars_nothing_once_it_is_nominal():
    def beam():
        comp = om.ExecComp(["volume = b * h", "stress = 1 / (b * h**2)"])
        comp.add_constraint("volume", equals=1.0)
        return comp

    def cautions(**options):
        samples = cr.Uncertainty({"h": cr.normal(1, 0.02)}).sample(16)
        options |= {"perturb": {"h": "multiply"}, "nominal": ["volume"], "outputs": ["stress"]}
        prob = sampled(beam, samples, **options)
        prob.model.add_design_var("b")
        prob.model.add_constraint("volume", equals=1.0)
        started(prob).final_setup()
        prob.model.mc.sampled_model.evaluator.cautions.has_warned = True
        prob.run_model()
        return prob.model.mc.sampled_model.cautions(["stress"])

    (barred,) = cautions()
    assert barred.bars and "trim={'b': 'volume'}" in barred.text
    assert "nominal_constraints=['volume']" in barred.text
    assert cautions(nominal_constraints=["volume"]) == []
