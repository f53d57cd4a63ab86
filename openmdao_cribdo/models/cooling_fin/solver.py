"""Temperatures for a batch of samples, each from the cheapest model that is certain enough."""

from dataclasses import dataclass

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.models.cooling_fin import shared
from openmdao_cribdo.models.cooling_fin.geometry import DEFAULT_SIDE, count_layers
from openmdao_cribdo.models.cooling_fin.parameters import (
    NAMES,
    Batch,
    ParameterError,
    check_parameters,
    take,
)
from openmdao_cribdo.models.cooling_fin.reduced_model import ReducedModel
from openmdao_cribdo.models.cooling_fin.region import Region

DEFAULT_TOLERANCE = 1e-5

# These steer the cost only: whatever they are, a result is kept only if its bound allows.
SNAPSHOTS = (16, 48, 192)  # For each basis in turn, built around the samples still unsolved.
TRUNCATIONS = (1e-1, 1e-3, 0.0)  # Error of the snapshots over the tolerance, for each size tried.
WORKSPACE = 150_000  # Matrix entries in a chunk of samples, few enough to stay in cache.


@dataclass(frozen=True)
class Solution:
    """The results for m samples. Along the first axis: maximum, then root temperature."""

    temperatures: Array  # (2, m)
    bound: Array  # (m,), on the error of both temperatures; 0 where solved in full
    derivatives: Array | None  # (2, 6, m)


def solve(
    batch: Batch,
    *,
    reduced: bool = True,
    mesh: float = DEFAULT_SIDE,
    tolerance: float = DEFAULT_TOLERANCE,
    derivatives: bool = False,
) -> Solution:
    """Return the temperatures of a batch, within ``tolerance`` of the finite-element ones.

    A sample whose bound is too large passes to more vectors of the same basis, then to a richer
    basis, and at last to the full model. So do samples too few to repay building a basis.
    """
    check_parameters(batch)
    layers, count = count_layers(mesh), len(batch[0])
    slopes = np.empty((2, len(NAMES), count)) if derivatives else None
    solution = Solution(np.empty((2, count)), np.full(count, np.inf), slopes)
    unsolved = np.arange(count)
    for snapshots in SNAPSHOTS if reduced else ():
        if len(unsolved) > 2 * snapshots:
            unsolved = _try_basis(layers, snapshots, tolerance, batch, unsolved, solution)
    _solve_in_full(layers, batch, unsolved, solution)
    return solution


def _try_basis(
    layers: int, snapshots: int, tolerance: float, batch: Batch, samples: Array, solution: Solution
) -> Array:
    """Solve samples on ever more vectors of one basis, and return those still unsolved."""
    region = Region.around(batch, samples)
    try:
        basis = shared.reduced_basis(layers, region, snapshots)
    except ParameterError:
        return samples  # A snapshot has no solution. The full model says if a sample has none.
    for size in sorted({basis.size_for(share * tolerance) for share in TRUNCATIONS}):
        if len(samples) <= size:
            break
        model = shared.reduced_model(layers, region, snapshots, size)
        _solve_reduced(model, batch, samples, solution)
        samples = np.flatnonzero(~(solution.bound <= tolerance))
    return samples


def _solve_reduced(model: ReducedModel, batch: Batch, samples: Array, solution: Solution) -> None:
    step = min(max(WORKSPACE // model.size**2, 256), 4096)
    whole_batch = len(samples) == len(solution.bound)
    for start in range(0, len(samples), step):
        span = slice(start, start + step)
        chunk = span if whole_batch else samples[span]  # A slice is the faster index.
        temperatures, bound, slopes = model.evaluate(
            take(batch, chunk), solution.derivatives is not None
        )
        solution.temperatures[:, chunk] = temperatures
        solution.bound[chunk] = bound
        if solution.derivatives is not None:
            solution.derivatives[:, :, chunk] = slopes


def _solve_in_full(layers: int, batch: Batch, samples: Array, solution: Solution) -> None:
    model = shared.full_model(layers)
    for sample in samples:
        try:
            temperatures, slopes = model.evaluate(
                take(batch, sample), solution.derivatives is not None
            )
        except ParameterError as error:
            raise ParameterError(f"Sample {sample}: {error}") from None
        solution.temperatures[:, sample] = temperatures
        solution.bound[sample] = 0
        if solution.derivatives is not None:
            solution.derivatives[:, :, sample] = slopes
