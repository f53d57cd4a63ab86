"""A certificate's sensitivities, prices and fits, ranked and in words."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from openmdao_cribdo._json import decoded_number
from openmdao_cribdo.certificate.findings import CertifiedRisk, Findings
from openmdao_cribdo.certificate.table import rows_of
from openmdao_cribdo.certificate.wording import listed, shown, with_error
from openmdao_cribdo.measures.risk import PROBABILITIES, TITLES


class Effect(NamedTuple):
    """The derivatives by one scalar input's mean and std, and the ``scatter`` that it has."""

    label: str
    scatter: float
    mean: float
    mean_error: float
    std: float
    std_error: float


def ranked(certificate: Findings, name: str | None = None) -> list[Effect]:
    """Return the effects on the optimal objective, or on a risk, with the strongest first.

    Of a risk with many entries they are those of the entry that `subject` names.
    """
    source = certificate if name is None else certificate.risks[name]
    inputs, effects = inputs_of(certificate, name), []
    for key, own in source.sensitivities.items():
        errors, scatter = source.sensitivity_errors[key], decoded_number(inputs[key]["std"])
        columns = [part[moment] for moment in ("mean", "std") for part in (own, errors)]
        if isinstance(source, CertifiedRisk):
            entry, count = source.curve.get("entry", 0), np.size(source.estimate)
            columns = [np.reshape(column, (count, -1))[entry] for column in columns]
        rows = np.transpose(np.broadcast_arrays(*map(np.ravel, [scatter, *columns]))).tolist()
        effects += [Effect(key + f"[{i}]" * (len(rows) > 1), *row) for i, row in enumerate(rows)]
    effects = [effect for effect in effects if math.isfinite(effect.mean)]
    return sorted(effects, key=lambda e: -np.nan_to_num(e.scatter * math.hypot(e.mean, e.std)))


def inputs_of(certificate: Findings, name: str | None) -> dict[str, Any]:
    """Return the record of each uncertain input of a risk, or of them all."""
    models = certificate.provenance.get("models", {})
    paths = certificate.provenance.get("samples", {}).get(name, {}).get("models", models)
    return {key: own for path in paths for key, own in models[path]["inputs"].items()}


def subject(certificate: Findings, name: str | None) -> str:
    """Return what the effects of `ranked` are on."""
    if name is None:
        return "the optimal objective"
    risk = certificate.risks[name]
    entry = f"[{risk.curve.get('entry', 0)}]" * (np.size(risk.estimate) > 1)
    return f"the {TITLES[risk.measure]} of {name}{entry}"


def effect_cells(effects: list[Effect]) -> list[tuple[str, str, str]]:
    """Return a table of the derivatives with their standard errors, under its head."""
    rows = [(e.label, with_error(*e[2:4]), with_error(*e[4:])) for e in effects]
    return [("input", "by its mean", "by its std"), *rows]


def chief_effects(certificate: Findings) -> tuple[str, list[Effect]]:
    """Return a title and the effects on the optimal objective, or else on the nearest risk."""
    name = None if certificate.sensitivities else rows_of(certificate)[0].path
    title = f"Derivatives of {subject(certificate, name)}, strongest first"
    return title, ranked(certificate, name)


def price_text(risk: CertifiedRisk) -> str | None:
    """The entries of a limit are priced together."""
    if risk.price is None or not (price := float(np.nansum(risk.price))):
        return None
    text = "price " + "of all its entries " * (np.size(risk.price) > 1)
    text += with_error(price, float(np.nansum(risk.price_error)))
    if risk.measure not in PROBABILITIES:
        return f"{text}, in the objective for each unit that the limit rises"
    return f"{text} by ln(limit): half the limit would cost about {abs(price) * math.log(2):.3g}"


def fit_text(risk: CertifiedRisk, fit: dict[str, Any]) -> str:
    """Say how much of the back-off is due to few data, and what twice as many would save."""
    counts = listed([f"{count:,} values of {name}" for name, count in fit["data"].items()])
    due, saved, whole = (
        decoded_number(fit.get(key)) for key in ("back_off", "saved", "level_back_off")
    )
    if due is None or saved is None or not np.isfinite([due, saved]).all():
        return f"fitted to {counts}"
    cost = np.nan if whole is None else whole * _cost_of_level(risk, fit.get("entry", 0))

    def part(share: float) -> str:
        return f"{share:.0%}" + (f" ({shown(share * cost, 3)} in the objective)" * bool(cost > 0))

    return (
        f"fitted to {counts}: few data cause {part(due)} of the back-off, and twice as many would "
        f"save {part(saved)}"
    )


def _cost_of_level(risk: CertifiedRisk, entry: int) -> float:
    """Return what a unit of the risk's level is worth in the objective, or NaN."""
    if risk.price is None:
        return np.nan
    price = abs(float(np.ravel(risk.price)[entry]))
    if risk.measure not in PROBABILITIES:
        return price
    return price / risk.curve.get("scale", np.nan) if risk.curve.get("entry") == entry else np.nan
