"""A cheaper model beside the real one, and a problem that runs with its samples paused."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problem_models import Usage
from problems import started
from user_models import sampled

import openmdao_cribdo as cr

SAMPLES = cr.SampleSet({"load": [1.0, 2.0, 3.0]})
either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])


@either_path
@pytest.mark.parametrize(
    "coarse", [partial(Usage, factor=2.0), lambda: om.ExecComp("usage = 2 * load / area")]
)
def test_it_runs_at_the_same_design_and_counts_its_own_runs(coarse, way):
    prob = started(sampled(Usage, SAMPLES, outputs=["usage"], low_fidelity=coarse, **way), area=4)
    prob.run_model()
    real = prob.model.mc.sampled_model
    np.testing.assert_allclose(real.coarse().run(SAMPLES)["usage"], SAMPLES["load"] / 2)
    assert real.coarse().runs == real.runs == prob.model.mc.model_runs == 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("usage = lod / area", {}, "no input 'load'.*Did you mean 'lod'"),
        ("usage = load", {}, "no input 'area'.*leave it out of inputs"),
        ("use = load / area", {}, "no output 'usage'"),
        ("usage = load / area", {"load": {"units": "N"}}, "'load' has .* units 'N' in low_fid"),
        ("usage = load / area", {"shape": 2}, r"shape \(2,\)"),
    ],
)
def test_other_variables_are_refused_at_setup(formula, options, message):
    coarse = partial(om.ExecComp, formula, **options)
    with pytest.raises(ValueError, match=message):
        started(sampled(Usage, SAMPLES, outputs=["usage"], low_fidelity=coarse))


@either_path
def test_a_paused_model_follows_the_design_with_no_run(way):
    prob = started(sampled(Usage, SAMPLES, outputs=["usage"], **way), area=4.0)
    model = prob.model.mc.sampled_model
    with model.paused():
        prob.run_model()
    assert model.runs == 0 and model.fixed_inputs() == {"area": (4.0, None)}
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("usage_samples"), SAMPLES["load"] / 4)
