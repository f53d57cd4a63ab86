"""A problem's own samples, as they would have been drawn from the widened fit."""

from __future__ import annotations

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.study.sources import Source
from openmdao_cribdo.uncertainty.designs import METHODS, standard_normal
from openmdao_cribdo.uncertainty.sample_set import Origin, SampleSet, with_provenance
from openmdao_cribdo.uncertainty.uncertainty import from_normal


def widened_samples(source: Source) -> tuple[Array, dict[str, SampleSet]]:
    """Return their standard normal points, and the samples by the path of each group.

    Samples that were not drawn plainly, as those that importance sampling has left, give way to
    Sobol points. Groups that share their samples go on doing so.
    """
    given = [group.samples_in_use for group in source.groups]
    if not given or source.fit is None:
        return np.empty((0, 0)), {}
    origins, blocks, longest = [], [], max(map(len, given))
    for own in given:
        assert own.origin is not None
        joint, method, seed = own.origin.uncertainty, own.origin.method, own.origin.seed
        origins.append(Origin(joint, method := method if method in METHODS else "sobol", seed))
        drawn = standard_normal(len(own), joint.dimension, method, np.random.default_rng(seed))
        blocks.append(drawn[np.arange(longest) % len(own)])
    points, ends = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks])
    columns = np.split(source.fit.wide.to_fitted(points, 0), ends[:-1], axis=1)
    wide = {
        (own.origin, len(own)): with_provenance(
            from_normal(origin.uncertainty, block[: len(own)]), origin
        )
        for own, origin, block in zip(given, origins, columns, strict=True)
    }
    groups = {*source.groups, *(group for risk in source.risks for group in risk.groups)}
    return points, {
        g.pathname: wide[g.samples_in_use.origin, len(g.samples_in_use)] for g in groups
    }
