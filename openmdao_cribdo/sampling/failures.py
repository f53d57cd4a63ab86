"""The words for a sample that failed: short, and with the advice that fits its cause."""

from __future__ import annotations

import textwrap
import traceback
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import openmdao
import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.execution.lost_runs import WorkerDied, is_crash, timeout_in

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
_MISTAKE = "a fault in its code, "


def reason_for(error: BaseException) -> str:
    """Return one line on what happened, and then the last of the model's own frames."""
    if isinstance(error, SystemExit):
        headline = f"the model called sys.exit({'' if error.code is None else repr(error.code)})"
    else:
        words = " ".join(str(error).split())
        if len(words) > _HEADLINE:  # An external code's output ends with what matters.
            words = f"{words[: _HEADLINE // 2]} ... {words[-_HEADLINE // 2 :]}"
        headline = f"{_MISTAKE * isinstance(error, _MISTAKES)}{type(error).__name__}: {words}"
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).as_posix().startswith(_NOT_THE_USERS)
        and not frame.filename.endswith("contextlib.py")
    ]
    lines = [f'File "{f.filename}", line {f.lineno}, in {f.name}\n  {f.line}' for f in frames]
    return "\n".join([headline, *list(dict.fromkeys(lines))[-_FRAMES:]])


def is_mistake(reason: str) -> bool:
    return reason.startswith(_MISTAKE)


def failure_error(
    which: str,
    reason: str,
    inputs: Mapping[str, Array],
    design: Mapping[str, Array],
    nominal_works: bool,
) -> om.AnalysisError:
    """Return the error for a failed sample. ``design`` holds what differs from the defaults."""
    headline, _, frames = reason.strip().partition("\n")
    error = (WorkerDied if is_crash(reason) else om.AnalysisError)(
        f"{which} failed: {headline}\n  its inputs: {_listed(inputs)}\n"
        f"  the design: {_listed(design) or 'as the model was built'}\n"
        + _advice(headline, nominal_works)
    )
    if frames:
        error.add_note(f"In the model:\n{textwrap.indent(frames, '  ')}")
    return error


def _advice(headline: str, nominal_works: bool) -> str:
    if is_mistake(headline):
        return "Correct the model, or the files and programs that it needs."
    if timeout_in(headline) is not None:
        return "Raise timeout if the run only needs longer, or else try your own model there."
    is_driver = "model's driver" in headline
    is_solver = is_driver or "Solver '" in headline or "failed to converge" in headline
    if is_solver and not nominal_works:
        return (
            "It fails at the nominal point too, so it lacks a good start or this design has no "
            "solution. Have model return a Problem on which you have set the guesses with "
            "set_val, or which you have run; or tighten the bounds of the design."
        )
    if is_solver:
        what = "driver" if is_driver else "solver"
        return (
            f"It also failed from the nominal solution. Run your own Problem at these inputs: the "
            f"{what} may need more iterations or a better start, or the distribution may reach "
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
