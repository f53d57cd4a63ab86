"""Whether a design meets its constraints, whatever the driver has said."""

from collections.abc import Collection
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo.certificate.summary import shown

TOLERANCE = 1e-4  # IPOPT's default constr_viol_tol: it claims success that far outside.


def violations(prob: om.Problem, ignored: Collection[str] = ()) -> dict[str, tuple[float, str]]:
    """Return the scaled size and a description of each violation, except at ignored sources.

    A violation counts above ``TOLERANCE`` in the driver's scaling. Where the scaled bound is
    small, as an unscaled probability of 1e-6 is, the tolerance is relative to it.
    """
    variables, _, constraints = _openmdao.driver_metadata(prob)
    found = {}
    for metas, values in (
        (variables, prob.driver.get_design_var_values(driver_scaling=False)),
        (constraints, prob.driver.get_constraint_values(driver_scaling=False)),
    ):
        for name, meta in metas.items():
            if meta["source"] not in ignored and not meta.get("discrete"):
                worst = _worst(meta, np.ravel(values[name]))
                if worst is not None:
                    found[name] = (worst[0], f"{name!r} is {worst[1]}")
    return found


def _worst(meta: dict[str, Any], value: Any) -> tuple[float, str] | None:
    worst = None
    scaler = np.abs(meta["total_scaler"] if meta["total_scaler"] is not None else 1.0)
    adder = meta["total_adder"] if meta["total_adder"] is not None else 0.0
    for side, word in (("lower", "below"), ("upper", "above"), ("equals", "not")):
        if meta.get(side) is None:
            continue
        bound = np.broadcast_to(meta[side], value.shape)
        beyond = {"lower": bound - value, "upper": value - bound, "equals": abs(value - bound)}[
            side
        ]
        size = np.abs((bound + adder) * scaler)
        allowed = TOLERANCE * np.where(size > 0, np.clip(size, 0, 1), 1) + 1e-8 * size
        excess = np.where(
            beyond * scaler <= allowed, 0.0, np.nan_to_num(beyond * scaler, nan=1e300)
        )
        at = int(excess.argmax())
        if excess[at] > 0 and (worst is None or excess[at] > worst[0]):
            worst = (float(excess[at]), f"{shown(value[at], 7)}, {word} {shown(bound[at], 7)}")
    return worst
