from openmdao_cribdo.certification.problem import own_variables
from openmdao_cribdo.certification.tracked_risk import in_model_units

__all__ = ["in_model_units", "own_variables"]
