"""What a deterministic script has declared, read from one Problem that it builds."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.sampling.model_spec import ModelSpec

_KEPT = ("units", "flat_indices", "cache_linear_solution", "linear")
_PLACES = ("work_dir", "coloring_dir")


@dataclass(frozen=True, eq=False)
class Declaration:
    """A design variable, an objective or a constraint."""

    key: str  # What the script's driver calls it: its alias, or else its name.
    variable: str  # The promoted name of its source.
    meta: Mapping[str, Any]

    @property
    def indices(self) -> Any:
        return None if self.meta["indices"] is None else self.meta["indices"]()

    @property
    def is_maximised(self) -> bool:
        scaler = self.meta["total_scaler"]
        return scaler is not None and bool(np.all(scaler < 0))

    def is_called(self, name: str) -> bool:
        return name in (self.key, self.variable, self.meta["name"], self.meta["source"])

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that declare it again."""
        given = _openmdao.options_of(self.meta) | {k: self.meta[k] for k in _KEPT if k in self.meta}
        if self.meta.get("type") == "obj":
            return given | {
                "index": None if self.indices is None else int(np.ravel(self.indices)[0])
            }
        return given | {"indices": self.indices}


class Script:
    """Its Problem is seen by no report or command, and gives its driver to `outer_problem`."""

    def __init__(self, spec: ModelSpec) -> None:
        self._folder = Path(spec.folder)
        try:
            with warnings.catch_warnings(), _openmdao.unseen(spec.folder) as is_new:
                self._problem = problem = _as_problem(spec.build(2), is_new)
                if not _openmdao.is_set_up(problem):
                    problem.setup()
        finally:
            shutil.rmtree(spec.folder, ignore_errors=True)
        root = problem.model
        found = root.get_io_metadata(("input", "output"), [], return_rel_names=False)
        self._names = {root.get_source(name): meta["prom_name"] for name, meta in found.items()}
        outputs = root.get_io_metadata("output", [], return_rel_names=False)
        self._names |= {n: m["prom_name"] for n, m in outputs.items() if "_auto_ivc." not in n}
        self.variables, self.objectives, self.constraints = (
            [Declaration(key, self._names[meta["source"]], meta) for key, meta in metas.items()]
            for metas in (
                root.get_design_vars(get_sizes=False),
                root.get_objectives(get_sizes=False, use_prom_ivc=True),
                root.get_constraints(get_sizes=False, use_prom_ivc=True),
            )
        )
        self.is_complex: bool = _openmdao.setup_arguments(problem)["force_alloc_complex"]

    def outer_problem(self, ranks: Any) -> om.Problem:
        """Return an empty Problem with the script's name, options, driver and recorders.

        If the samples are split over ``ranks``, each rank has a Problem, and the first records.
        """
        own = self._problem
        options = {
            name: value
            for name, value in own.options.items()
            if not (name in _PLACES and Path(value).is_relative_to(self._folder))
        }
        recorders = [_openmdao.recorders_on(owner) for owner in (own, own.driver, own.model)]
        renewed = {each: self._renewed(each) for found in recorders for each in found}
        self._warn_of_inner_recorders()
        _openmdao.drop_recorders(own)
        _openmdao.recolor(own.driver)
        if ranks is not None and ranks.size > 1:
            from mpi4py import MPI

            options["comm"] = MPI.COMM_SELF
            recorders = [[] if ranks.rank else found for found in recorders]
        outer = om.Problem(driver=own.driver, name=own.msginfo.partition(" ")[2], **options)
        for old, new in ((own, outer), (own.model, outer.model)):
            new.recording_options.update(dict(old.recording_options.items()))
        for owner, found in zip((outer, outer.driver, outer.model), recorders, strict=True):
            for recorder in found:
                owner.add_recorder(renewed[recorder])
        return outer

    def recorded(self, outputs: Iterable[str]) -> list[str]:
        """Return the outputs that the driver's recorders ask for, unless they ask for all."""
        patterns = set(self._problem.driver.recording_options["includes"]) - {"*"}
        return [name for name in outputs if any(fnmatchcase(name, each) for each in patterns)]

    def _warn_of_inner_recorders(self) -> None:
        root = self._problem.model
        for system in root.system_iter(include_self=True):
            owners = [system.nonlinear_solver, None if system is root else system]
            if any(map(_openmdao.recorders_on, filter(None, owners))):
                warnings.warn(
                    f"The recorder inside {system.pathname or 'the model'!r} is left out: it would "
                    "mix the runs of all samples. Record the driver or the problem, or keep every "
                    "run with store='runs.db'.",
                    RiskWarning,
                    stacklevel=4,
                )

    def _renewed(self, recorder: Any) -> Any:
        """A recorder that has been started has the variables of the script's own Problem."""
        if not isinstance(recorder, om.SqliteRecorder) or recorder.connection is None:
            return recorder
        path = Path(_openmdao.recorder_path(recorder))
        if path.is_relative_to(self._folder.resolve()):
            return om.SqliteRecorder(path.name)
        warnings.warn(
            f"model starts its recorder {str(path)!r}, so each further copy of the model erases "
            "that file. Add the recorder to the Problem that under_uncertainty returns instead.",
            RiskWarning,
            stacklevel=2,
        )
        return om.SqliteRecorder(path)


def _as_problem(given: Any, is_new: Any) -> om.Problem:
    if not isinstance(given, om.Problem):
        problem = om.Problem()
        problem.model.add_subsystem("model", given, promotes=["*"])
        return problem
    if not is_new(given):
        raise ValueError(
            "model returned a Problem that existed before the call. Every copy and every worker "
            "needs its own: move the lines that build it into the function."
        )
    return given
