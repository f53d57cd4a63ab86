"""The words for a sample that failed: short, and with the advice that fits its cause."""

from __future__ import annotations

import textwrap
import traceback
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import openmdao
import openmdao.api as om
from openmdao.solvers.solver import Solver

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.job import Failure, Kind

_NOT_THE_USERS = tuple(str(Path(file).parent) + "/" for file in (openmdao.__file__, __file__))
_FRAMES, _VALUES, _HEADLINE = 3, 6, 400
# No input explains these. They are mistakes in the code or in its installation.
_MISTAKES = (
    NameError,
    AttributeError,
    TypeError,
    LookupError,
    ImportError,
    OSError,
    MemoryError,
    NotImplementedError,
    SyntaxError,
)


class WorkerDied(om.AnalysisError, RuntimeError):
    """A sample crashed the process that ran it."""


class Unsolved(om.AnalysisError):
    """Raised by this package where it knows which iteration has failed."""

    def __init__(self, text: str, kind: Kind = "solver") -> None:
        super().__init__(text)
        self.kind = kind


def solver_that_raised(error: BaseException) -> Solver | None:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    raiser = frames[-1].f_locals.get("self") if frames else None
    return raiser if isinstance(raiser, Solver) else None


def _kind_of(error: BaseException) -> Kind:
    if isinstance(error, Unsolved):
        return error.kind
    if isinstance(error, _MISTAKES):
        return "mistake"
    return "error" if solver_that_raised(error) is None else "solver"


def reason_for(error: BaseException) -> Failure:
    """Return one line on what happened, and then the last of the model's own frames."""
    kind = _kind_of(error)
    if isinstance(error, SystemExit):
        headline = f"the model called sys.exit({'' if error.code is None else repr(error.code)})"
    else:
        words = " ".join(str(error).split())
        if len(words) > _HEADLINE:  # An external code's output ends with what matters.
            words = f"{words[: _HEADLINE // 2]} ... {words[-_HEADLINE // 2 :]}"
        name = "" if isinstance(error, Unsolved) else f"{type(error).__name__}: "
        headline = "a fault in its code, " * (kind == "mistake") + name + words
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).as_posix().startswith(_NOT_THE_USERS)
        and not frame.filename.endswith("contextlib.py")
    ]
    lines = [f'File "{f.filename}", line {f.lineno}, in {f.name}\n  {f.line}' for f in frames]
    return Failure(kind, "\n".join([headline, *list(dict.fromkeys(lines))[-_FRAMES:]]))


def failure_error(
    which: str,
    reason: Failure,
    inputs: Mapping[str, Array],
    design: Mapping[str, Array],
    nominal_works: bool,
) -> om.AnalysisError:
    """Return the error for a failed sample. ``design`` holds what differs from the defaults."""
    headline, _, frames = reason.strip().partition("\n")
    error = (WorkerDied if reason.kind == "crash" else om.AnalysisError)(
        f"{which} failed: {headline}\n  its inputs: {_listed(inputs)}\n"
        f"  the design: {_listed(design) or 'as the model was built'}\n"
        + _advice(reason.kind, nominal_works)
    )
    if frames:
        error.add_note(f"In the model:\n{textwrap.indent(frames, '  ')}")
    return error


def _advice(kind: Kind, nominal_works: bool) -> str:
    if kind == "mistake":
        return "Correct the model, or the files and programs that it needs."
    if kind == "timeout":
        return "Raise timeout if the run only needs longer, or else try your own model there."
    if kind == "trim":
        return (
            "Widen the bounds that the model's add_design_var gives, or start the variable nearer "
            "its solution. Only if the real system cannot be trimmed there either, count it with "
            "on_failure='fail'."
        )
    is_solver = kind in ("solver", "driver")
    if is_solver and not nominal_works:
        return (
            "It fails at the nominal point too, so it lacks a good start or this design has no "
            "solution. Have model return a Problem on which you have set the guesses with "
            "set_val, or which you have run; or tighten the bounds of the design."
        )
    if is_solver:
        return (
            f"It also failed from the nominal solution. Run your own Problem at these inputs: the "
            f"{kind} may need more iterations or a better start, or the distribution may reach "
            "where no solution exists."
        )
    if not nominal_works:
        return (
            "It fails at the nominal point too, so the scatter is not the cause. Check the "
            "model, the units of the samples and the bounds of the design."
        )
    return (
        "The nominal point works. Correct the model, or the distribution if these inputs cannot "
        "occur. Only if the real system fails there too, count it with on_failure='fail'."
    )


def _listed(values: Mapping[str, Array]) -> str:
    def shown(value: Array) -> str:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fc":
            return textwrap.shorten(repr(value), 60)
        if value.size == 1:
            return f"{value.real.item():.12g}"
        return np.array2string(
            value.real, max_line_width=1000, precision=6, separator=", ", threshold=6, edgeitems=2
        )

    parts = [f"{name}={shown(value)}" for name, value in list(values.items())[:_VALUES]]
    return ", ".join(parts) + f" and {len(values) - _VALUES} more" * (len(values) > _VALUES)
