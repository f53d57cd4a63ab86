"""The certificate: what was shown about a design, and its stored form."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from openmdao_cribdo._json import decoded_number, encoded
from openmdao_cribdo.certificate.findings import VERDICTS, CertifiedRisk, Findings
from openmdao_cribdo.certificate.notebook import as_html
from openmdao_cribdo.certificate.replay import fresh_samples_of, uncertainty_of
from openmdao_cribdo.certificate.summary import summary
from openmdao_cribdo.files.decoding import as_text
from openmdao_cribdo.files.paths import PathLike, existing_file, naming, replacing
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty

FORMAT, FORMAT_VERSION = "openmdao_cribdo.certificate", 3
# The fields that each version has added, to the certificate and to a risk.
_ADDED = {
    2: (
        ["assumptions", "low_fidelity_runs", "provenance"],
        ["one_sided", "reliability_index", "design_points", "importance"],
    ),
    3: (
        ["sensitivities", "sensitivity_errors", "fits"],
        ["sensitivities", "sensitivity_errors", "price", "price_error", "curve"],
    ),
}
_BY_INPUT = ["sensitivities", "sensitivity_errors"]
# The fields of a risk that are a number, or an array with one for each entry.
_NUMBERS = [name for name, kind in get_type_hints(CertifiedRisk).items() if kind is Any]


@dataclass(frozen=True)
class Certificate(Findings):
    """What ``certify`` and ``optimize`` found out about a design. ``print`` it to read it.

    Attributes
    ----------
    risks : dict
        A record of each risk, by its component's path.
    confidence : float
        A design over a limit is called "holds" with a probability of at most one minus this.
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
        sampled model, its distributions or its data's checksum, their dependence and its other
        inputs. "samples" has each risk's seed, and "versions" those of the software.
    sensitivities, sensitivity_errors : dict
        The derivative of the optimal objective by an input's "mean" or "std", while the other is
        held, as ``[input]["mean"]``; and its standard error. They are in the variables' own units,
        and have the input's shape. A normal, lognormal, Gumbel or Weibull input keeps its family;
        any other is shifted, or stretched about its mean. They are empty unless ``optimize`` has
        converged with a driver that follows gradients. They come from the runs already made. A
        nominal objective or binding constraint whose component the inputs reach takes one more
        run, and a gradient too if they do move it.
    fits : dict
        For each risk that rests on `fitted` inputs, as plain JSON values: the number of "data" of
        each, the whole "level_back_off", the part of it that is due to few data ("back_off"), and
        the part that twice the data would save ("saved").
    notes : list of str
        What was refused, declined or left unchecked, and why.
    """

    def __str__(self) -> str:
        return summary(self)

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return as_html(self)

    def uncertainty(self, model: str | None = None) -> Uncertainty:
        """Build the distributions again. ``model`` is the group's path, if there are several."""
        return uncertainty_of(self.provenance, model)

    def fresh_samples(self, risk: str | None = None) -> SampleSet:
        """Draw again the samples that a risk was judged on. Name it if there are several.

        The weights of importance samples are their likelihood ratios over their number.
        """
        return fresh_samples_of(self.provenance, risk)

    def to_json(self) -> str:
        """Return the certificate as JSON, with "inf", "-inf" and "nan" as text."""
        fields = encoded(asdict(self))
        version = _reduced(fields)
        header = {"format": FORMAT, "format_version": version, "verdict": self.verdict}
        return json.dumps(header | fields, indent=1, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Certificate:
        """Return the certificate that `to_json` gave."""
        try:
            fields = json.loads(text.lstrip("\ufeff"), object_pairs_hook=_without_repeats)
            kind, version = fields.pop("format"), fields.pop("format_version")
            if kind != FORMAT:
                raise ValueError(f"its format is {kind!r}")
            if not isinstance(version, int | float):
                raise ValueError(f"its format_version is {version!r}, which is no number")
            if version <= FORMAT_VERSION:
                _check_complete(fields, version)
                return cls._from_fields(fields)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"this is no certificate of openmdao_cribdo, or a damaged one: {cause}."
            ) from None
        raise ValueError(
            f"the certificate has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade openmdao_cribdo."
        )

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Certificate:
        verdict = fields.pop("verdict")
        fields["risks"] = {name: _risk(stored) for name, stored in fields["risks"].items()}
        fields["design"] = _values(fields["design"])
        fields |= _values({key: fields[key] for key in ("objective", "lower_bound", "gap")})
        certificate = cls(**_typed(Findings, fields | _by_input(fields)))
        if verdict != certificate.verdict:
            raise ValueError(f"its verdict {verdict!r} is not that of its risks")
        return certificate

    def write(self, path: PathLike) -> None:
        """Write the JSON form to a file."""
        with replacing(Path(path)) as stream:
            stream.write(self.to_json().encode())

    @classmethod
    def read(cls, path: PathLike) -> Certificate:
        """Read a file that `write` made."""
        file = existing_file(path)
        with naming(file):
            text, is_guessed = as_text(file.read_bytes())
            if is_guessed:
                raise ValueError(
                    "the certificate was saved again in an encoding that is not Unicode, probably "
                    "Windows-1252 (cp1252), so its text may be garbled. Save it as UTF-8."
                )
            return cls.from_json(text)


