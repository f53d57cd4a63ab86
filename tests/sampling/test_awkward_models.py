"""Models that spoil their own copies, stall at round-off, or leave out partials."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from user_models import sampled

import openmdao_cribdo as cr

either_path = pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
A = np.linspace(2.0, 9.0, 40)


class Wearing(om.ExplicitComponent):
    """y = x^3 - a. One of its partials grows at each call, or it tires of computing."""

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("lasts", np.inf)

    def setup(self):
        for name in ("x", "a"):
            self.add_input(name, shape=self.options["n"])
        for name in ("y", "moment"):
            self.add_output(name, shape=self.options["n"])
        self.declare_partials("*", "*", diagonal=True)
        self.calls = 0

    def compute(self, inputs, outputs):
        self.calls += 1
        if self.calls > self.options["lasts"]:
            raise RuntimeError("out of handles")
        outputs["y"], outputs["moment"] = inputs["x"] ** 3 - inputs["a"], inputs["x"]

    def compute_partials(self, inputs, partials):
        partials["y", "x"], partials["y", "a"] = 3 * inputs["x"] ** 2, -1.0
        with np.errstate(over="ignore"):
            partials["moment", "x"] = (partials["moment", "x"] + 1) * 100


def cube_root(n=1):
    group = om.Group()
    group.add_subsystem("cube", Wearing(n=n), promotes=["*"])
    group.linear_solver = om.DirectSolver()
    balance = om.BalanceComp("x", lhs_name="y", val=np.full(n, 1.7))
    group.add_subsystem("balance", balance, promotes=["*"])
    group.nonlinear_solver = om.NewtonSolver(solve_subsystems=True, atol=1e-13, rtol=1e-13)
    return group


@either_path
@pytest.mark.parametrize("on_failure", ["raise", "fail"])
@pytest.mark.parametrize("model", [cube_root, partial(Wearing, lasts=3)], ids=["partials", "calls"])
def test_a_copy_that_earlier_runs_have_spoiled_fails_no_sample(model, on_failure, way):
    name, right = ("x", np.cbrt) if model is cube_root else ("y", lambda a: 1 - a)
    prob = sampled(model, {"a": A}, outputs=[name], on_failure=on_failure, inputs=[], **way)
    started(prob).final_setup()
    for shift in range(6):
        prob.model.mc.use_samples(cr.SampleSet({"a": A + shift}))
        if isinstance(prob.model.mc.mc_sampled, om.Group) and name == "y" and shift >= 3:
            with pytest.raises(RuntimeError, match="earlier runs have spoiled"):
                prob.run_model()  # A subsystem cannot be replaced.
            continue
        prob.run_model()
        np.testing.assert_allclose(prob.get_val(f"{name}_samples"), right(A + shift))


def test_nor_does_it_spoil_a_gradient():
    prob = started(sampled(Wearing, {"a": np.tile(A, 5)}, outputs=["y", "moment"]), x=2.0)
    prob.run_model()
    np.testing.assert_allclose(prob.compute_totals("y_samples", "x", return_format="array"), 12)
    _, slopes, _ = prob.model.mc.sampled_model.linearise(cr.SampleSet({"a": np.tile(A, 5)}))
    np.testing.assert_allclose(slopes["y"]["a"], -1)


def flight(solver, n=1, maxiter=60):
    """The time to fly 900 km, to a tolerance in metres that doubles cannot reach."""
    group, ones = om.Group(), np.ones(n)
    loop = group.add_subsystem("loop", om.Group(), promotes=["*"])
    add, exec_comp = (
        partial(loop.add_subsystem, promotes=["*"]),
        partial(om.ExecComp, has_diag_partials=True),
    )
    add("fly", exec_comp("way = speed * time**1.1", shape=n))
    if solver is om.NonlinearBlockGS:
        add("correct", exec_comp("time = (9e5 / way * (way / speed))**(1 / 1.1)", shape=n))
        loop.nonlinear_solver = solver(use_apply_nonlinear=True)
    else:
        more = {"lhs_name": "way", "rhs_val": 9e5 * ones, "normalize": False}
        add("balance", om.BalanceComp("time", val=3e3 * ones, **more))
        loop.nonlinear_solver = solver(
            **{"solve_subsystems": True} if solver is om.NewtonSolver else {}
        )
    loop.nonlinear_solver.options.set(atol=1e-16, rtol=1e-30, maxiter=maxiter, iprint=-1)
    loop.linear_solver = om.DirectSolver()
    group.add_subsystem("after", exec_comp("fuel = 2 * time", shape=n), promotes=["*"])
    return group


@either_path
@pytest.mark.parametrize("solver", [om.NewtonSolver, om.BroydenSolver, om.NonlinearBlockGS])
def test_round_off_is_convergence(solver, way):
    speeds = np.linspace(90.3, 109.3, 8)
    prob = started(sampled(partial(flight, solver), {"speed": speeds}, outputs=["fuel"], **way))
    prob.run_model()
    np.testing.assert_allclose(prob.get_val("fuel_samples"), 2 * (9e5 / speeds) ** (1 / 1.1), 1e-12)


def runaway():
    """Newton's steps for 2 + sin(x) are so long that its last digits change the residual."""
    group = om.Group()
    group.add_subsystem("f", om.ExecComp("fuel = 2 + sin(x) + 0 * speed"), promotes=["*"])
    group.add_subsystem("b", om.BalanceComp("x", lhs_name="fuel", val=np.pi / 2), promotes=["*"])
    group.nonlinear_solver = om.NewtonSolver(solve_subsystems=True, iprint=-1)
    return group


