"""A recorded run: its history, design, risks, final samples and certificate."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import openmdao.api as om

from openmdao_cribdo._typing import Array
from openmdao_cribdo.certificate.findings import CertifiedRisk
from openmdao_cribdo.certificate.record import Certificate
from openmdao_cribdo.errors import suggestion
from openmdao_cribdo.measures.risk import Risk
from openmdao_cribdo.uncertainty.sample_set import SampleSet


@dataclass(frozen=True)
class RecordedRisk(Risk):
    """A risk's definition (measure, alpha, threshold, limit, tail, system, units), and its data.

    Attributes
    ----------
    value
        The measure at the last design. None if the recorder did not keep it.
    samples, probabilities
        The final samples of its output, and each one's probability if they are not all equal.
    inputs : SampleSet
        The uncertain inputs of those samples.
    certified, input_records
        What the run's certificate has on it, and on each of its uncertain inputs.
    """

    name: str = ""
    output: str | None = None
    value: Any = None
    samples: Array | None = field(default=None, repr=False)
    probabilities: Array | None = field(default=None, repr=False)
    inputs: SampleSet | None = None
    certified: CertifiedRisk | None = field(default=None, repr=False)
    input_records: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Run:
    """What a recorder file says about a run. Values are unscaled, in the model's units.

    Attributes
    ----------
    history : dict
        For each design variable, objective, constraint and recorded risk, a row for each case.
    design : dict
        The design variables of the last case.
    objective_name, objective
        The objective's name in ``history``, and its last value.
    constraints : dict
        For each constraint's name in ``history``, its (lower, upper) bounds; None where open.
    units : dict
        The units of those variables in ``history`` that have any.
    risks : dict
        A `RecordedRisk` for each risk component, by its path.
    certificate : Certificate or None
    """

    name: str
    history: dict[str, Array] = field(repr=False)
    design: dict[str, Array]
    objective_name: str | None
    objective: float | None
    constraints: dict[str, tuple[Any, Any]]
    units: dict[str, str]
    risks: dict[str, RecordedRisk]
    certificate: Certificate | None = field(default=None, repr=False)

    def restart(self, prob: om.Problem) -> None:
        """Set the design variables of a problem that is set up to the last recorded design."""
        known = {meta["prom_name"] for meta in prob.model.get_io_metadata().values()}
        if not self.design:
            raise ValueError(f"{self.name} holds no design to start from.")
        for name in self.design:
            if name not in known:
                raise ValueError(
                    f"{self.name} has the design variable {name!r}, and this problem has no such "
                    f"variable. {suggestion(name, known)}"
                )
        for name, value in self.design.items():
            prob.set_val(name, value, units=self.units.get(name))
