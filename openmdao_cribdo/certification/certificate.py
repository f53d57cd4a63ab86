"""The certificate: what was shown about a design, and its stored form."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from openmdao_cribdo._json import decoded_number, encoded
from openmdao_cribdo.certification.findings import CertifiedRisk, Findings
from openmdao_cribdo.certification.summary import summary
from openmdao_cribdo.files.paths import PathLike, existing_file, naming, replacing

FORMAT, FORMAT_VERSION = "openmdao_cribdo.certificate", 2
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
    "reliability_index",
]


@dataclass(frozen=True)
class Certificate(Findings):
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
        From ``optimize``: "converged", "not converged", "infeasible", "not certified",
        "out of budget" or "interrupted".
    lower_bound, gap : float or None
        With ``convex=True``, a bound on the sampled problem's optimum and the relative gap to it.
    conservative, convex : bool
        The paper's two certifiability conditions.
    model_runs, optimization_runs : int
        All the model runs of the call, and those of them that were not for the certificate.
    low_fidelity_runs : int
        The runs of a ``low_fidelity`` model, which are not among ``model_runs``.
    assumptions : list of str
        What the verdict takes for granted, beyond the model and its distributions.
    provenance : dict
        What the certificate is about, as plain JSON values. "models" has, by the path of each
        sampled model, its distributions or its data's checksum, their dependence, its fixed inputs
        and its seeds. "versions" has those of the software. Empty in format version 1.
    notes : list of str
        What was refused, declined or left unchecked, and why.
    """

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
        fields["risks"] = {name: _risk(stored) for name, stored in fields["risks"].items()}
        fields["design"] = _values(fields["design"])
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


def _risk(stored: dict[str, Any]) -> CertifiedRisk:
    fields = stored | _values({key: stored[key] for key in _NUMBERS if key in stored})
    fields["design_points"] = [_values(point) for point in stored.get("design_points", [])]
    fields["importance"] = _values(stored.get("importance", {}))
    return CertifiedRisk(**fields)


def _values(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: decoded_number(value) for name, value in stored.items()}
