"""pyOptSparseDriver swallows errors and takes over Ctrl-C. Under ``optimize`` it stops."""

import signal

import numpy as np
import openmdao.api as om
import pytest
from problems import column, column_samples, cvxpy_area, limit_state, started

import openmdao_cribdo as cr
from openmdao_cribdo import _openmdao
from openmdao_cribdo.models import ShortColumnComp

pyoptsparse = pytest.importorskip("pyoptsparse", reason="see environment.yml for pyOptSparse")
both = pytest.mark.parametrize("optimizer", ["SLSQP", "IPOPT"])


def posed(optimizer, before=None, limit=0.1, driver=None, **options):
    """The column, run a sample at a time. ``before`` is called ahead of each run and gradient."""

    class Watched(ShortColumnComp):
        def compute(self, inputs, outputs):
            if before:
                before("run", inputs)
            super().compute(inputs, outputs)

        def compute_partials(self, inputs, partials):
            if before:
                before("gradient", inputs)
            super().compute_partials(inputs, partials)

    risk = cr.BPoFComp(threshold=1, limit=limit)
    prob = column(risk, 128, model=Watched, vec_size_option=None, **options)
    prob.driver = om.pyOptSparseDriver(optimizer=optimizer, print_results=False, **driver or {})
    return started(prob, w=13, h=23)


@pytest.fixture(autouse=True)
def ctrl_c_still_works():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def by_signal():
    signal.raise_signal(signal.SIGINT)


def by_raising():
    raise KeyboardInterrupt


@pytest.mark.parametrize("optimizer", ["SLSQP", "IPOPT", "PSQP"])
@pytest.mark.parametrize(
    ("during", "press", "options"),
    [
        ("run", by_signal, {}),
        ("run", by_signal, {"surrogate": True}),
        ("gradient", by_signal, {}),
        ("run", by_raising, {}),
        ("gradient", by_raising, {}),
    ],
)
def test_ctrl_c_leaves_a_certificate(optimizer, during, press, options):
    calls = []

    def before(kind, inputs):
        if calls:
            calls.append(str(inputs["w"]))
        elif kind == during and prob.driver.iter_count >= 2 and _openmdao.is_evaluating(prob.model):
            calls.append("pressed")
            press()

    failures = {"on_failure": "fail", "failure_value": 9.0}
    prob = posed(optimizer, before, 1e-4 if options else 0.1, **failures)
    with pytest.raises(KeyboardInterrupt) as caught:
        cr.optimize(prob, num_samples=100, seed=1, **options)
    found = caught.value.certificate
    # With no signal, nothing tells of an interrupted gradient before the driver's closing pass.
    is_late = (during, press) == ("gradient", by_raising)
    assert found.status == "interrupted" and len(set(calls) if is_late else calls) <= 3
    assert found.objective == pytest.approx(prob.get_val("w") * prob.get_val("h"))
    if not options:
        assert cr.bpof(limit_state(column_samples(128), *found.design.values()), 1) <= 0.1001
    assert cr.optimize(prob, num_samples=100, seed=1, **options).status == "converged"


@both
def test_ctrl_c_between_evaluations(optimizer):
    class Pressing(om.pyOptSparseDriver):
        def get_constraint_values(self, *args, **kwargs):
            if self.iter_count == 2 and not _openmdao.is_evaluating(prob.model) and not pressed:
                pressed.append(prob.model.mc.model_runs)
                by_signal()
            return super().get_constraint_values(*args, **kwargs)

    prob, pressed = posed(optimizer), []
    prob.driver = Pressing(optimizer=optimizer, print_results=False)
    with pytest.raises(KeyboardInterrupt) as caught:
        cr.optimize(prob)
    assert caught.value.certificate.model_runs <= pressed[0] + 1


@both
def test_the_budget_stops_it(optimizer, capsys):
    prob = posed(optimizer)
    with pytest.warns(cr.RiskWarning, match="budget"):
        found = cr.optimize(prob, max_model_runs=600, num_samples=100)
    assert found.status == "out of budget" and found.model_runs <= 600
    assert prob.driver.iter_count < 10 and "gradient," not in "".join(capsys.readouterr())


@both
def test_a_failed_sample_is_named_at_once_and_ends_it_soon(optimizer):
    worst = column_samples(128)["M"].argmax()

    def before(kind, inputs):
        if inputs["M"][0] == column_samples(128)["M"][worst] and inputs["w"][0] < 11:
            raise RuntimeError("no mesh")

    prob = posed(optimizer, before)
    with (
        pytest.warns(cr.RiskWarning, match=f"step back.*sample {worst} "),
        pytest.raises(om.AnalysisError, match=f"(?s)sample {worst} .*no mesh"),
    ):
        cr.optimize(prob, num_samples=100)
    assert prob.model.mc.model_runs < 25 * 128


def test_ipopt_still_steps_back_from_a_failure():
    failed = []

    def before(kind, inputs):
        if kind == "run" and prob.driver.iter_count == 2 and len(failed) < 1:
            failed.append(inputs["w"][0])
        if inputs["w"][0] in failed:
            raise RuntimeError("no mesh")

    prob = posed("IPOPT", before)
    with pytest.warns(cr.RiskWarning, match="step back"):
        found = cr.optimize(prob, num_samples=100)
    assert found.objective == pytest.approx(cvxpy_area(column_samples(128), 0.9), rel=1e-4)


def test_ipopt_starts_and_ends_within_the_bounds():
    prob = posed("IPOPT", driver={"invalid_desvar_behavior": "raise"})
    found = cr.optimize(prob, 0.95, num_samples=500, seed=1)
    assert found.status == "converged" and found.design["h"] <= 25


@both
def test_the_history_has_every_run_and_serves_a_hot_start(optimizer):
    prob = posed(optimizer, driver={"hist_file": "./all.hst"})
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    found = cr.optimize(prob, 0.95, num_samples=500, seed=1)
    prob.cleanup()
    cases = [c for c in om.CaseReader("cases.sql").get_cases() if not c.name.startswith("result")]
    kept = pyoptsparse.History("all.hst").getValues("w", major=False)["w"].ravel()
    assert any(case.name.startswith("run") for case in cases)
    assert all(np.isclose(kept, case["w"], rtol=1e-7).any() for case in cases)

    again = posed(optimizer, driver={"hist_file": "./new.hst", "hotstart_file": "./all.hst"})
    second = cr.optimize(again, 0.95, num_samples=500, seed=1)
    assert second.status == "converged"
    assert second.objective == pytest.approx(found.objective, rel=1e-4)


def test_halt_and_first_on_ctrl_c():
    driver, heard = posed("SLSQP").driver, []
    with _openmdao.first_on_ctrl_c(driver, lambda *_: heard.append(1)):
        assert _openmdao.halted_by(driver) is None
        _openmdao.halt(driver, error := ValueError())
        assert _openmdao.halted_by(driver) is error
    assert _openmdao.halted_by(driver) is None