def _places(fields: dict[str, Any], version: int) -> list[tuple[dict[str, Any], str]]:
    """Return each record with each of the keys that a version has added to it."""
    own, of_risks = _ADDED[version]
    risks = fields["risks"].values()
    return [(fields, key) for key in own] + [(risk, key) for risk in risks for key in of_risks]


def _reduced(fields: dict[str, Any]) -> int:
    """Drop the fields of versions that are not used, so that an old certificate stays as it was.

    Return the version that is left.
    """
    has_cut_sets = any(risk["system"] not in (None, "series") for risk in fields["risks"].values())
    for version in sorted(_ADDED, reverse=True):
        places = _places(fields, version)
        is_used = any(record[key] or isinstance(record[key], float) for record, key in places)
        if is_used or (version == 2 and has_cut_sets):
            return version
        for record, key in places:
            del record[key]
    return 1


def _risk(stored: dict[str, Any]) -> CertifiedRisk:
    fields = stored | _values({key: stored[key] for key in _NUMBERS if key in stored})
    fields["design_points"] = [_values(point) for point in stored.get("design_points", [])]
    fields["importance"] = _values(stored.get("importance", {}))
    curve = stored.get("curve", {})
    fields["curve"] = _values(curve) | ({"entry": int(curve["entry"])} if curve else {})
    risk = CertifiedRisk(**_typed(CertifiedRisk, fields | _by_input(stored)))
    if risk.verdict not in (None, *VERDICTS):
        raise ValueError(f"{risk.verdict!r} is no verdict")
    return risk


def _check_complete(fields: dict[str, Any], version: float) -> None:
    """A lost field must not pass for one that is empty."""
    if version < 2:
        return
    later = {key for number in _ADDED if number > version for _, key in _places(fields, number)}
    for kind, records in ((Findings, [fields]), (CertifiedRisk, fields["risks"].values())):
        wanted = get_type_hints(kind).keys() - later
        for name in (name for record in records for name in wanted - record.keys()):
            raise KeyError(name)


def _by_input(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: {x: _values(own) for x, own in stored.get(key, {}).items()} for key in _BY_INPUT}


def _typed(kind: type, fields: dict[str, Any]) -> dict[str, Any]:
    """Refuse a flag or a count that another program has turned into text: "false" is true."""
    hints, typed = get_type_hints(kind), {}
    for name, value in fields.items():
        if name not in hints:
            raise ValueError(f"{name!r} is none of its fields")
        options = get_args(hints[name]) if isinstance(hints[name], UnionType) else [hints[name]]
        kinds = tuple(get_origin(option) or option for option in options)
        if type(value) in (int, float) and type(value) not in kinds and value % 1 == 0:
            value = int(value) if int in kinds else float(value) if float in kinds else value
        if Any not in kinds and not isinstance(value, kinds):
            raise ValueError(f"its {name} is {value!r}")
        typed[name] = value
    return typed


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"it has {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} twice")
    return found


def _values(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: decoded_number(value) for name, value in stored.items()}
