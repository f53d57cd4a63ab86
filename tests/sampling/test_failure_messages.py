"""An error about a failed sample is short, and its advice fits the cause."""

import sys
import traceback
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from problems import started
from user_models import Fragile, Root, sampled


class Legacy(om.ExplicitComponent):
    """Has 300 inputs, and calls ``fault`` where a is negative."""

    def initialize(self):
        self.options.declare("n", 1)
        self.options.declare("fault")

    def setup(self):
        for name in ["a", *(f"setting{number}" for number in range(300))]:
            self.add_input(name, shape=self.options["n"])
        self.add_output("y", shape=self.options["n"])

    def compute(self, inputs, outputs):
        if np.any(inputs["a"] < 0):
            self.options["fault"]()
        outputs["y"] = inputs["a"]


def shown(model, a, **options):
    prob = started(sampled(model, {"a": a}, outputs=["y"], **options))
    with pytest.raises(om.AnalysisError) as caught:
        prob.run_model()
    return "".join(traceback.format_exception_only(caught.value))


def chatter():
    raise RuntimeError("iteration diverged\n" * 500 + "negative area")


def test_it_fits_on_a_screen_and_shows_the_users_own_line():
    text = shown(partial(Legacy, fault=chatter), [4.0, -1.0])
    assert len(text.splitlines()) <= 12 and len(text) < 1400
    assert "negative area" in text and "in chatter" in text and "openmdao/core" not in text


@pytest.mark.parametrize(
    ("model", "a", "advice"),
    [
        (partial(Legacy, fault=lambda: {}["typo"]), [4.0, -1.0], "a fault in its code"),
        (partial(Legacy, fault=lambda: open("deck.in")), [4.0, -1.0], "files and programs"),  # noqa: SIM115
        (Fragile, [-4.0, -1.0], "scatter is not the cause"),
        (Root, [-4.0, -1.0], "set the guesses with set_val"),
        (Root, [4.0, -1.0], "also failed from the nominal solution"),
    ],
)
def test_it_does_not_advise_hiding_a_fault(model, a, advice):
    text = shown(model, a)
    assert advice in text and "on_failure" not in text


def test_it_offers_to_count_a_failure_that_the_scatter_causes():
    assert "on_failure='fail'" in shown(Fragile, [4.0, -1.0])


@pytest.mark.parametrize("way", [{}, {"vec_size_option": "n"}], ids=["loop", "vec"])
def test_an_exit_is_a_failed_sample(way):
    model, way = partial(Legacy, fault=sys.exit), way | {"inputs": []}
    assert "sample 1 of 'mc' failed: the model called sys.exit()" in shown(model, [4, -1], **way)
    prob = started(sampled(model, {"a": [4, -1, 2]}, outputs=["y"], on_failure="fail", **way))
    prob.run_model()
    np.testing.assert_array_equal(prob.get_val("y_samples"), [4, np.nan, 2])
