"""A limit has one side, and all of the error goes to it."""

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from scipy import stats
from user_models import sampled

import openmdao_cribdo as cr

NORMAL = cr.Uncertainty({"x": cr.normal(0, 1)})


def one_risk(formula, risk):
    def model(n):
        return om.ExecComp(formula, shape=n, has_diag_partials=True)

    return started(sampled(model, NORMAL.sample(256), {"risk": (risk, "g")}, vec_size_option="n"))


@pytest.mark.parametrize(("tail", "limit"), [("upper", 9), ("lower", -9)])
def test_wilks_fifty_nine(tail, limit):
    prob = one_risk("g = x", cr.QuantileComp(alpha=0.95, limit=limit, tail=tail))
    assert cr.certify(prob, num_samples=59).verdict == "holds"
    for count in (10, 58):
        risk = cr.certify(prob, num_samples=count).risks["mc.risk"]
        assert (risk.verdict, risk.samples_needed) == ("inconclusive", 59)


def test_a_clipped_output_gets_a_verdict_or_advice_that_can_work():
    found = cr.certify(one_risk("g = minimum(x, 1)", cr.SuperquantileComp(alpha=0.95, limit=5)))
    assert found.verdict == "holds" and 1 <= found.risks["mc.risk"].upper < 1.1
    found = cr.certify(one_risk("g = 1.0 * (x > 1)", cr.SuperquantileComp(alpha=0.95, limit=2)))
    assert (found.verdict, found.risks["mc.risk"].samples_needed) == ("inconclusive", None)
    assert "use a PoF" in found.notes[0]


@pytest.mark.parametrize(
    "risk",
    [
        lambda: cr.PoFComp(threshold=stats.norm.isf(0.1), limit=0.1),
        lambda: cr.SuperquantileComp(alpha=0.9, limit=stats.norm.pdf(stats.norm.isf(0.1)) / 0.1),
        lambda: cr.MeanComp(limit=0, tail="lower"),
    ],
    ids=["pof", "superquantile", "mean"],
)
def test_a_design_on_its_limit_holds_as_often_as_the_confidence_allows_and_no_less(risk):
    prob = one_risk("g = x", risk())
    verdicts = [cr.certify(prob, 0.8, num_samples=2000, seed=s).verdict for s in range(200)]
    # Two-sided bounds would give 20, and no more than 40 are allowed on average.
    assert 22 < np.count_nonzero(np.array(verdicts) == "holds") <= stats.binom.isf(0.01, 200, 0.2)
