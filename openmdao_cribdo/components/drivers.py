"""Which of OpenMDAO's drivers can honour a ``limit``, and how each must be given it."""

_SCIPY = "ScipyOptimize_"
_WITH_CONSTRAINTS = {"SLSQP", "COBYLA", "COBYQA", "trust-constr", "shgo", "differential_evolution"}
_ADVICE = "Use ScipyOptimizeDriver with SLSQP or COBYLA, or pyOptSparseDriver."


def compares_unscaled_bounds(driver: str) -> bool:
    """Whether a driver holds a constraint's scaled value against its unscaled bound."""
    return driver in ("SimpleGA", "DifferentialEvolution")


def optimizes(driver: str) -> bool:
    return driver not in ("Driver", "AnalysisDriver") and not driver.startswith("DOEDriver")


def check_honours_limit(where: str, driver: str, tail: str, entries: int) -> None:
    """Refuse a driver that would report success with the limit broken or the optimum missed."""
    optimizer = driver.removeprefix(_SCIPY)
    if optimizer == driver or optimizer in ("SLSQP", "COBYLA"):
        return
    if optimizer not in _WITH_CONSTRAINTS:
        fault = "it takes no constraints"
    elif entries > 1:
        fault = "OpenMDAO hands it only the last entry of a constraint"
    elif tail == "upper" and optimizer in ("trust-constr", "shgo"):
        fault = "OpenMDAO hands it the wrong sign for the gradient of an upper bound"
    else:
        return
    raise ValueError(
        f"{where}: the optimizer {optimizer} cannot honour its limit: {fault}. {_ADVICE}"
    )
