"""The certificate: what was shown about a design, and its stored form."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from openmdao_cribdo._json import decoded_number, encoded
from openmdao_cribdo.certification.summary import summary
from openmdao_cribdo.files.paths import PathLike, existing_file, naming, replacing

FORMAT, FORMAT_VERSION = "openmdao_cribdo.certificate", 1
_NUMBERS = [
    "estimate",
    "lower",
    "upper",
    "limit",
    "threshold",
    "sampled_value",
    "pof",
    "bpof",
    "quantile",
    "superquantile",
    "buffer",
]


@dataclass(frozen=True)
class CertifiedRisk:
    """One risk, estimated again. Numbers are floats, or arrays if there is a risk for each entry.

    Attributes
    ----------
    estimate, lower, upper
        The measure and its confidence interval.
    limit, verdict
        "holds", "violated" or "inconclusive"; both are None for a risk that has no limit.
    samples_needed
        For an inconclusive verdict, about how many samples would decide it.
    method, num_samples, in_sample
        "fresh samples", "importance sampling" or "bootstrap". The last is in-sample: it uses the
        data that the design was fitted to.
    effective_tail_samples
        The number of equally weighted samples that the tail is worth.
    sampled_value
        The measure on the problem's own samples.
    pof, bpof, quantile, superquantile, buffer
        The paper's measures of conservativeness, where the risk's levels define them. ``buffer``
        is the distance from bPoF's lambda to the threshold.
    """

    measure: str
    alpha: float | None
    threshold: Any
    tail: str
    system: str | None
    units: str | None
    estimate: Any
    lower: Any
    upper: Any
    limit: Any
    verdict: str | None
    samples_needed: int | None
    method: str
    num_samples: int
    in_sample: bool
    effective_tail_samples: float | None
    sampled_value: Any
    pof: Any = None
    bpof: Any = None
    quantile: Any = None
    superquantile: Any = None
    buffer: Any = None


@dataclass(frozen=True)
class Certificate:
    """What ``certify`` and ``optimize`` found out about a design. ``print`` it to read it.

    Attributes
    ----------
    risks : dict
        A record of each risk, by its component's path.
    confidence : float
        The probability with which the intervals of all limited risks hold together.
    design, objective, units
        The design variables by name and the objective's value, unscaled and in the model's units.
        ``units`` has those that are set, by name and under "objective".
    feasible : bool
        Whether the bounds and the other constraints are met; after ``optimize``, also the limits
        on the problem's own samples.
    status : str or None
        From ``optimize``: "converged", "not converged", "infeasible", "not certified" or
        "out of budget".
    lower_bound, gap : float or None
        With ``convex=True``, a bound on the sampled problem's optimum and the relative gap to it.
    conservative, convex : bool
        The paper's two certifiability conditions.
    model_runs, optimization_runs : int
        All the model runs of the call, and those of them that were not for the certificate.
    notes : list of str
        What was refused, declined or left unchecked, and why.
    """

    risks: dict[str, CertifiedRisk]
    confidence: float
    design: dict[str, Any]
    objective: float | None
    feasible: bool
    conservative: bool
    units: dict[str, str] = field(default_factory=dict)
    convex: bool = False
    lower_bound: float | None = None
    gap: float | None = None
    status: str | None = None
    model_runs: int = 0
    optimization_runs: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str | None:
        """The worst verdict of any limit, or None if there is no limit."""
        found = {risk.verdict for risk in self.risks.values()}
        return next((v for v in ("violated", "inconclusive", "holds") if v in found), None)

    def __str__(self) -> str:
        return summary(self)

    def to_json(self) -> str:
        """Return the certificate as JSON, with "inf", "-inf" and "nan" as text."""
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "verdict": self.verdict}
        return json.dumps(header | encoded(asdict(self)), indent=1, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Certificate:
        """Return the certificate that `to_json` gave."""
        try:
            fields = json.loads(text)
            kind, version = fields.pop("format"), fields.pop("format_version")
            if kind != FORMAT:
                raise KeyError(kind)
            if version <= FORMAT_VERSION:
                return cls._from_fields(fields)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(
                "this is no certificate of openmdao_cribdo, or a damaged one."
            ) from None
        raise ValueError(
            f"the certificate has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade openmdao_cribdo."
        )

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Certificate:
        del fields["verdict"]
        fields["risks"] = {
            name: CertifiedRisk(**risk | {key: decoded_number(risk[key]) for key in _NUMBERS})
            for name, risk in fields["risks"].items()
        }
        fields["design"] = {name: decoded_number(value) for name, value in fields["design"].items()}
        return cls(
            **fields | {k: decoded_number(fields[k]) for k in ("objective", "lower_bound", "gap")}
        )

    def write(self, path: PathLike) -> None:
        """Write the JSON form to a file."""
        with replacing(Path(path)) as stream:
            stream.write(self.to_json().encode())

    @classmethod
    def read(cls, path: PathLike) -> Certificate:
        """Read a file that `write` made."""
        file = existing_file(path)
        with naming(file):
            return cls.from_json(file.read_text("utf-8-sig", errors="replace"))
