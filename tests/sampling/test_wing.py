"""An OpenAeroStruct wing: a large model that this project did not write."""

from pathlib import Path

import numpy as np
import pytest
from problems import started

import openmdao_cribdo as cr

THICKNESS = {"wing.thickness_cp": [0.006, 0.02, 0.014]}


@pytest.fixture
def wing(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "run_scripts")
    return pytest.importorskip("wing")


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_totals_match_finite_differences(wing, mode):
    prob = started(wing.risk_based(24, 0.45), mode=mode, **THICKNESS)
    prob.run_model()
    found = prob.check_totals(form="central", step=1e-6, out_stream=None)
    assert len(found) == 2
    for entry in found.values():
        np.testing.assert_allclose(entry[f"J_{mode}"], entry["J_fd"], rtol=1e-4)


@pytest.mark.slow
def test_screening_reaches_the_unscreened_optimum(wing):
    full, screened = (
        cr.optimize(
            started(wing.risk_based(200, 0.05), **THICKNESS), screening=flag, num_samples=20
        )
        for flag in (False, True)
    )
    assert screened.objective == pytest.approx(full.objective, rel=1e-5)
    assert screened.optimization_runs < full.optimization_runs / 2
