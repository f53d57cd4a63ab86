import json
from pathlib import Path

import numpy as np
import pytest
from openmdao.core.problem import _problem_names

import openmdao_cribdo as cr
from openmdao_cribdo.cli import main

pytestmark = pytest.mark.filterwarnings("default::openmdao_cribdo.errors.RiskWarning")


@pytest.fixture
def cribdo(capsys):
    # OpenMDAO warns of a name that another test in this process has used.
    _problem_names[:] = [None if name == "short_column" else name for name in _problem_names]

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_run_then_report(cribdo):
    status, out, err = cribdo("run short-column --samples 8192")
    assert (status, err) == (0, "")
    assert all(text in out for text in ("cases.sql", "n2.html", "w = 8.9", "bPoF above 1"))
    assert Path("short_column_out/n2.html").exists()
    status, out, _ = cribdo("report short_column_out/cases.sql --csv h.csv --json")
    result = json.loads(out)
    assert status == 0 and Path(result["report"]).stat().st_size > 50_000
    assert cr.SampleSet.read("h.csv")["area"][-1] == result["runs"][0]["objective"]


def test_with_all_the_samples_the_column_meets_both_conditions(cribdo):
    status, out, _ = cribdo("run short-column --confidence 0.95 --samples 8192 --json")
    found = cr.Certificate.from_json(json.dumps(json.loads(out)["certificate"]))
    assert (status, found.verdict, list(found.design)) == (0, "holds", ["w", "h"])
    assert found.convex and found.conservative and "strongly certifiable" in str(found)
    assert found.lower_bound == pytest.approx(222.58, rel=2e-3)  # The optimum, by quadrature.
    assert found.gap == pytest.approx(1 - found.lower_bound / found.objective) and found.gap < 0.02


@pytest.mark.parametrize(
    ("flags", "area"),
    [
        ("--measure pof --target 0.05 --optimizer cobyla --seed 3", 187.01),
        ("--measure superquantile --target 0.05 --samples 1e4", 201.53),
        ("--measure quantile --target 1e-6 --importance-sampling --confidence 0.9", 307.14),
    ],
)
def test_run_as_json(cribdo, flags, area):
    status, out, _ = cribdo(f"run short-column --json {flags}")
    result = json.loads(out)
    assert status == 0 and result["objective"] == pytest.approx(area, rel=5e-3)
    assert cr.Certificate.from_json(json.dumps(result["certificate"])).design == result["design"]


def test_the_readmes_first_command_is_short_and_says_how_to_get_the_bound(cribdo):
    status, out, _ = cribdo("run short-column --confidence 0.95 --surrogate")
    assert status == 0 and "Every risk limit holds" in out and len(out.splitlines()) < 45
    assert int(out.partition("Model runs: ")[2].split()[0]) < 400
    assert "convexity is not shown" in out and "leave out --surrogate" in out


def test_a_surrogate_run_takes_few_runs_and_has_a_report(cribdo):
    status, out, _ = cribdo("run short-column --surrogate --confidence 0.95 --json")
    result = json.loads(out)
    assert (status, result["verdict"]) == (0, "holds") and result["certificate"][
        "model_runs"
    ] < 1000
    assert 222.58 < result["objective"] < 1.02 * 222.58
    assert "assuming that" in cribdo(f"report {result['recorder']}")[1]


def test_the_fin(cribdo):
    flags = "--measure superquantile --target 0.05 --samples 4096 --cost-weights table --json"
    assert json.loads(cribdo(f"run cooling-fin {flags}")[1])["objective"] == pytest.approx(
        0.727, abs=1e-3
    )


def test_an_infeasible_run_exits_non_zero(cribdo):
    status, out, _ = cribdo(
        "run short-column --target 1e-12 --importance-sampling --optimizer COBYLA"
    )
    assert status == 1 and "INFEASIBLE" in out


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_risk_of_a_file(cribdo, tail):
    g = np.random.default_rng(0).normal(size=2000).round(4)
    rows = "".join(f"run {i};{value}\n".replace(".", ",") for i, value in enumerate(g))
    Path("data.csv").write_text("Test rig\n\nname;g [kN]\n" + rows, "utf-16")
    t = 1.5 if tail == "upper" else -1.5
    command = f"risk data.csv --column g --threshold {t} --alpha 0.9 --tail {tail}"
    result = json.loads(cribdo(f"{command} --json")[1])
    for name, level in (("pof", t), ("bpof", t), ("quantile", 0.9), ("superquantile", 0.9)):
        found = result[name]
        assert found["estimate"] == pytest.approx(getattr(cr, name)(g, level, tail=tail))
        assert found["lower"] < found["estimate"] < found["upper"]
    assert "g [kN]: 2,000 rows" in cribdo(command)[1]
    assert "for the worst 5%, write 0.95" in cribdo("risk data.csv --alpha 0.05")[2]
    assert "needs at least 20,000 rows" in cribdo("risk data.csv --alpha 0.999")[2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run short-column --target 5", "write 0.05"),
        ("run short-column --samples 0", "--samples must be"),
        ("run short-column --samples 1e13", "GiB"),
        ("run short-column --samples many", "not a number"),
        ("run short-column --cost-weights table", "option of cooling-fin"),
        ("run long-column", "invalid choice"),
        ("report missing.sql", "no such file"),
        ("report two.csv", "not a file of OpenMDAO"),
        ("report cut.sql", "truncated"),
        ("risk two.csv --alpha 95", "write 0.95"),
        ("risk two.csv", "Choose one with --column"),
        ("risk two.csv --column stres", "Did you mean 'stress'"),
    ],
)
def test_a_mistake_is_one_line(cribdo, command, message):
    Path("two.csv").write_text("load,stress\n1.5,2\n3,4.5\n")
    Path("cut.sql").write_bytes(b"SQLite format 3\0" + bytes(40))
    status, out, err = cribdo(command)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.parametrize("command", ["", "run", "report", "risk"])
def test_help_has_an_example(cribdo, command):
    status, out, _ = cribdo(f"{command} --help")
    assert status == 0 and "example: cribdo" in out
