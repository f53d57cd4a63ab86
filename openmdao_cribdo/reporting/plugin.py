"""The risk report as an OpenMDAO report: ``om.Problem(reports=["risk"])``.

Every program that makes a Problem imports this module, so the rest is imported only for a page.
"""

from typing import Any
from weakref import WeakSet

_reported: WeakSet = WeakSet()


def register() -> None:
    """Tell OpenMDAO of the report. This is the entry point."""
    from openmdao.utils.reports_system import register_report

    register_report(
        "risk", _after_run, "Risks, tails and certificate", "Problem", "run_driver", "post"
    )


def _after_run(prob: Any) -> None:
    from openmdao_cribdo.components.risk_comp import RiskComp
    from openmdao_cribdo.study.result_record import listeners

    if any(True for _ in prob.model.system_iter(typ=RiskComp)) and prob.comm.rank == 0:
        # OpenMDAO calls this after the first run only. A later result renews the page.
        _reported.add(prob)
        if _write not in listeners:
            listeners.append(_write)
        _write(prob, None)


def _write(prob: Any, certificate: Any) -> None:
    from openmdao_cribdo.reporting.page import write_report
    from openmdao_cribdo.reporting.reader import run_of

    if prob in _reported:
        write_report(run_of(prob, certificate), prob.get_reports_dir(force=True) / "risk.html")
