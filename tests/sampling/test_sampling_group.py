"""Options and wiring, on each of the ways in which a model can be run."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import assert_totals, column, column_samples, limit_state, started
from user_models import Beam, sampled, sellar

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp

WAYS = {
    "one by one": {},
    "subsystem": {"vec_size_option": "n"},
    "batches": {"vec_size_option": "n", "on_failure": "fail", "failure_value": 1e12},
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
LOADS = cr.Uncertainty(
    {"load": cr.gumbel(1, 0.2), "size": cr.normal([1, 1], [0.02, 0.05])}, units={"load": "kN"}
).sample(64)


def beam(way, samples=LOADS, **options):
    risks = {"risk": (cr.SuperquantileComp(alpha=0.8, units="MPa"), "stress")}
    defaults = {"outputs": ["moment"], "nominal": ["volume"], "perturb": {"size": "multiply"}}
    return sampled(Beam, samples, risks, **(way | defaults | options))


def beam_stress(size, length):
    return 1000 * LOADS["load"][:, None] * length / (size * LOADS["size"]) ** 3


@each_way
@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_values_shapes_units_and_totals(way, mode):
    prob = started(beam(way), size=[0.11, 0.13], mode=mode, complex=True)
    prob.set_val("length", 300, units="cm")
    prob.run_model()
    stress = beam_stress(np.array([0.11, 0.13]), 3)
    np.testing.assert_allclose(prob.get_val("stress_samples", "MPa").squeeze(), stress / 1e6)
    np.testing.assert_allclose(prob.get_val("moment_samples"), 3000 * LOADS["load"])
    np.testing.assert_allclose(prob.get_val("volume"), 3 * 0.11 * 0.13)
    np.testing.assert_allclose(
        prob.get_val("risk.superquantile").ravel(), cr.superquantile(stress, 0.8) / 1e6
    )
    assert prob.model.mc.model_runs == 64 + 1
    of, wrt = ["risk.superquantile", "volume", "moment_samples"], ["size", "length"]
    assert_totals(prob, of, wrt, rtol=1e-5)
    stepped = prob.check_totals(of, wrt, method="cs", out_stream=None)
    for entry in stepped.values():
        np.testing.assert_allclose(entry["J_fd"], entry.get(f"J_{mode}", 0), rtol=1e-9)


def test_a_vectorised_model_is_a_real_subsystem():
    prob = started(column(cr.MeanComp(), 4096))
    prob.final_setup()
    (model,) = prob.model.system_iter(typ=ShortColumnComp)
    assert model.options["vec_size"] == 4096


def test_dense_partials_never_grow_with_the_square_of_the_samples():
    samples = cr.Uncertainty({"load": cr.normal(1000, 100)}).sample(100_000)
    prob = started(sampled(Beam, samples, outputs=["moment"], vec_size_option="n"))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("moment_samples"), 2 * samples["load"])


@each_way
def test_nominal_point(way):
    at = {"nominal": ["stress"], "nominal_at": {"load": 2.5}}
    prob = started(beam(way, **at))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("stress").ravel(), [5e6, 5e6])


def test_the_nominal_point_of_weighted_data_is_its_weighted_mean():
    data = cr.SampleSet({"load": [1.0, 5.0]}, weights=[3, 1])
    prob = started(sampled(Beam, data, outputs=["stress"], nominal=["moment"]))
    prob.run_model()
    assert prob.get_val("moment").item() == pytest.approx(4)


@each_way
def test_inputs_limits_what_is_exposed(way):
    prob = started(beam(way, inputs=[]))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("stress_samples").squeeze(), beam_stress(0.1, 2))
    with pytest.raises(KeyError):
        prob.get_val("length")


def test_added_scatter_is_converted_as_a_difference():
    def model():
        return om.ExecComp("y = T", units="degF")

    noise = cr.SampleSet({"T": [-1.0, 10.0]}, units={"T": "degC"})
    prob = started(sampled(model, noise, outputs=["y"], perturb={"T": "add"}), T=100.0)
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("y_samples"), [98.2, 118])


def weighted_column():
    base = column_samples(256)
    return cr.SampleSet({name: base[name] for name in base}, np.linspace(0, 1, 256))


def test_weights_reach_a_risk_however_it_is_connected():
    samples = weighted_column()
    prob = column(cr.SuperquantileComp(alpha=0.8), samples)
    prob.model.add_subsystem("outside", cr.SuperquantileComp(alpha=0.8))
    prob.model.connect("g_samples", "outside.samples")
    started(prob).run_model()
    right = cr.superquantile(limit_state(samples, 10, 20), 0.8, samples.weights)
    for name in ("risk", "outside"):
        assert prob.get_val(f"{name}.superquantile")[0] == pytest.approx(right)


def test_weighted_samples_never_reach_an_unweighted_estimator_silently():
    def through_own_component(risk):
        prob = column(cr.MeanComp(), weighted_column())
        prob.model.add_subsystem("own", om.ExecComp("y = 2 * g", shape=256, has_diag_partials=True))
        prob.model.connect("g_samples", "own.g")
        if risk:
            prob.model.add_subsystem("outside", risk)
            prob.model.connect("own.y", "outside.samples")
        started(prob).run_model()
        return prob

    with pytest.warns(cr.RiskWarning, match="'own.g' takes them without their weights"):
        through_own_component(None)
    with pytest.raises(ValueError, match="computed from weighted samples"):
        through_own_component(cr.MeanComp())
    prob = through_own_component(cr.MeanComp(weights=weighted_column().weights))
    assert prob.get_val("outside.mean") == pytest.approx(2 * prob.get_val("risk.mean"))


@each_way
def test_two_groups_nested_under_an_upstream_component_and_set_up_twice(way):
    class Site(om.Group):
        def setup(self):
            for name, output in (("bend", "moment"), ("crush", "stress")):
                mc = cr.SamplingGroup(
                    model=Beam, samples=LOADS, perturb={"size": "multiply"}, **way
                )
                mc.add_risk(f"{name}_mean", cr.MeanComp(system="series"), of=output)
                mc.add_risk(f"{name}_tail", cr.QuantileComp(alpha=0.8, system="series"), of=output)
                self.add_subsystem(name, mc, promotes_inputs=["*"])

    prob = om.Problem()
    prob.model.add_subsystem(
        "up", om.ExecComp("length = u**2", length={"units": "cm"}), promotes=["*"]
    )
    outer = prob.model.add_subsystem("outer", om.Group(), promotes=["*"])
    outer.add_subsystem("site", Site(), promotes=["*"])
    for u in (10.0, 20.0):
        started(prob, u=u).run_model()
        right = cr.quantile(beam_stress(0.1, u**2 / 100).max(axis=1), 0.8)
        assert prob.get_val("crush.crush_tail.quantile")[0] == pytest.approx(right)
    assert_totals(prob, ["bend.bend_mean.mean", "crush.crush_tail.quantile"], ["u", "size"], 1e-5)


def test_two_groups_can_both_promote_everything():
    prob = beam({})
    other = cr.SamplingGroup(model=sellar, samples=cr.SampleSet({"x": [1.0, 2.0]}), outputs=["y1"])
    prob.model.add_subsystem("other", other, promotes=["*"])
    started(prob).run_model()
    assert prob.get_val("y1_samples")[0] == pytest.approx(25.58830237)


def test_a_group_may_be_the_whole_model_and_take_new_samples():
    prob = om.Problem(cr.SamplingGroup(model=Beam, samples=cr.SampleSet({"load": [1.0]})))
    prob.model.add_risk("risk", cr.MeanComp(), of="moment")
    started(prob).run_model()
    prob.model.options["samples"] = cr.SampleSet({"load": [2.0, 4.0]})
    started(prob).run_model()
    assert prob.get_val("risk.mean")[0] == 6


def test_the_models_n2_and_no_other_files():
    prob = started(sampled(sellar, {"x": [1.0, 2.0]}, outputs=["y1"]))
    prob.run_model()
    prob.model.mc.model_n2("inner.html")
    assert [path.name for path in Path().iterdir()] == ["inner.html"]
    assert Path("inner.html").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["momnet"]}, "'momnet'.*Did you mean 'moment'"),
        ({"nominal": ["volum"]}, "Did you mean 'volume'"),
        ({"inputs": ["lenght"]}, "Did you mean 'length'"),
        ({"inputs": ["load"]}, "both sampled and in inputs"),
        ({"nominal_at": {"lod": 1}}, "Did you mean 'load'"),
        ({"perturb": {"size": "times"}}, "'add', 'multiply'"),
        ({"perturb": {"load": "multiply"}}, "cannot have the units 'kN'"),
        ({"perturb": {"length": "add"}}, "'length', which has no samples"),
        ({"vec_size_option": "vec_size"}, "takes no such keyword"),
        ({"vec_size_option": "n", "outputs": ["volume"]}, "no first axis"),
        ({"failure_value": 1.0}, "needs on_failure='fail'"),
        ({"workers": 0}, "at least 1"),
        ({"perturb": {}, "samples": cr.SampleSet({"laod": [1.0]})}, "Did you mean 'load'"),
        ({"perturb": {}, "samples": cr.SampleSet({"stress": [1.0]})}, "the model computes"),
        ({"perturb": {}, "samples": cr.SampleSet({"size": [1.0]})}, r"has shape \(1, 2\)"),
        (
            {"perturb": {}, "samples": cr.SampleSet({"load": [1]}, units={"load": "kg"})},
            "'kg'.*'N'",
        ),
        (
            {"perturb": {}, "samples": cr.SampleSet({"load": [1]}, units={"load": "°C"})},
            "'°C'.*'N'",
        ),
    ],
)
def test_bad_options_fail_at_setup(options, message):
    with pytest.raises(ValueError, match=message):
        started(beam({}, **options))


def test_an_instance_is_no_model():
    with pytest.raises(TypeError, match="model=Beam or a lambda"):
        cr.SamplingGroup(model=Beam())
    shared = Beam()
    started(sampled(lambda: shared, {"load": [1.0]}, outputs=["moment"]))
    with pytest.raises(ValueError, match="new system each time"):
        started(sampled(lambda: shared, {"load": [1.0]}, outputs=["moment"]))


@pytest.mark.parametrize("option", [{"store": "runs.db"}, {"workers": 2}, {"inputs": []}])
def test_an_option_that_is_set_after_setup_is_not_ignored(option):
    prob = started(beam({}))
    prob.model.mc.options.update(option)
    with pytest.raises(RuntimeError, match=r"Call setup\(\) again"):
        prob.run_model()


@pytest.mark.parametrize("shape", [(), (2,)])
def test_long_arrays_reach_their_risk_whole_and_only_the_tail_is_linearised(shape):
    def model(n):
        return om.ExecComp("g = x * d", shape=(n, *shape), has_diag_partials=True)

    samples = cr.Uncertainty({"x": cr.normal(np.ones(shape), 1)}).sample(70_000)
    risks = {"risk": (cr.SuperquantileComp(alpha=0.99), "g")}
    prob = started(sampled(model, samples, risks, vec_size_option="n"))
    prob.run_model()
    slopes = prob.compute_totals("risk.superquantile", "d", return_format="array")
    np.testing.assert_allclose(np.diag(slopes), cr.superquantile(samples["x"], 0.99))
    assert prob.model.mc.linearizations <= 1400 * 9 / 8  # A batch has spare rows.
