"""The store of runs: a restart repeats nothing, and never gets another model's answers."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from long_run_models import ENVIRONMENT, Bar, bar_problem, outcome
from user_models import Beam, Fragile, Root, sampled

import openmdao_cribdo as cr
from openmdao_cribdo.execution.store import database

STORE = Path("runs.db")
CHECK = 6  # The most runs that opening the store of these studies repeats.
LOADS = {"load": np.linspace(0.5, 1.5, 50)}


class Killed(BaseException):
    pass


def study(store, stop_after=None, budget=None, ending=Killed):
    """Return the outcome, or None if it was killed, and the runs that were paid for."""
    paid = []
    os.environ["KILL"] = f"{stop_after} {ending.__name__}"  # From outside: it is the same model.

    def on_run(inputs):
        count, how = os.environ["KILL"].split()
        if str(len(paid)) == count:
            raise Killed if how == "Killed" else KeyboardInterrupt
        paid.append(None)

    prob = bar_problem(on_run, store=store)
    try:
        found = cr.optimize(prob, confidence=0.9, num_samples=300, max_model_runs=budget)
    except ending:
        return None, len(paid)
    finally:
        del os.environ["KILL"]
    return outcome(prob, found), len(paid)


def evaluated(model=Bar, samples=LOADS, outputs=("usage",), **options):
    prob = sampled(model, samples, outputs=list(outputs), store=STORE, **options).setup()
    try:
        prob.run_model()
    finally:
        prob.cleanup()
    return prob


def test_a_killed_study_makes_only_the_runs_that_were_left():
    unbroken, needed = study("unbroken.db")
    assert unbroken == study(None)[0]
    assert study(STORE, stop_after=needed // 3) == (None, needed // 3)
    assert study(STORE, stop_after=needed // 2, ending=KeyboardInterrupt)[0] is None
    restarted, paid = study(STORE)
    assert restarted == unbroken
    assert 0 < paid + needed // 3 + needed // 2 - needed <= 2 * CHECK
    again, paid = study(STORE)
    assert again == unbroken and paid <= CHECK
    assert [path.name for path in Path().glob("runs*")] == ["runs.db"]


@pytest.mark.filterwarnings("ignore::openmdao_cribdo.RiskWarning")
def test_a_budget_runs_out_at_the_same_point_after_a_restart():
    unbroken, needed = study("unbroken.db", budget=1200)
    assert "out of budget" in unbroken
    study(STORE, stop_after=needed // 2, budget=1200)
    assert study(STORE, budget=1200)[0] == unbroken


def test_runs_are_found_in_any_order_and_for_fewer_outputs():
    paid = []

    def model():
        return Bar(on_run=lambda inputs: paid.append(inputs["load"][0]))

    evaluated(model, {"load": [1.0, 2.0, 1.0, 3.0, 4.0, 5.0]}, ["usage", "mass"])
    assert paid == [1, 2, 3, 4, 5]
    loads = np.array([5.0, np.nextafter(2, 3), 3.0, 2.0, 5.0])
    prob = evaluated(model, {"load": loads})
    np.testing.assert_array_equal(prob.get_val("usage_samples"), loads / 2)
    assert paid[-1] == loads[1] and len(paid) <= 5 + 3 + 1
    assert prob.model.mc.model_runs == 5
    assert [path.name for path in Path().glob("runs*")] == ["runs.db"]


def test_a_vectorised_solver_restarts_bit_for_bit():
    batches = []

    class Loose(Root):
        def setup(self):
            super().setup()
            self.nonlinear_solver.options.set(atol=1e-3)

        def guess_nonlinear(self, inputs, outputs, residuals):
            batches.append(len(inputs["a"]))
            if batches == [1024, 1024]:
                raise Killed

    def run(store):
        samples = {"a": np.random.default_rng(0).lognormal(0, 1.5, 2500)}
        risks = {"risk": (cr.SuperquantileComp(alpha=0.9), "y")}
        prob = sampled(Loose, samples, risks, vec_size_option="n", store=store).setup()
        prob.run_model()
        totals = prob.compute_totals("risk.superquantile", "x", return_format="array")
        return [*prob.get_val("y_samples"), totals.item(), prob.model.mc.model_runs]

    with pytest.raises(Killed):
        run(STORE)
    assert run(STORE) == run("unbroken.db") == run(STORE)


def test_gradients_and_complex_steps_are_kept():
    def totals():
        paid = []
        prob = sampled(
            lambda: Bar(on_run=paid.append), LOADS, outputs=["usage"], store=STORE
        ).setup(force_alloc_complex=True)
        prob.run_model()
        found = prob.check_totals("usage_samples", "area", method="cs", out_stream=None)
        (pair,) = found.values()
        np.testing.assert_allclose(np.ravel(pair["J_fd"]), -LOADS["load"] / 4, rtol=1e-14)
        exact = prob.compute_totals("usage_samples", "area", return_format="array")
        np.testing.assert_allclose(exact.ravel(), -LOADS["load"] / 4, rtol=1e-14)
        return len(paid)

    assert totals() == 150 and totals() <= CHECK


def formula(text="usage = k * load / area", **variables):
    return lambda: om.ExecComp(text, **{"k": 1.0} | variables)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (formula("usage = 1.0000001 * k * load / area"), "'usage' is 1.50000015, and was 1.5"),
        (formula("usage = k * minimum(load, 1.49) / area"), "'usage' is 1.49,"),
        (formula("usage = k * maximum(load, 0.51) / area"), "'usage' is 0.51,"),
        (formula("usage = k * load / area / (load.real < 1)"), "a stored run now fails"),
        (formula("usage = k * load / area + 0 * new"), "only this model has the variable 'new'"),
        (formula(usage={"units": "Pa"}), "'usage' has the units 'Pa'"),
        (formula(k=1 + 1e-15), "gives its input 'k' another value"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_another_model_is_refused(model, reason):
    evaluated(formula(), inputs=["area"])
    before = STORE.read_bytes()
    with pytest.raises(ValueError, match="start afresh") as error:
        evaluated(model, {"load": [7.0, 8.0]}, inputs=["area"])
    assert reason in str(error.value) and STORE.read_bytes() == before


def test_changed_derivatives_are_refused():
    class Mistaken(Bar):
        def compute_partials(self, inputs, partials):
            partials["usage", "area"] = -inputs["load"]

    evaluated(Mistaken).compute_totals("usage_samples", "area")
    with pytest.raises(ValueError, match=r"d\(usage\)/d\(area\) is"):
        evaluated(Bar)


def test_two_groups_cannot_fill_one_store_with_two_models():
    prob = om.Problem()
    for name, factor in (("one", 1.0), ("two", 2.0)):
        options = {"samples": cr.SampleSet(LOADS), "outputs": ["usage"], "store": STORE}
        group = cr.SamplingGroup(model=lambda factor=factor: Bar(factor=factor), **options)
        prob.model.add_subsystem(name, group)
    with pytest.raises(ValueError, match="another model"):
        prob.setup().run_model()


def test_a_discrete_input_is_part_of_the_key():
    class Rotor(om.ExplicitComponent):
        def setup(self):
            self.add_input("load")
            self.add_discrete_input("blades", 3)
            self.add_discrete_input("gear", {"ratio": 1})
            self.add_output("usage")

        def compute(self, inputs, outputs, discrete, _):
            outputs["usage"] = inputs["load"] / discrete["blades"] * discrete["gear"]["ratio"]

    for blades, ratio in ((3, 1), (5, 1), (5, 2), (3, 1), (5, 2)):
        prob = sampled(Rotor, LOADS, outputs=["usage"], store=STORE).setup()
        prob.set_val("blades", blades)
        prob.set_val("gear", {"ratio": ratio})
        prob.run_model()
        np.testing.assert_array_equal(prob.get_val("usage_samples"), LOADS["load"] / blades * ratio)


def test_failures_are_kept_until_the_model_is_cured(monkeypatch):
    paid = []

    def run(licence, **options):
        def on_run(inputs):
            paid.append(None)
            if inputs["load"] > 1 and os.environ["LICENCE"] == "False":
                raise RuntimeError("no licence")

        paid.clear()
        monkeypatch.setenv("LICENCE", str(licence))
        return evaluated(lambda: Bar(on_run=on_run), **options)

    for _ in range(2):
        assert run(False, on_failure="fail").get_val("num_failed") == 25
    assert len(paid) <= CHECK
    with pytest.raises(om.AnalysisError, match=r"sample 25 .* no licence"):
        run(False)
    with pytest.warns(cr.RiskWarning, match="25 stored failures are tried again"):
        assert run(True, on_failure="fail").get_val("num_failed") == 0
    assert len(paid) <= 25 + CHECK


def flipped(data):
    at = data.index(np.float64(LOADS["load"][7] / 2).tobytes())
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated or damaged"),
        (lambda data: data[:-1024] + bytes(1024), "truncated or damaged"),
        (flipped, "wrong checksum"),
        (lambda data: b"load\n1.0\n", "no store of model runs"),
        (lambda data: data[:68] + bytes(4) + data[72:], "no store of model runs"),
        (lambda data: data[:63] + b"\2" + data[64:], "format version 2"),
    ],
)
def test_a_damaged_store_is_refused_and_left_alone(damage, message):
    evaluated()
    STORE.write_bytes(damaged := damage(STORE.read_bytes()))
    with pytest.raises(ValueError, match=f"runs.db: .*{message}"):
        evaluated()
    assert STORE.read_bytes() == damaged and len(list(Path().glob("runs*"))) == 1


def test_a_store_has_one_writer_at_a_time():
    code = (
        "from openmdao_cribdo.execution.store.lock import Lock\n"
        "lock = Lock('runs.db'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], env=ENVIRONMENT, **pipes) as other:
        other.stdout.readline()
        with pytest.raises(RuntimeError, match="another study is writing"):
            evaluated()
        other.kill()
    assert evaluated().model.mc.model_runs == 50


def test_a_full_disk_does_not_end_the_study(monkeypatch):
    connect = sqlite3.connect

    def on_small_disk(*args, **kwargs):
        connection = connect(*args, **kwargs)
        connection.execute("PRAGMA max_page_count = 24")
        return connection

    loads = np.linspace(0, 1, 400)
    with monkeypatch.context() as patch, pytest.warns(cr.RiskWarning, match="disk is full"):
        patch.setattr(database.sqlite3, "connect", on_small_disk)
        prob = evaluated(samples={"load": loads})
    np.testing.assert_array_equal(prob.get_val("usage_samples"), loads / 2)
    assert 0 < len(cr.SampleSet.read(STORE)) < 400


def test_the_runs_are_read_as_samples_while_the_study_is_open():
    scatter = np.random.default_rng(0).uniform(0.9, 1.1, (20, 2))
    options = {"perturb": {"size": "multiply"}, "vec_size_option": "n", "store": STORE}
    prob = sampled(Beam, {"size": scatter}, outputs=["stress"], **options).setup()
    for length in (2.0, 3.0):
        prob.set_val("length", length)
        prob.run_model()
    prob.compute_totals("stress_samples", "length")
    runs = cr.SampleSet.read(STORE)
    assert runs.units == {"size": "m", "length": "m", "load": "N", "stress": "Pa"}
    np.testing.assert_array_equal(runs["size"], np.tile(0.1 * scatter, (2, 1)))
    np.testing.assert_array_equal(runs["length"], np.repeat([2, 3], 20))
    np.testing.assert_allclose(runs["stress"], 1000 * runs["length"][:, None] / runs["size"] ** 3)
    prob.cleanup()
    with closing(sqlite3.connect(STORE)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (1,)


def test_reading_says_that_failed_runs_are_left_out():
    evaluated(Fragile, {"a": [4.0, -1.0, 9.0]}, ["y"], on_failure="fail")
    with pytest.warns(cr.RiskWarning, match="1 of 3 runs failed"):
        assert cr.SampleSet.read(STORE)["y"].tolist() == [2, 3]
    assert cr.SampleSet.read(STORE, columns=["a"])["a"].tolist() == [4, -1, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"store": True}, "path of a file"),
        ({"store": "."}, "a folder"),
        ({"store": "absent/runs.db"}, "Create it first"),
        ({"timeout": 0}, "positive number of seconds"),
        ({"timeout": "1 h"}, "positive number of seconds"),
    ],
)
def test_bad_options_are_refused_early(options, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        sampled(Bar, LOADS, outputs=["usage"], **options).setup()
