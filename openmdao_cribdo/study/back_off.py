"""Moves a problem's limits inward while a driver runs."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import constrained_entries


@contextmanager
def tightened(problem: RiskProblem, margins: Mapping[str, Array]) -> Iterator[None]:
    """Move each risk's limits inward by its margin, for the drivers that start in this block."""
    with ExitStack() as stack:
        for risk in problem.risks:
            margin, component = margins.get(risk.name), risk.component
            if margin is None:
                continue
            if isinstance(component, RiskComp) and component.limit and not risk.constraints:
                stack.enter_context(component.limit.tightened(margin))
            for meta in risk.constraints:
                step = margin[constrained_entries(meta, len(margin))] * (meta["unit_scaler"] or 1)
                inward = {"upper": -1} if risk.risk.is_probability else {"upper": -1, "lower": 1}
                for side, direction in inward.items():
                    if meta[side] is not None:
                        stack.callback(meta.update, {side: meta[side]})
                        meta[side] = meta[side] + direction * step
        yield
