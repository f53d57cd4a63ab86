"""Keep a driver near the design at which a prediction was made."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.problem import RiskProblem


@contextmanager
def move_limits(problem: RiskProblem, part: float) -> Iterator[Callable[[], bool]]:
    """Let each design variable move by this part of its size, for the drivers of this block.

    What is yielded says whether the design is held by one of these limits.
    """

    def design() -> dict[str, Array]:
        return problem.prob.driver.get_design_var_values(driver_scaling=False)

    start, own, narrowed = design(), problem.own_variables(), []
    with ExitStack() as stack:
        for name, meta in _openmdao.driver_metadata(problem.prob)[0].items():
            if meta["source"] in own:
                continue
            low = -np.inf if meta["lower"] is None else meta["lower"]
            high = np.inf if meta["upper"] is None else meta["upper"]
            unit = 1 / np.abs(1.0 if meta["scaler"] is None else meta["scaler"])
            here = np.clip(start[name], low, high)
            step = part * np.maximum(np.abs(here), np.minimum(unit, np.subtract(high, low)))
            stack.callback(meta.update, lower=meta["lower"], upper=meta["upper"])
            meta.update(lower=np.maximum(here - step, low), upper=np.minimum(here + step, high))
            narrowed.append((name, here, step))
        yield lambda: any(np.any(np.abs(design()[n] - x) > 0.999 * s) for n, x, s in narrowed)
