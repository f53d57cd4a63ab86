"""The cooling fin as an OpenMDAO component."""

from numbers import Real
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_cribdo.errors import check_choice, check_count
from openmdao_cribdo.models.cooling_fin.geometry import (
    DEFAULT_SIDE,
    POST_AREA,
    SUBFIN_AREA,
    check_mesh,
)
from openmdao_cribdo.models.cooling_fin.parameters import NAMES, ParameterError
from openmdao_cribdo.models.cooling_fin.solver import DEFAULT_TOLERANCE, Solution, solve

TEMPERATURES = ("max_temperature", "root_temperature")
CONDUCTIVITIES = NAMES[:-1]

# The areas that multiply k0 to k4. The paper's table of results has the first two exchanged.
COST_AREAS = {
    "formula": (POST_AREA, SUBFIN_AREA, SUBFIN_AREA, SUBFIN_AREA, SUBFIN_AREA),
    "table": (SUBFIN_AREA, POST_AREA, SUBFIN_AREA, SUBFIN_AREA, SUBFIN_AREA),
}
COST_SCALE = 5 * POST_AREA + 4 * 10 * SUBFIN_AREA


def _check_tolerance(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(
            f"{name} must be a positive temperature difference, got {value!r}. "
            "For no error against the finite elements, use solver='full'."
        )


class CoolingFinComp(om.ExplicitComponent):
    """Steady heat conduction in a post with four sub-fins, at ``vec_size`` points at once.

    The temperature T solves div(k grad T) = 0, with a unit heat flux into the root and
    k dT/dn + Bi T = 0 on the rest of the boundary. The outputs are

        max_temperature = max T,
        root_temperature = the integral of T over the root, whose length is 1,
        cost = sum_i A_i k_i / 70, for the areas A_i.

    The paper minimizes ``root_temperature + cost`` under a risk limit on ``max_temperature``.
    An input that is not positive and finite raises ``om.AnalysisError``.
    """

    def initialize(self) -> None:
        """Declare the options."""
        self.options.declare(
            "vec_size", default=1, check_valid=check_count, desc="Number of points."
        )
        self.options.declare(
            "solver",
            default="reduced",
            check_valid=lambda name, value: check_choice(name, value, ("reduced", "full")),
            desc="'reduced': a reduced basis with an error bound. 'full': finite elements only.",
        )
        self.options.declare(
            "cost_weights",
            default="formula",
            check_valid=lambda name, value: check_choice(name, value, COST_AREAS),
            desc="The areas in the cost: those of the paper's 'formula', or of its 'table'.",
        )
        self.options.declare(
            "mesh",
            default=DEFAULT_SIDE,
            check_valid=lambda name, value: check_mesh(value),
            desc="Side of the triangles. It must divide 0.25.",
        )
        self.options.declare(
            "tolerance",
            default=DEFAULT_TOLERANCE,
            check_valid=_check_tolerance,
            desc="Largest error of a reduced temperature against the finite-element one.",
        )

    def setup(self) -> None:
        """Declare the variables and the diagonal partials."""
        size = int(self.options["vec_size"])
        self.add_input("k0", 5.0, shape=size, desc="Conductivity of the post")
        for level, name in enumerate(CONDUCTIVITIES[1:], start=1):
            self.add_input(name, 5.5, shape=size, desc=f"Conductivity of sub-fin {level}")
        self.add_input("Bi", 0.5, shape=size, desc="Biot number")
        self.add_output("max_temperature", shape=size, desc="Maximum of the temperature field")
        self.add_output("root_temperature", shape=size, desc="Mean temperature of the root")
        self.add_output("cost", shape=size, desc="Cost of the material")

        self.declare_partials(list(TEMPERATURES), list(NAMES), diagonal=True)
        areas = COST_AREAS[self.options["cost_weights"]]
        self._prices = {k: area / COST_SCALE for k, area in zip(CONDUCTIVITIES, areas, strict=True)}
        for name, price in self._prices.items():
            self.declare_partials("cost", name, diagonal=True, val=price)
        self.declare_partials("cost", [n for n in NAMES if n not in self._prices], dependent=False)

    def compute(self, inputs: Any, outputs: Any) -> None:
        """Solve for the temperatures, and add up the cost."""
        solution = self._solve(inputs, derivatives=self.under_complex_step)
        temperatures = solution.temperatures
        if solution.derivatives is not None:
            # The solvers are real, so a complex step passes through their derivatives.
            steps = np.array([inputs[name].imag for name in NAMES])
            temperatures = temperatures + 1j * (solution.derivatives * steps).sum(axis=1)
        for name, values in zip(TEMPERATURES, temperatures, strict=True):
            outputs[name] = values
        outputs["cost"] = sum(price * inputs[name] for name, price in self._prices.items())

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        """Differentiate the temperatures by the adjoint method."""
        derivatives = self._solve(inputs, derivatives=True).derivatives
        assert derivatives is not None
        for output, rows in zip(TEMPERATURES, derivatives, strict=True):
            for name, row in zip(NAMES, rows, strict=True):
                partials[output, name] = row

    def _solve(self, inputs: Any, *, derivatives: bool) -> Solution:
        try:
            return solve(
                [inputs[name].real for name in NAMES],
                reduced=self.options["solver"] == "reduced",
                mesh=self.options["mesh"],
                tolerance=self.options["tolerance"],
                derivatives=derivatives,
            )
        except ParameterError as error:
            raise om.AnalysisError(f"{self.msginfo}: {error}") from None
