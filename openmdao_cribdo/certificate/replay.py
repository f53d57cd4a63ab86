"""The distributions and the fresh samples of a certificate, from its provenance alone."""

import numpy as np

from openmdao_cribdo._json import decoded_number
from openmdao_cribdo.errors import check_choice, check_memory
from openmdao_cribdo.reliability.proposal import Proposal
from openmdao_cribdo.uncertainty.records import Record, rebuilt_uncertainty
from openmdao_cribdo.uncertainty.sample_set import SampleSet, with_provenance
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty, from_normal

_NUMBERS_STORED = 50_000


def if_small(arrays: Record) -> Record | None:
    """Return what it takes to draw a stage's samples again, unless it would swamp the rest."""
    return arrays if max(map(np.size, arrays.values())) <= _NUMBERS_STORED else None


def first_normal(seed: int) -> float:
    """Return the number by which a seed's stream is recognised."""
    return float(np.random.default_rng(seed).standard_normal())


def uncertainty_of(provenance: Record, model: str | None) -> Uncertainty:
    model, record = _chosen(provenance, "models", "model", model)
    if "data" in record:
        raise ValueError(f"{model!r} was given measured data, so it has no distributions.")
    return rebuilt_uncertainty(record)


def fresh_samples_of(provenance: Record, risk: str | None) -> SampleSet:
    risk, drawn = _chosen(provenance, "samples", "risk", risk)
    method, count = drawn["method"], int(drawn["count"])
    # Risks behind the user's own components share one stream, of all their models side by side.
    shared = (own for own in provenance["samples"].values() if own["seed"] == drawn["seed"])
    paths = list(dict.fromkeys(path for own in (drawn, *shared) for path in own["models"]))
    key = {"importance sampling": "proposal", "surrogate": "picked"}.get(method)
    stored = provenance["models"][paths[0]].get(key) if key and len(paths) == 1 else None
    if len(paths) != 1 or (method != "fresh samples" and stored is None):
        raise ValueError(
            f"{risk!r} was judged by {method} of {', '.join(map(repr, paths))}, and the "
            "certificate does not hold all that it takes to draw those samples. The same call with "
            "the same seed gives them again."
        )
    if not isinstance(drawn["seed"], int) or not np.isclose(
        first_normal(drawn["seed"]), drawn["first_normal"], 1e-9, 0
    ):
        raise ValueError(
            f"The seed {drawn['seed']!r} does not give the samples that it gave. Use the original "
            "file, since many JSON tools round so long a number, and NumPy "
            f"{provenance['versions']['numpy']}."
        )
    uncertainty, rng = uncertainty_of(provenance, paths[0]), np.random.default_rng(drawn["seed"])
    check_memory(count, 32 * uncertainty.dimension)
    arrays = {name: decoded_number(value) for name, value in (stored or {}).items()}
    if stored is None:
        points, masses = rng.standard_normal((count, uncertainty.dimension)), None
    elif key == "picked":
        points, masses = arrays["points"], arrays["masses"]
    else:
        points = (proposal := Proposal(**arrays)).draw(count, "random", rng)
        masses = proposal.likelihood_ratios(points) / count
    if widened := provenance["models"][paths[0]].get("widened"):
        points, ratios = uncertainty.from_widened(points, decoded_number(widened["factors"]))
        masses = ratios / count if masses is None else ratios * masses
    samples = from_normal(uncertainty, points, masses)
    return samples if masses is None else with_provenance(samples, None, count)


def _chosen(provenance: Record, part: str, what: str, name: str | None) -> tuple[str, Record]:
    if not provenance:
        raise ValueError("The certificate has format version 1, which records no inputs.")
    known = provenance[part]
    name = next(iter(known)) if name is None and len(known) == 1 else name
    check_choice(what, name, known)
    return str(name), known[name]
