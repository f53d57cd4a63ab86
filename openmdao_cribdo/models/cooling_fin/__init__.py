"""The paper's cooling fin: finite elements, and a reduced basis with an error bound."""

from openmdao_cribdo.models.cooling_fin.cooling_fin_comp import CoolingFinComp

__all__ = ["CoolingFinComp"]
