"""A status says what happened, whatever the driver has reported."""

import numpy as np
import openmdao.api as om
import pytest
from problems import column, column_samples, cvxpy_area, limit_state, started

import openmdao_cribdo as cr
from openmdao_cribdo.models import ShortColumnComp


def superquantile_limit():
    return cr.SuperquantileComp(alpha=0.95, limit=1)


@pytest.fixture(scope="module")
def best_area():
    return cvxpy_area(column_samples(256), 0.95)


def least_bpof(area, **start):
    prob = column(cr.BPoFComp(threshold=1), 8192, objective="risk.bpof")
    prob.model.add_constraint("area", upper=area, ref=area)
    return started(prob, **start)


@pytest.mark.filterwarnings("ignore:.*rests on only")
@pytest.mark.parametrize("start", [{"w": 10, "h": 20}, {"w": 5, "h": 15}])
def test_a_flat_objective_is_not_converged(start):
    with pytest.warns(cr.RiskWarning, match="objective is flat.* is 0 .*importance_sampling"):
        found = cr.optimize(least_bpof(290, **start), num_samples=1000)
    assert found.status == "not converged"
    assert cr.bpof(limit_state(column_samples(8192), *found.design.values()), 1) == 0


def test_a_bpof_objective_leaves_a_start_where_it_is_one():
    found = cr.optimize(least_bpof(220, w=5, h=15), num_samples=1000)
    assert found.status == "converged"
    assert list(found.design.values()) == pytest.approx([8.8, 25], rel=1e-3)


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
def test_a_constant_objective_is_not_converged(optimizer):
    prob = column(superquantile_limit(), 256, optimizer, objective="cost")
    prob.model.add_subsystem("f", om.ExecComp("cost = 1 + 0 * area"), promotes=["*"])
    with pytest.warns(cr.RiskWarning, match="objective (is flat|was the same)"):
        assert cr.optimize(started(prob), num_samples=100).status == "not converged"


def test_a_driver_that_stops_early_is_sent_on(best_area):
    prob = column(superquantile_limit(), 256)
    prob.driver.options["tol"] = 1e-3
    found = cr.optimize(started(prob), num_samples=100)
    assert (found.status, found.objective) == ("converged", pytest.approx(best_area, rel=1e-3))
    assert prob.driver.get_objective_values()["area"] == pytest.approx(found.objective / 200)


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
def test_a_driver_that_runs_out_of_iterations_warns_and_keeps_its_best(optimizer):
    prob = column(superquantile_limit(), 256, optimizer)
    prob.driver.options["maxiter"] = 1 if optimizer == "SLSQP" else 5
    with pytest.warns(cr.RiskWarning, match="stalled|did not report"):
        found = cr.optimize(started(prob, w=14, h=24), num_samples=100)
    assert (found.status, found.feasible) == ("not converged", True)
    assert found.objective < 14 * 24


class Wandering(om.ScipyOptimizeDriver):
    """Passes through the optimum, and then reports success somewhere else."""

    def __init__(self, end):
        super().__init__(disp=False)
        self.end = end

    def run(self):
        super().run()
        self._scipy_optimize_result.x = np.array(self.end, dtype=float)
        return False


@pytest.mark.parametrize("end", [(5, 15), (15, 25)])
def test_the_best_feasible_design_seen_is_kept(end, best_area):
    prob = column(superquantile_limit(), 256)
    prob.driver = Wandering(end)
    found = cr.optimize(started(prob), num_samples=100)
    assert (found.status, found.objective) == ("converged", pytest.approx(best_area, rel=1e-4))


@pytest.mark.parametrize("optimizer", ["trust-constr", "shgo", "Nelder-Mead", "L-BFGS-B"])
def test_a_driver_that_cannot_honour_a_limit_is_refused_by_name(optimizer):
    prob = started(column(superquantile_limit(), 256, optimizer))
    with pytest.raises(ValueError, match=f"{optimizer} cannot honour.*SLSQP"):
        cr.optimize(prob)
    assert prob.model.mc.model_runs == 0
    with pytest.raises(ValueError, match=f"{optimizer} cannot honour"):
        prob.run_driver()


