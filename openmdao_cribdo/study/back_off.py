"""Moves a problem's limits inward while a driver runs."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import RiskComp
from openmdao_cribdo.study.problem import RiskProblem
from openmdao_cribdo.study.tracked_risk import constrained_entries


@contextmanager
def tightened(problem: RiskProblem, back_offs: Mapping[str, Array]) -> Iterator[None]:
    """Move each risk's limits inward by its back-off, for the drivers that start in this block."""
    with ExitStack() as stack:
        for risk in problem.risks:
            back_off, component = back_offs.get(risk.name), risk.component
            if back_off is None:
                continue
            if isinstance(component, RiskComp) and component.limit and not risk.constraints:
                stack.enter_context(component.limit.tightened(back_off))
            for meta in risk.constraints:
                step = back_off[constrained_entries(meta, len(back_off))] * (
                    meta["unit_scaler"] or 1
                )
                inward = {"upper": -1} if risk.risk.is_probability else {"upper": -1, "lower": 1}
                moved = {
                    s: meta[s] + way * step for s, way in inward.items() if meta[s] is not None
                }
                if moved:
                    stack.enter_context(_openmdao.with_options(problem.prob.model, meta, **moved))
        yield
