import numpy as np
import pytest
from problems import column, started

import openmdao_cribdo as cr


def limit():
    return cr.SuperquantileComp(alpha=0.9, limit=1.0)


def test_the_bound_in_logarithms_is_the_optimum_of_the_log_variable_form():
    prob = started(column(limit(), 512))
    prob.set_val("w", 12)
    found = cr.certify(prob, num_samples=100, convex="log")
    best = cr.optimize(started(column(limit(), 512, logs=True)), num_samples=100)
    assert found.convex and found.lower_bound == pytest.approx(best.objective, rel=1e-5)
    np.testing.assert_array_equal(prob.get_val("w"), 12)
    assert not cr.certify(prob, num_samples=100, convex=True).convex


def test_logarithms_need_positive_bounds():
    prob = column(limit(), 512)
    prob.model.set_design_var_options("w", lower=0)
    found = cr.certify(started(prob), num_samples=100, convex="log")
    assert not found.convex and "positive lower bound" in found.notes[-1]
    with pytest.raises(ValueError, match='True, False or "log"'):
        cr.certify(prob, convex="logs")
