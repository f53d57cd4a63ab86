"""The short column: a rectangular section under an axial force and a bending moment."""

from typing import Any

import numpy as np
import openmdao.api as om


class ShortColumnComp(om.ExplicitComponent):
    """The limit state ``g``, which fails above 1, and the ``area`` of a short column.

        g = 4 M / (w h^2 Y) + F^2 / (w h Y)^2,    area = w h

    The inputs are width ``w``, depth ``h``, force ``F``, moment ``M`` and yield stress ``Y``. They
    carry no units, because the paper's do not make ``g`` dimensionless.

    With ``log_variables=True`` the inputs ``x1 = ln w`` and ``x2 = ln h`` take the place of ``w``
    and ``h``. Both outputs are convex in these, for every sample with ``M >= 0``.
    """

    def initialize(self) -> None:
        self.options.declare("vec_size", 1, types=int, lower=1, desc="The number of points")
        self.options.declare("log_variables", False, types=bool, desc="Take ln w and ln h")

    def setup(self) -> None:
        size, logs = self.options["vec_size"], self.options["log_variables"]
        self._section = ("x1", "x2") if logs else ("w", "h")
        for name, value in zip(self._section, (10.0, 20.0), strict=True):
            self.add_input(name, np.log(value) if logs else value, shape=size)
        for name, value in (("F", 500.0), ("M", 2000.0), ("Y", 5.0)):
            self.add_input(name, value, shape=size)
        self.add_output("g", shape=size)
        self.add_output("area", shape=size)
        self.declare_partials("g", "*", diagonal=True)
        self.declare_partials("area", self._section, diagonal=True)
        self.declare_partials("area", ["F", "M", "Y"], dependent=False)

    def _width_and_depth(self, inputs: Any) -> list[Any]:
        values = [inputs[name] for name in self._section]
        return [np.exp(value) for value in values] if self.options["log_variables"] else values

    def compute(self, inputs: Any, outputs: Any) -> None:
        w, h = self._width_and_depth(inputs)
        outputs["area"] = area = w * h
        capacity = area * inputs["Y"]
        outputs["g"] = 4 * inputs["M"] / (capacity * h) + (inputs["F"] / capacity) ** 2

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        (w, h), (width, depth) = self._width_and_depth(inputs), self._section
        area = w * h
        per_force = 1 / (area * inputs["Y"])
        partials["g", "M"] = per_moment = 4 * per_force / h
        partials["g", "F"] = by_force = 2 * inputs["F"] * per_force**2
        bending = per_moment * inputs["M"]
        by_log_width = -(bending + by_force * inputs["F"])
        partials["g", "Y"] = by_log_width / inputs["Y"]
        if self.options["log_variables"]:
            partials["g", width], partials["g", depth] = by_log_width, by_log_width - bending
            partials["area", width] = partials["area", depth] = area
        else:
            partials["g", width] = by_log_width / w
            partials["g", depth] = (by_log_width - bending) / h
            partials["area", width], partials["area", depth] = h, w
