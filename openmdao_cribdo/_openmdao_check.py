"""Try an untested release of OpenMDAO once, and refuse it if it breaks what `_openmdao` assumes.

A private name that is read fails loudly when it goes. One that is written or overridden does not,
and nor does one whose meaning changes: results would simply be wrong.
"""

import ast
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openmdao
import openmdao.api as om

from openmdao_cribdo import _openmdao

TESTED = "3.45"
_PARTS = ("core", "components", "drivers", "solvers", "recorders", "approximation_schemes")
_tried: set[str] = set()


def check_release() -> None:
    """Raise a RuntimeError that names what has changed, if this release is untested and differs."""
    version = openmdao.__version__
    if version.split(".")[:2] == TESTED.split(".") or version in _tried:
        return
    _tried.add(version)  # The trials make groups, which come back here.
    faults = [f"{name} is gone" for name in _missing()] or _failed_trials()
    if faults:
        _tried.remove(version)
        raise RuntimeError(
            f"openmdao_cribdo cannot run on OpenMDAO {version}: {'; '.join(faults)}. "
            f"Install a release that it was tested with: pip install 'openmdao=={TESTED}.*'"
        )


def private_names() -> set[str]:
    """Return the private attributes of OpenMDAO that `_openmdao` reads, writes or overrides."""
    nodes = ast.walk(ast.parse(Path(_openmdao.__file__).read_text("utf-8")))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    return {name for name in used if re.match("_[a-z]", name)} - {"_blocks", "_callback"}


def _missing() -> list[str]:
    folder = Path(openmdao.__file__).parent
    files = [path for part in _PARTS for path in (folder / part).glob("*.py")]
    words = {word for path in files for word in re.findall(r"\b_\w+", path.read_text("utf-8"))}
    return sorted(private_names() - words)


def _failed_trials() -> list[str]:
    faults = []
    with tempfile.TemporaryDirectory() as folder, _openmdao.unseen(folder):
        for trial in _TRIALS:
            try:
                with warnings.catch_warnings(action="ignore"):
                    outcome = "" if trial(_problem()) else "gives a wrong result"
            except Exception as error:
                outcome = f"raises {error!r}"
            faults += [f"{trial.__doc__} {outcome}"] * bool(outcome)
    return faults


class _Square(om.ExplicitComponent):
    """y = sum(v)^2 and z = u. It calls ``during`` from each compute and linearisation."""

    during: Callable[[], Any] = staticmethod(lambda: None)

    def setup(self) -> None:
        self.add_input("v", shape=_openmdao.BlockTransfers.SHORTEST_BLOCK)
        self.add_input("u")
        self.add_output("y")
        self.add_output("z")
        self.declare_partials("y", "v")

    def compute(self, inputs: Any, outputs: Any) -> None:
        self.during()
        outputs["y"], outputs["z"] = inputs["v"].sum() ** 2, inputs["u"]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self.during()
        partials["y", "v"] = 2 * inputs["v"].sum()


def _problem() -> om.Problem:
    """Return the problem of the least x with y = x^2 >= 2, by way of a long array."""
    size = _openmdao.BlockTransfers.SHORTEST_BLOCK
    prob = om.Problem(_openmdao.BlockTransfers(), om.ScipyOptimizeDriver(disp=False))
    spread = om.ExecComp(f"v = x / {size}", v=np.ones(size), x=3.0)
    prob.model.add_subsystem("spread", spread, promotes=["*"])
    prob.model.add_subsystem("square", _Square(), promotes=["*"])
    prob.model.add_design_var("x", lower=1, upper=5, ref=2)
    prob.model.add_objective("v", index=0, scaler=size)
    prob.model.add_constraint("y", lower=2, alias="least")
    return prob.setup(mode="rev")


def _transfers(prob: om.Problem) -> bool:
    """BlockTransfers"""
    prob.run_model()
    return np.allclose([prob.get_val("y"), prob.compute_totals("y", "x")["y", "x"][0]], [[9], [6]])


def _steps(prob: om.Problem) -> bool:
    """driver_step or total_derivative_seeds"""
    square, seen = prob.model.square, []
    square.during = lambda: seen.append(
        (_openmdao.driver_step(square), _openmdao.total_derivative_seeds(square))
    )
    prob.run_model()
    prob.compute_totals("y", "x")
    prob.run_driver()
    seeds = ({"square.y"}, {prob.model.get_source("x")})
    return seen[:3] == [(None, None), (None, seeds), (("ScipyOptimize_SLSQP", 0), None)]


def _options(prob: om.Problem) -> bool:
    """set_options, scipy_optimum or set_design"""
    prob.final_setup()
    with _openmdao.with_options(prob.model, _openmdao.driver_metadata(prob)[2]["least"], lower=4):
        prob.run_driver()
    optimum = _openmdao.scipy_optimum(prob)
    assert optimum is not None
    _openmdao.set_design(prob, 2 * optimum, scaled=True)
    return np.allclose(prob.get_val("x"), 4, 1e-4)


def _late_scaling(prob: om.Problem) -> bool:
    """set_options during a driver's first evaluation"""
    prob.final_setup()
    meta = _openmdao.driver_metadata(prob)[2]["least"]
    _openmdao.set_options(prob.model, meta, adder=-2.0, scaler=1.0)
    prob.model.square.during = lambda: _openmdao.set_options(prob.model, meta, adder=-9, scaler=0.1)
    prob.run_driver()
    return np.allclose(prob.get_val("y"), 9, 1e-4)


def _watching(prob: om.Problem) -> bool:
    """watching_driver or unrecorded"""
    seen: list[BaseException | None] = []
    with _openmdao.watching_driver(prob, seen.append):
        prob.run_driver()
        count = prob.driver.iter_count
        with _openmdao.unrecorded(prob.model):
            _openmdao.run_as_driver_case(prob, None)
    return seen == [None] * count


def _copies(prob: om.Problem) -> bool:
    """forget_optimization, derivative_wiring, only_between or total_product"""
    root = prob.model
    _openmdao.forget_optimization(root)
    prob.run_model()
    _openmdao.forget_relevance(root)
    with _openmdao.only_between(root, ["y"], ["x"]):
        root.run_linearize()
        slope = _openmdao.total_product(root, "rev", {"y": np.ones(1)}, ["x"])["x"]
    is_cut = not list(_openmdao.derivative_wiring(root).successors("square.u"))
    return is_cut and not root.get_design_vars() and np.allclose(slope, 6)


_TRIALS = (_transfers, _steps, _options, _late_scaling, _watching, _copies)
