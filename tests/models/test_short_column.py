import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials

from openmdao_cribdo.models import ShortColumnComp


@pytest.mark.parametrize("logs", [False, True])
def test_values_and_partials(logs):
    prob = om.Problem()
    prob.model.add_subsystem("c", ShortColumnComp(vec_size=2, log_variables=logs), promotes=["*"])
    prob.setup(force_alloc_complex=True)
    section = (
        {"x1": np.log([8, 6]), "x2": np.log([25, 17])} if logs else {"w": [8, 6], "h": [25, 17]}
    )
    for name, value in (section | {"F": [500, 420], "M": [2000, 2900], "Y": [5, 4.2]}).items():
        prob.set_val(name, value)
    prob.run_model()
    assert prob.get_val("g")[0] == pytest.approx(0.32 + 0.25)
    np.testing.assert_allclose(prob.get_val("area"), [200, 102])
    assert_check_partials(prob.check_partials(method="cs", out_stream=None), 1e-12, 1e-12)
