"""The paper's two models, as vectorised components."""

from openmdao_cribdo.models.cooling_fin import CoolingFinComp
from openmdao_cribdo.models.short_column import ShortColumnComp

__all__ = ["CoolingFinComp", "ShortColumnComp"]
