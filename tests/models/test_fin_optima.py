"""The fin under a risk limit, through the ordinary SamplingGroup."""

import pytest

import openmdao_cribdo as cr
from openmdao_cribdo.models import _problems


def optimum(measure, target, optimizer, count, solver="reduced", **options):
    samples = _problems.cooling_fin_uncertainty().sample(count)
    risk = _problems.limit_on(measure, 0.35, target)
    prob = _problems.cooling_fin(risk, samples, optimizer, "table", solver).setup()
    return cr.optimize(prob, num_samples=100, **options)


@pytest.mark.parametrize(
    ("measure", "target", "papers"),
    [
        ("pof", 0.001, 0.7649),
        ("pof", 0.05, 0.7094),
        ("superquantile", 0.001, 0.781),
        ("superquantile", 0.05, 0.725),
    ],
)
@pytest.mark.slow
def test_the_papers_optima(measure, target, papers):
    slsqp, cobyla = (optimum(measure, target, name, 2**16) for name in ("SLSQP", "COBYLA"))
    assert slsqp.feasible and cobyla.feasible
    assert slsqp.objective == pytest.approx(papers, abs=0.01)
    assert cobyla.objective == pytest.approx(slsqp.objective, abs=1e-3)


@pytest.mark.parametrize(("optimizer", "passes"), [("SLSQP", 4), ("COBYLA", 8)])
@pytest.mark.slow
def test_screening_with_the_full_solver(optimizer, passes):
    screened = optimum("superquantile", 0.01, optimizer, 2048, "full", screening=True)
    unscreened = optimum("superquantile", 0.01, "SLSQP", 2048)
    assert screened.objective == pytest.approx(unscreened.objective, abs=2e-4)
    assert screened.optimization_runs <= passes * 2048
