"""Uncertain inputs as plain JSON values, from which they can be built again with no pickle."""

import hashlib
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special, stats

from openmdao_cribdo._json import decoded_number, encoded
from openmdao_cribdo._typing import Array
from openmdao_cribdo.uncertainty.conditional import ConditionalMarginal
from openmdao_cribdo.uncertainty.distribution import Distribution
from openmdao_cribdo.uncertainty.expressions import expression_of, parsed
from openmdao_cribdo.uncertainty.fitted import Fitted
from openmdao_cribdo.uncertainty.joint import JointDistribution
from openmdao_cribdo.uncertainty.kernel_density import KernelDensity
from openmdao_cribdo.uncertainty.marginal import Marginal, as_distribution
from openmdao_cribdo.uncertainty.sample_set import SampleSet
from openmdao_cribdo.uncertainty.scipy_distribution import ScipyDistribution
from openmdao_cribdo.uncertainty.scipy_source import parameters
from openmdao_cribdo.uncertainty.truncation import Truncated
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty

Record = dict[str, Any]
QUANTILE_DEPTHS = np.linspace(-4, 4, 33)  # In standard normals, for what cannot be rebuilt.


def record_of_distributions(joint: JointDistribution) -> Record:
    """Return "inputs" and "dependence"."""
    inputs = {
        name: {
            "distribution": _record_of_input(marginal),
            "mean": marginal.mean(),
            "std": marginal.std(),
            "units": joint.units.get(name),
        }
        for name, marginal in joint.marginals.items()
    }
    dependence = {
        "copula": "normal",
        "measure": "rank_correlation" if joint.of_ranks else "correlation",
        "pairs": [[joint.labels[i], joint.labels[j], r] for (i, j), r in joint.pairs.items()],
    }
    # The order of the inputs decides the samples, and not every JSON tool keeps that of keys.
    return encoded({"inputs": inputs, "order": list(inputs), "dependence": dependence})


def record_of_data(samples: SampleSet) -> Record:
    """Return "inputs" and "data". The checksum is of the values, whatever file they came from."""
    digest, mass, inputs = hashlib.sha256(), samples.probabilities, {}
    for name in samples:
        mean = np.average(samples[name], axis=0, weights=mass)
        variance = np.average((samples[name] - mean) ** 2, axis=0, weights=mass)
        inputs[name] = {"mean": mean, "std": np.sqrt(variance), "units": samples.units.get(name)}
    for name in sorted(samples):
        digest.update(name.encode() + b"\0" + samples[name].astype("<f8").tobytes())
    if samples.weights is not None:
        digest.update(samples.weights.astype("<f8").tobytes())
    data = {"rows": len(samples), "weighted": mass is not None, "sha256": digest.hexdigest()}
    return encoded({"inputs": inputs, "data": data})


def rebuilt_uncertainty(record: Record) -> Uncertainty:
    """Return the Uncertainty that `record_of_distributions` was given."""
    inputs, dependence = record["inputs"], record["dependence"]
    marginals = {name: rebuilt(inputs[name]["distribution"], name) for name in record["order"]}
    pairs: Any = {(first, second): value for first, second, value in dependence["pairs"]}
    units = {name: stored["units"] for name, stored in inputs.items()}
    return Uncertainty(marginals, units=units, **{dependence["measure"]: pairs})


def rebuilt(record: Record, name: str) -> Distribution:
    """Return the distribution of the input ``name``, from its record."""
    kind = record["kind"]
    given = {key: decoded_number(value) for key, value in record.get("parameters", {}).items()}
    if kind == "truncated":
        parent = rebuilt(record["of"], name)
        return Truncated(parent, np.asarray(given["lower"]), np.asarray(given["upper"]))
    if kind == "kernel_density":
        return KernelDensity(**given, sha256=record["sha256"])
    if fit := record.get("fitted"):
        return Fitted(decoded_number(fit["data"]), fit["family"])
    if kind == "histogram":
        source = stats.rv_histogram((given.pop("density"), given.pop("edges")), density=True)
        source = source(**given)
    elif kind == "values":
        source = stats.rv_discrete(values=(given.pop("values"), given.pop("probabilities")))
        source = source(**given)
    elif kind == "expression":
        source = parsed(record["expression"])
    elif kind == "scipy" and isinstance(
        family := getattr(stats, record["family"], None), stats.rv_continuous | stats.rv_discrete
    ):
        source = family(**{k: _as_given(v) for k, v in record["parameters"].items()})
    else:
        raise ValueError(
            f"The distribution of {name!r} ({record.get('name', kind)}) cannot be rebuilt from a "
            "certificate. Take it from the program that made the certificate."
        )
    return as_distribution(source, f"Input {name!r}")


def _as_given(value: Any) -> Any:
    """Whole numbers stay whole, as some families insist."""
    array = np.asarray(value)
    return array[()] if array.dtype.kind == "i" else decoded_number(value)


def _record_of_input(marginal: Marginal) -> Record:
    if not isinstance(marginal, ConditionalMarginal):
        return _record(marginal.distribution)
    return {
        "kind": "conditional",
        "name": f"a function of {', '.join(marginal.given)}",
        "given": marginal.given,
        "quantiles": np.quantile(marginal.drawn, special.ndtr(QUANTILE_DEPTHS), axis=0),
    }


def _record(distribution: Distribution) -> Record:
    if isinstance(distribution, Truncated):
        bounds = {"lower": distribution.lower, "upper": distribution.upper}
        record: Record = {
            "kind": "truncated",
            "of": _record(distribution.parent),
            "parameters": bounds,
        }
        return record | (
            {"quantiles": _quantiles(distribution)} if "quantiles" in record["of"] else {}
        )
    if isinstance(distribution, KernelDensity):
        given = {key: getattr(distribution, key) for key in ("bandwidth", "centres", "counts")}
        return {"kind": "kernel_density", "sha256": distribution.sha256, "parameters": given}
    assert isinstance(distribution, ScipyDistribution)
    source = distribution.source
    if distribution.family_name:
        given = {key: np.asarray(value) for key, value in parameters(source).items()}
        record = {"kind": "scipy", "family": distribution.family_name, "parameters": given}
        if fit := distribution.fit:
            record["fitted"] = {"family": fit.family, "data": fit.data}
        return record
    quantiles = _quantiles(distribution)
    # Whatever goes wrong with a distribution of the user's own, it is only not rebuildable.
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        record = encoded(_likely_record(source))
        if np.allclose(_quantiles(rebuilt(record, "")), quantiles, 0, 1e-12 * np.ptp(quantiles)):
            return record
    own = type(getattr(source, "dist", source))
    name = expression_of(source) if hasattr(source, "icdf") else own.__qualname__
    return {"kind": "not rebuildable", "name": name, "quantiles": quantiles}


def _quantiles(distribution: Distribution) -> Array:
    return distribution.from_normal(np.multiply.outer(QUANTILE_DEPTHS, np.ones(distribution.shape)))


def _likely_record(source: Any) -> Record:
    family = getattr(source, "dist", source)
    given = parameters(source) if hasattr(source, "dist") else {}
    if isinstance(family, stats.rv_histogram):
        edges = np.asarray(vars(family)["_hbins"])  # SciPy offers no other way to them.
        given |= {"edges": edges, "density": family.pdf((edges[1:] + edges[:-1]) / 2)}
        return {"kind": "histogram", "parameters": given}
    if hasattr(family, "xk"):
        given |= {"values": family.xk, "probabilities": family.pk}
        return {"kind": "values", "parameters": given}
    return {"kind": "expression", "expression": expression_of(source)}
