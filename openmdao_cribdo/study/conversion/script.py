"""What a deterministic script has declared, read from one Problem that it builds."""

from __future__ import annotations

import glob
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
from openmdao_cribdo.components.cases import own_variables_of
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.sampling.model_spec import ModelSpec, check_new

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
                problem, self._keywords = _openmdao.with_its_keywords(lambda: spec.build(2))
                check_new(problem, is_new)
                if not isinstance(problem, om.Problem):
                    system, problem = problem, om.Problem()
                    problem.model.add_subsystem("model", system, promotes=["*"])
                if not _openmdao.is_set_up(problem):
                    problem.setup()
        finally:
            shutil.rmtree(spec.folder, ignore_errors=True)
        self._problem, root = problem, problem.model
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
        recorded = [system for system in root.system_iter() if _openmdao.recorders_on(system)]
        self._inside = {
            outputs[y]["prom_name"] for s in recorded for y in own_variables_of(s, "output")
        }

    def outer_problem(self, group: om.Group) -> om.Problem:
        """Return a Problem with the script's name, options, reports, driver and recorders.

        ``group`` takes those of the systems inside the model, with their outputs. If it splits
        the samples over ranks, each rank has a Problem, and the first records.
        """
        own, ranks = self._problem, group.options["comm"]
        options = {
            name: value
            for name, value in own.options.items()
            if not (name in _PLACES and Path(value).is_relative_to(self._folder))
        }
        recorders = [_openmdao.recorders_on(owner) for owner in (own, own.driver, own.model)]
        recorders.append([r for s in own.model.system_iter() for r in _openmdao.recorders_on(s)])
        renewed = {each: self._renewed(each) for found in recorders for each in found}
        self._warn_of_solver_recorders()
        _openmdao.drop_recorders(own)
        _openmdao.recolor(own.driver)
        if ranks is not None and ranks.size > 1:
            from mpi4py import MPI

            options["comm"] = MPI.COMM_SELF
            recorders = [[] if ranks.rank else found for found in recorders]
        outer = om.Problem(driver=own.driver, **options, **self._keywords)
        for old, new in ((own, outer), (own.model, outer.model)):
            new.recording_options.update(dict(old.recording_options.items()))
        if self._inside:
            group.recording_options["includes"] = sorted(map(glob.escape, self._inside))
        for owner, found in zip((outer, outer.driver, outer.model, group), recorders, strict=True):
            for recorder in dict.fromkeys(found):
                owner.add_recorder(renewed[recorder])
        return outer

    def recorded(self, outputs: Iterable[str]) -> list[str]:
        """Return the outputs of recorded systems, and those that the driver's recorders name."""
        patterns = set(self._problem.driver.recording_options["includes"]) - {"*"}
        return [y for y in outputs if y in self._inside or any(fnmatchcase(y, p) for p in patterns)]

    def _warn_of_solver_recorders(self) -> None:
        for system in self._problem.model.system_iter(include_self=True):
            if system.nonlinear_solver and _openmdao.recorders_on(system.nonlinear_solver):
                warnings.warn(
                    f"The recorder on the solver of {system.pathname or 'the model'!r} is left "
                    "out: it would mix the iterations of all samples. Record the system or the "
                    "driver, or keep every run with store='runs.db'.",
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
