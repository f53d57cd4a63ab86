"""What the risk components share: the samples input, outputs from terms, and the limit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components import options as risk_options
from openmdao_cribdo.components.supply import SampleSource, Supply, Wiring, check_independent
from openmdao_cribdo.components.terms import Entry, Term
from openmdao_cribdo.components.units import of_a_difference
from openmdao_cribdo.errors import RiskWarning
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.risk import PROBABILITIES, TITLES
from openmdao_cribdo.measures.smoothed import smoothed
from openmdao_cribdo.measures.validation import as_samples, as_weights, normalised

CITATION = """@article{chaudhuri2022certifiable,
  author = {Chaudhuri, A. and Kramer, B. and Norton, M. and Royset, J. O. and Willcox, K.},
  title = {Certifiable Risk-Based Engineering Design Optimization},
  journal = {AIAA Journal},
  year = {2022}
}"""
FEWEST_IN_TAIL, ENOUGH_IN_TAIL = 10, 50

Terms = dict[str, Callable[[Entry], Term]]


class RiskComp(om.ExplicitComponent):
    """Base of the risk components. A subclass names its measure and gives its ``_terms``."""

    _measure: ClassVar[str]
    # The output that a limit constrains, and how far inside the limit, in units of the scatter.
    _limited: ClassVar[str]
    _back_off: ClassVar[float] = 0.0

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.cite = CITATION
        # Set by SamplingGroup.add_risk, which knows them before any connection is made.
        self._given_shape: tuple[int, ...] | None = None
        self._given_units: str | None = None
        # Set by certification: how far to tighten the limit, and to compute the measure itself.
        self._margin: Array | float = 0.0
        self._plain = False

    def expect_samples(self, shape: tuple[int, ...], units: str | None) -> None:
        self._given_shape, self._given_units = shape, units

    def initialize(self) -> None:
        risk_options.declare(self.options, self._measure)

    def _terms(self) -> Terms:
        """Return how to compute each output."""
        raise NotImplementedError

    def setup(self) -> None:
        for cached in ("_wiring", "_link", "_levels"):
            self.__dict__.pop(cached, None)
        self._risk = risk = risk_options.definition(self, self._measure, self._given_units)
        self._scale: Array | float = 1.0
        self._tail_checked = False
        shape = self._given_shape or self.options["shape"]
        sizing: dict[str, Any] = {"shape_by_conn": True} if shape is None else {"shape": shape}
        self.add_input("samples", units=risk.units, desc="Samples along axis 0", **sizing)
        if shape is None:
            sizing = {"compute_shape": lambda shapes: risk.entry_shape(shapes["samples"]) or (1,)}
        else:
            sizing = {"shape": risk.entry_shape(shape) or (1,)}
        for name in self._terms():
            units = None if name in PROBABILITIES else risk.units
            units = of_a_difference(units) if name == "std" else units
            tags = [risk.tag()] if name == self._measure else []
            self.add_output(name, units=units, tags=tags, **sizing)
        if risk.limit is not None:
            level = _openmdao.scalar_if_single(risk.level)
            self.add_constraint(self._limited, adder=-level, **{risk.tail: level})

    def setup_partials(self) -> None:
        count, size = self._shape[0], math.prod(self._shape)
        entries = len(self._levels)
        self._pattern: dict[str, Array] = {}
        if entries > 1:
            self._pattern = {"rows": np.tile(np.arange(entries), count), "cols": np.arange(size)}
        self._declare_partials()
        if self._link[2].mass is None:
            self._check_tail(self._link[2].population or count, [])

    def _declare_partials(self) -> None:
        self.declare_partials(list(self._terms()), "samples", **self._pattern)

    def get_responses(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the component's constraints. Each run asks for them, so they are checked here."""
        if risk_options.definition(self, self._measure, self._given_units) != self._risk:
            raise RuntimeError(f"{self.msginfo}: an option has changed. Call setup() again.")
        _ = self._levels  # A level of the wrong shape gets our message before OpenMDAO's.
        responses = super().get_responses(*args, **kwargs)
        for meta in responses.values():
            if self._wiring.declared_above("get_responses", meta["source"]):
                raise ValueError(
                    f"{self.msginfo}: this component constrains {meta['name']!r} itself, and the "
                    "model also makes it a constraint or an objective. Keep one of the two, or "
                    "add a second risk component."
                )
        return responses

    def compute(self, inputs: Any, outputs: Any) -> None:
        self._prepare(inputs)
        entries = self._entries(inputs)
        for name, term in self._terms().items():
            values = self._sign_of(name) * np.array([term(entry).value for entry in entries])
            outputs[name] = values.reshape(outputs[name].shape)
        if self.under_complex_step:
            self._carry_imaginary_parts(inputs, outputs, entries)
        elif not self.under_approx and not self._plain:
            self._check_tail(entries[0].exact.population, entries, outputs[self._measure])

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        entries = self._entries(inputs)
        for name in self._wiring.differentiated(self._terms()):
            for wrt, values in self._derivatives(name, inputs, entries).items():
                partials[name, wrt] = values.reshape(partials[name, wrt].shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        found = self.get_io_metadata("input", ["shape"], includes=["samples"])
        return tuple(found["samples"]["shape"])

    @cached_property
    def _levels(self) -> Array:
        option = "threshold" if self._risk.is_probability else "limit"
        return self._risk.levels(self._shape, f"{self.msginfo}: {option}")

    @cached_property
    def _wiring(self) -> Wiring:
        return Wiring(self)

    @cached_property
    def _link(self) -> tuple[list[SampleSource], str | None, Supply]:
        """The sample sources upstream, the output if it arrives untouched, and its supply."""
        sources, output = self._wiring.sources_of(f"{self.pathname}.samples")
        supply = Supply() if output is None else sources[0].supply_of(output)
        check_independent(self.msginfo, sources)
        weights = self.options["weights"]
        if weights is not None:
            mass = normalised(as_weights(f"{self.msginfo}: weights", weights, self._shape[0]))
            if supply.mass is not None and not np.allclose(mass, supply.mass, rtol=1e-12, atol=0):
                raise ValueError(
                    f"{self.msginfo}: its samples come with other weights than its own. "
                    "Leave the weights option out."
                )
            supply = Supply(mass, None, supply.may_fail, supply.failure_value)
        elif output is None and any(s.supply_of("").mass is not None for s in sources):
            raise ValueError(
                f"{self.msginfo}: its samples are computed from weighted samples, and it has no "
                "weights. Give it weights=samples.weights."
            )
        risk_options.check_failures(self.msginfo, self._risk, supply)
        return sources, output, supply

    def _sign_of(self, output: str) -> float:
        return 1.0 if output in (*PROBABILITIES, "std") else self._risk.sign

    def _exact(self, inputs: Any) -> list[Empirical]:
        samples, supply = inputs["samples"].real, self._link[2]
        if not supply.may_fail:
            needs_magnitude = self._measure not in ("pof", "quantile")
            as_samples(f"{self.msginfo}: 'samples'", samples, finite=needs_magnitude)
        return [Empirical(g, supply.mass, supply.population) for g in self._risk.columns(samples)]

    def _entries(self, inputs: Any) -> list[Entry]:
        width = (
            None if self._plain or "smoothing" not in self.options else self.options["smoothing"]
        )
        p = self._risk.tail_probability
        return [
            Entry(exact, smoothed(exact, width, 0.1 if p is None else p), level)
            for exact, level in zip(self._exact(inputs), self._levels, strict=True)
        ]

    def _derivatives(self, name: str, inputs: Any, entries: list[Entry]) -> dict[str, Array]:
        """Return an output's derivatives by each input, with one entry along the last axis."""
        terms = [self._terms()[name](entry) for entry in entries]
        sign = self._sign_of(name) * self._risk.sign
        found = {}
        gradients = [term.by_samples() for term in terms if term.by_samples is not None]
        if gradients:
            gradient = gradients[0][:, None] if len(terms) == 1 else np.column_stack(gradients)
            samples = inputs["samples"].real.reshape(len(gradient), -1)
            if samples.shape != gradient.shape:  # A series system: only the worst entry counts.
                worst = (self._risk.sign * samples).argmax(axis=1)
                gradient = gradient * (worst[:, None] == np.arange(samples.shape[1]))
            found["samples"] = gradient if sign > 0 else -gradient
        return {**found, **self._other_derivatives(terms, sign)}

    def _other_derivatives(self, terms: list[Term], sign: float) -> Mapping[str, Array]:
        return {}

    def _carry_imaginary_parts(self, inputs: Any, outputs: Any, entries: list[Entry]) -> None:
        """Ranking has no complex form, so a complex step passes through the local linear map."""
        for name in self._terms():
            for wrt, values in self._derivatives(name, inputs, entries).items():
                steps = (values.ravel() * inputs[wrt].imag.ravel()).reshape(-1, len(entries))
                outputs[name] += 1j * steps.sum(axis=0).reshape(outputs[name].shape)

    def differentiated_rows(self) -> Array:
        """Return a mask of the samples on which the derivatives now being computed depend."""
        inputs = self.get_nonlinear_vectors()[0]
        entries, mask = self._entries(inputs), np.zeros(self._shape[0], dtype=bool)
        for name in self._wiring.differentiated(self._terms()):
            gradient = self._derivatives(name, inputs, entries).get("samples")
            if gradient is not None:
                mask |= gradient.reshape(len(mask), -1).any(axis=1)
        return mask

    def _starts_a_run(self) -> bool:
        step = _openmdao.driver_step(self)
        return step is not None and step.iteration == 0 and not self.under_approx

    def _prepare(self, inputs: Any) -> None:
        """At a driver's first evaluation, scale the limit by the scatter of the samples."""
        if not self._starts_a_run():
            return
        self._measure_scale(inputs)
        self._pose_limit()

    def _pose_limit(self) -> None:
        if self._risk.limit is not None:
            meta = self._own_constraint(self._limited)
            bound = self._risk.sign * (self._levels - self._margin - self._back_off * self._scale)
            meta[self._risk.tail] = _openmdao.scalar_if_single(bound)
            _openmdao.rescale(meta, -bound, 1 / self._scale)

    def _measure_scale(self, inputs: Any) -> None:
        scales = []
        for exact, level in zip(self._exact(inputs), self._levels, strict=True):
            values = exact.values[:65536]
            values = values[np.isfinite(values)]
            size = float(np.abs(values).max(initial=0.0))
            scatter = float(values.std()) if size else 0.0
            # An entry with no scatter, or only rounding noise, is scaled by its distance to go.
            distance = float(np.nan_to_num(abs(level - values[0]))) if len(values) else 0.0
            scales.append(max(scatter, 1e-2 * distance, 1e-9 * size) or 1.0)
        self._scale = np.array(scales)

    def _own_constraint(self, name: str) -> dict[str, Any]:
        return super().get_responses(get_sizes=False, use_prom_ivc=True)[name]

    def _check_tail(self, count: int, entries: list[Entry], found: Any = None) -> None:
        """Warn, once, when a risk rests on a handful of samples."""
        p = self._risk.tail_probability
        if self._tail_checked or p == 0 or self._measure == "mean":
            return
        if p is None:  # A probability with no limit: the tail is what was found.
            if found is None or _openmdao.driver_step(self) or not np.any(found > 0):
                return
            p = float(np.min(found[found > 0]))
        in_tail = count * p
        if entries and entries[0].exact.mass is not None:
            in_tail = min(int(np.count_nonzero(e.exact.d_superquantile(p))) for e in entries)
        self._tail_checked = True
        if in_tail < FEWEST_IN_TAIL - 1e-6:
            warnings.warn(
                f"{self.msginfo}: its {TITLES[self._measure]} rests on only {in_tail:.3g} of "
                f"{count:,} samples. At least {round(FEWEST_IN_TAIL / p):,} samples are needed "
                f"for a rough value and {round(ENOUGH_IN_TAIL / p):,} for a fair one; or use "
                "cr.optimize(prob, importance_sampling=True).",
                RiskWarning,
                stacklevel=2,
            )