@pytest.mark.parametrize("kind", [om.SimpleGADriver, om.DifferentialEvolutionDriver])
def test_genetic_drivers_honour_a_limit(kind, best_area):
    pytest.importorskip("pydoe", reason="the pyDOE that suits the oldest SciPy has another name")
    prob = column(superquantile_limit(), 256)
    bits = {"bits": {"w": 10, "h": 6}} if kind is om.SimpleGADriver else {}
    prob.driver = kind(max_gen=15, pop_size=16, **bits)
    prob.driver._randomstate = 0  # noqa: SLF001  (its only seed)
    started(prob).run_driver()
    assert prob.get_val("risk.superquantile")[0] <= 1 + 1e-4
    assert prob.get_val("area")[0] < 1.15 * best_area


def test_ctrl_c_leaves_the_best_design():
    seen = []

    class Interrupted(ShortColumnComp):
        def compute(self, inputs, outputs):
            if len(inputs["F"]) > 100:
                seen.append(inputs["w"].flat[0] * inputs["h"].flat[0])
                if len(seen) == 3:
                    raise KeyboardInterrupt
            super().compute(inputs, outputs)

    prob = started(column(superquantile_limit(), 256, model=Interrupted), w=14, h=24)
    with pytest.raises(KeyboardInterrupt) as caught:
        cr.optimize(prob)
    found = caught.value.certificate
    assert (found.status, found.verdict, found.feasible) == ("interrupted", "inconclusive", True)
    assert found.objective == prob.get_val("w") * prob.get_val("h") == seen[1] < seen[0]


def three_limits(count, smoothing=None):
    """Ten sizes, of which each of three load paths has its own mix."""
    shares = np.random.default_rng(0).random((3, 10)) ** 2
    shares /= shares.sum(axis=1, keepdims=True)

    class Paths(om.ExplicitComponent):
        def initialize(self):
            self.options.declare("n", 1)

        def setup(self):
            self.add_input("load", shape=(self.options["n"], 10))
            self.add_input("size", np.full(10, 3.0))
            self.add_output("g", shape=(self.options["n"], 3))
            self.declare_partials("g", "size")

        def compute(self, inputs, outputs):
            outputs["g"] = inputs["load"] @ (shares / inputs["size"]).T

        def compute_partials(self, inputs, partials):
            slopes = -inputs["load"][:, None, :] * shares / inputs["size"] ** 2
            partials["g", "size"] = slopes.reshape(-1, 10)

    loads = cr.Uncertainty({"load": cr.lognormal(1, np.linspace(0.1, 0.3, 10))})
    mc = cr.SamplingGroup(model=Paths, vec_size_option="n", samples=loads.sample(count))
    mc.add_risk("risk", cr.PoFComp(threshold=1, limit=0.02, smoothing=smoothing), of="g")
    prob = om.Problem(driver=om.ScipyOptimizeDriver(disp=False))
    prob.model.add_subsystem("mc", mc, promotes=["*"])
    cost = om.ExecComp("cost = sum(size) / 10", size=np.full(10, 3.0))
    prob.model.add_subsystem("f", cost, promotes=["*"])
    prob.model.add_design_var("size", lower=0.2, upper=9)
    prob.model.add_objective("cost")
    return prob.setup()


def test_a_pof_limit_is_smoothed_for_the_driver_alone():
    prob = three_limits(4096)
    found, asked = (cr.optimize(p, num_samples=100) for p in (prob, three_limits(4096, "auto")))
    assert found.status == "converged" and found.model_runs < 2 * asked.model_runs
    assert found.objective == pytest.approx(asked.objective, rel=2e-3)
    g = prob.get_val("g_samples")
    np.testing.assert_array_equal(prob.get_val("risk.pof"), cr.pof(g, 1))
    np.testing.assert_array_equal(prob.get_val("risk.quantile"), cr.quantile(g, 0.98))
    assert 0.019 < cr.pof(g, 1).max() <= 0.02


@pytest.mark.slow
def test_a_smoothed_limit_stays_exact_when_it_is_tightened():
    for seed in range(3):
        found = cr.optimize(three_limits(4096), 0.95, num_samples=20_000, seed=seed)
        assert (found.status, found.verdict) == ("converged", "holds")
