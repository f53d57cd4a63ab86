"""The options of the systems that sample a model, and the checks on them.

A recorder file has each check by its name, and does not open if that is gone.
"""

from typing import Any

import openmdao.api as om

from openmdao_cribdo.errors import check_choice
from openmdao_cribdo.execution.options import declare_dispatch_options
from openmdao_cribdo.uncertainty.sample_set import SampleSet

_NAMES = (list, tuple)


def declare_model_options(options: om.OptionsDictionary) -> None:
    """Declare the options that say how to build and run a model."""
    declare = options.declare
    declare("model", check_valid=_factory, recordable=False, desc="Makes a new model")
    declare("vec_size_option", None, types=str, desc="The keyword for the model's number of points")
    declare("run_driver", False, types=bool, desc="Whether each sample runs the model's own driver")
    declare("inputs", None, types=_NAMES, desc="Inputs to expose; by default all free ones")
    declare(
        "perturb",
        {},
        types=dict,
        desc="'add' or 'multiply' for inputs that scatter about the design",
    )
    declare(
        "on_failure", "raise", check_valid=check_on_failure, desc="'raise', or 'fail' to count it"
    )
    declare_dispatch_options(options)


def declare_group_options(options: om.OptionsDictionary) -> None:
    """Declare all those of a SamplingGroup."""
    declare_model_options(options)
    declare, cheaper = options.declare, "Makes a cheaper model with the same variables"
    declare("samples", check_valid=_samples, recordable=False, desc="A SampleSet")
    declare("outputs", (), types=_NAMES, desc="Outputs to evaluate at every sample")
    declare("nominal", (), types=_NAMES, desc="Outputs to evaluate at the nominal point")
    declare("nominal_at", {}, types=dict, desc="Nominal values in place of the inputs' means")
    declare("low_fidelity", None, check_valid=_factory, recordable=False, desc=cheaper)
    declare("failure_value", None, desc="The output of a failed sample: a number, or by name")
    declare("trim", {}, check_valid=_trim, desc="The equality that each variable solves")
    declare("nominal_constraints", (), types=_NAMES, desc="What only the nominal design must meet")
    declare("arguments", (), types=_NAMES, desc="Uncertain inputs that are keywords of model")


def check_on_failure(name: str, value: Any) -> None:
    check_choice(name, value, ("raise", "fail"))


def _factory(name: str, value: Any) -> None:
    if isinstance(value, om.Problem):
        raise TypeError(
            f"{name} must be a function that builds a new Problem and returns it; got the Problem "
            "itself. Put the lines that build it in a function, and pass that."
        )
    if not callable(value) and (value is not None or name == "model"):
        raise TypeError(
            f"{name} must be a class or function that makes a new model, such as "
            f"{name}={type(value).__name__} or a lambda; got an instance of {type(value).__name__}."
        )


def _samples(name: str, value: Any) -> None:
    if not isinstance(value, SampleSet):
        raise TypeError(
            f"{name} must be a SampleSet, got {type(value).__name__}. "
            "Pass uncertainty.sample(n), or cr.SampleSet(data) for measured data."
        )


def _trim(name: str, value: Any) -> None:
    if not (isinstance(value, dict) and all(isinstance(n, str) for n in (*value, *value.values()))):
        raise TypeError(
            f"{name} must map each variable to the one equality that it solves, such as "
            f"{{'alpha': 'lift_minus_weight'}}; got {value!r}."
        )
