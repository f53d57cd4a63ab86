"""A remembered run gives what a new one would, and costs nothing."""

import numpy as np
import pytest
from few_runs_cases import counted_problem

import openmdao_cribdo as cr


@pytest.mark.parametrize("perturb", ["add", "multiply"])
def test_values_and_both_kinds_of_gradient_come_from_one_run(perturb):
    inputs = cr.Uncertainty({"x": cr.normal(np.ones(2), 0.1), "z": cr.normal(1, 0.1)})
    prob, log = counted_problem(
        lambda x, z: z[0] * x[0] ** 2 / x[1],
        inputs,
        cr.MeanComp(),
        [2, 3],
        ([1, 1], [9, 9]),
        perturb={"x": perturb},
    )
    prob.setup().run_model()
    model, samples = prob.model.mc.sampled_model, inputs.sample(4, seed=1)
    columns = model.evaluator.roles.columns(samples, samples.units)

    def everything():
        values, slopes, _ = model.linearise(samples)
        by_design = model.evaluator.evaluate(model.design(), columns, model.outputs, ("x",))
        found = [values["g"], *slopes["g"].values(), by_design.derivatives["g", "x"]]
        return np.concatenate([np.ravel(each) for each in [*found, model.run(samples)["g"]]])

    plain = everything()
    log.clear()
    with model.remembering():
        assert everything() == pytest.approx(plain, rel=1e-14)
        assert log.total() == 8  # A run and a gradient for each sample.
        before = model.run(samples)["g"]
        prob.set_val("x", [2.5, 3])
        prob.run_model()
        assert np.all(model.run(samples)["g"] > before)
