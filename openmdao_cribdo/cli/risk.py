"""``cribdo risk``: the four measures of a column of data."""

import json
import warnings
from argparse import Namespace

from openmdao_cribdo._json import encoded
from openmdao_cribdo.errors import RiskWarning, check_probability
from openmdao_cribdo.measures.bootstrap import bootstrap_interval, collect
from openmdao_cribdo.measures.intervals import FEWEST, Interval, interval, tail_size
from openmdao_cribdo.measures.risk import TITLES
from openmdao_cribdo.measures.validation import as_levels, orientation
from openmdao_cribdo.uncertainty.sample_set import SampleSet


def execute(arguments: Namespace) -> int:
    p = 1 - check_probability("--alpha", arguments.alpha)
    error = 1 - check_probability("--confidence", arguments.confidence, closed=False)
    sign, threshold = orientation("--tail", arguments.tail), arguments.threshold
    level = None if threshold is None else sign * float(as_levels("--threshold", threshold))
    samples, name = _read(arguments)
    collected = collect(sign * samples[name].ravel(), samples.probabilities, p, level)
    found = {}
    for measure in ("pof", "bpof") * (level is not None) + ("quantile", "superquantile"):
        # A count and an order statistic have exact intervals; likelihood ratios are not resampled.
        exact = samples.weights is None and measure in ("pof", "quantile")
        if exact or samples.population:
            estimate, lower, upper = interval(measure, collected, error)
        else:
            estimate, lower, upper = bootstrap_interval(measure, collected, error, seed=0)
        mirrored = sign < 0 and not measure.endswith("pof")
        found[measure] = Interval(
            *((-estimate, -upper, -lower) if mirrored else (estimate, lower, upper))
        )
    if p > 0.5:
        warnings.warn(
            f"--alpha {arguments.alpha} takes the worst {p:.0%} of the rows. It is the reliability "
            f"level for either tail: for the worst {1 - p:.0%}, write {p:g}.",
            RiskWarning,
            stacklevel=1,
        )
    in_tail = tail_size(collected.distribution(), p)
    if 0 < in_tail < FEWEST:
        warnings.warn(
            f"only {in_tail:.3g} of the {len(samples):,} rows are in the tail of --alpha "
            f"{arguments.alpha}. An interval for it needs at least {round(FEWEST / p):,} rows.",
            RiskWarning,
            stacklevel=1,
        )
    _print(arguments, samples, name, found)
    return 0


def _read(arguments: Namespace) -> tuple[SampleSet, str]:
    keys = ("header_row", "decimal", "encoding", "sheet", "missing")
    options = {key: getattr(arguments, key) for key in keys}
    columns = None if arguments.column is None else [arguments.column]
    samples = SampleSet.read(arguments.file, arguments.weights, columns=columns, **options)
    names = samples.keys()
    if len(names) > 1:
        raise ValueError(
            f"{arguments.file} has the columns {', '.join(names)}. Choose one with --column."
        )
    if samples[names[0]][0].size > 1:
        raise ValueError(f"{names[0]!r} has several entries in each row. Choose a single column.")
    return samples, names[0]


def _print(arguments: Namespace, samples: SampleSet, name: str, found: dict[str, Interval]) -> None:
    units = samples.units.get(name)
    if arguments.json:
        keys = ("threshold", "alpha", "tail", "confidence")
        result = {"column": name, "units": units, "num_samples": len(samples)}
        result |= {key: getattr(arguments, key) for key in keys}
        print(json.dumps(encoded(result | {m: i._asdict() for m, i in found.items()}), indent=1))
        return
    heading = f"{name} [{units}]" if units else name
    print(f"{heading}: {len(samples):,} rows, taken as independent; {arguments.tail} tail")
    print(f"{'':28}{'estimate':>13}   {100 * arguments.confidence:g}% interval")
    for measure, (estimate, lower, upper) in found.items():
        level = arguments.threshold if measure.endswith("pof") else arguments.alpha
        title = f"{TITLES[measure]} at {level:.10g}"
        print(f"{title:28}{estimate:13.6g}   {lower:.6g} to {upper:.6g}")