@pytest.mark.parametrize("model", [partial(flight, om.NewtonSolver, maxiter=2), runaway])
def test_a_true_failure_shows_its_residual_and_tolerance(model):
    prob = started(sampled(model, {"speed": [95.0, 105.0]}, outputs=["fuel"]))
    with pytest.raises(om.AnalysisError, match=r"residual is \S+, and its tolerance \S*e-1"):
        prob.run_model()


def test_a_subsystems_partials_follow_its_samples():
    def model(n):
        return om.ExecComp("y = sum(1 / x, axis=1)", x=np.ones((n, 2)), y=np.ones(n))

    factors, x = np.array([[0.5, 2.0], [1.0, 4.0], [3.0, 0.2]]), np.array([2.0, 3.0])
    options = {"vec_size_option": "n", "perturb": {"x": "multiply"}}
    for columns in (factors, factors[:, 0]):
        prob = started(sampled(model, {"x": columns}, outputs=["y"], **options), x=x)
        for scatter in (columns, 2 * columns[::-1]):
            prob.final_setup()
            prob.model.mc.use_samples(cr.SampleSet({"x": scatter}))
            prob.run_model()
            found = prob.compute_totals("y_samples", "x", return_format="array")
            np.testing.assert_allclose(found, -1 / (scatter.reshape(3, -1) * x**2))
        assert isinstance(prob.model.mc.mc_sampled, om.Group)


class Priced(om.ExplicitComponent):
    """Declares no partial of the stress by the price. With a ``leak``, it should have."""

    def initialize(self):
        for name in ("leak", "slip", "noise"):
            self.options.declare(name, 0.0)

    def setup(self):
        self.add_input("loads", np.ones(30))
        self.add_input("price")
        self.add_output("stress")
        self.add_output("weight")
        self.declare_partials("stress", "loads")
        self.declare_partials("weight", "loads", val=0.0)

    def compute(self, inputs, outputs):
        mean = inputs["loads"].mean()
        noise = self.options["noise"] * np.sin(1e9 * mean)
        outputs["stress"] = mean**2 + self.options["leak"] * inputs["price"] + noise

    def compute_partials(self, inputs, partials):
        partials["stress", "loads"] = (1 + self.options["slip"]) * inputs["loads"].mean() / 15


@pytest.mark.parametrize(
    ("flaw", "why"),
    [
        ({}, None),
        ({"noise": 0.05}, None),
        ({"leak": 30.0}, "'stress' changes with 'price'"),
        ({"leak": 1e3}, "'stress' disagree with a finite difference"),
        ({"slip": 1.0}, "'stress' disagree with a finite difference"),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(5))
def test_derivatives_are_used_unless_they_are_shown_wrong(flaw, why, seed):
    inputs = {"loads": cr.normal(np.full(30, 50.0), 5), "price": cr.normal(1, 0.1)}
    samples = cr.Uncertainty(inputs).sample(16, seed=seed)
    prob = started(sampled(partial(Priced, **flaw), samples, outputs=["stress", "weight"]))
    prob.run_model()
    model = prob.model.mc.sampled_model
    assert model.has_gradients(model.outputs) == (why is None) and model.has_gradients(["weight"])
    assert model.why_no_gradients() is None if why is None else why in model.why_no_gradients()
    assert model.runs <= 16 + 10
