"""An untested release of OpenMDAO is tried once, and refused by name if it differs."""

import openmdao
import openmdao.api as om
import pytest
from openmdao.recorders.recording_iteration_stack import Recording

import openmdao_cribdo as cr
from openmdao_cribdo import _openmdao, _openmdao_check


@pytest.fixture(autouse=True)
def later_release(monkeypatch):
    monkeypatch.setattr(openmdao, "__version__", "3.99.0")
    monkeypatch.setattr(_openmdao_check, "_tried", set())


def test_few_private_names_are_used():
    names = _openmdao_check.private_names()
    assert {"_problem_meta", "_setup_transfers"} <= names and len(names) <= 40


def test_a_release_that_behaves_is_tried_once_and_leaves_no_trace(monkeypatch, tmp_path):
    cr.MeanComp()
    monkeypatch.setattr(_openmdao_check, "_TRIALS", None)
    cr.MeanComp()
    assert not list(tmp_path.iterdir())


def test_a_name_that_is_gone_is_refused_every_time(monkeypatch):
    monkeypatch.setattr(_openmdao_check, "private_names", lambda: {"_rec_mgr", "_renamed_since"})
    for make in cr.MeanComp, _openmdao.BlockTransfers:
        with pytest.raises(RuntimeError, match=r"3\.99\.0: _renamed_since is gone\. .*==3\.45"):
            make()


@pytest.mark.parametrize(
    ("owner", "name", "changed", "fault"),
    [
        (om.Group, "set_constraint_options", lambda *args, **kwargs: None, "set_options.* wrong"),
        (om.Group, "run_solve_linear", lambda *args: None, "total_product gives a wrong"),
        (Recording, "__enter__", lambda self: self, "driver_step.* raises"),
    ],
)
def test_a_change_of_behaviour_is_named(owner, name, changed, fault, monkeypatch):
    monkeypatch.setattr(owner, name, changed)
    with pytest.raises(RuntimeError, match=fault):
        cr.MeanComp()
