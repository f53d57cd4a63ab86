"""The offline work, done at first use and shared by every fin in the process.

Each entry depends on its arguments alone, so what is cached changes the time and never a result.
"""

from functools import lru_cache

from openmdao_cribdo.models.cooling_fin.basis import ReducedBasis
from openmdao_cribdo.models.cooling_fin.full_model import FullModel
from openmdao_cribdo.models.cooling_fin.reduced_model import ReducedModel
from openmdao_cribdo.models.cooling_fin.region import Region


@lru_cache(maxsize=4)
def full_model(layers: int) -> FullModel:
    """Return the finite-element model with this many elements across a sub-fin."""
    return FullModel(layers)


@lru_cache(maxsize=8)
def reduced_basis(layers: int, region: Region, snapshots: int) -> ReducedBasis:
    """Return the basis from this many snapshots of a region."""
    return ReducedBasis(full_model(layers), region, snapshots)


@lru_cache(maxsize=24)
def reduced_model(layers: int, region: Region, snapshots: int, size: int) -> ReducedModel:
    """Return the projection on the first ``size`` vectors of that basis."""
    return ReducedModel(reduced_basis(layers, region, snapshots), size)


def clear_shared() -> None:
    """Forget every matrix and basis, so that the next solve starts cold."""
    for cache in (full_model, reduced_basis, reduced_model):
        cache.cache_clear()
