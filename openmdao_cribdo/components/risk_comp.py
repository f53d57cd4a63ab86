"""What the risk components share: the samples input, and outputs computed from terms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import openmdao.api as om

from openmdao_cribdo import _openmdao
from openmdao_cribdo._openmdao_check import check_release
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components import options as risk_options
from openmdao_cribdo.components.cases import load_what_fits, own_variables_of
from openmdao_cribdo.components.drivers import optimizes
from openmdao_cribdo.components.forms import ENTRIES, TAKEN_APART, Form, Formula
from openmdao_cribdo.components.limit import Limit, scale_of
from openmdao_cribdo.components.link import Link
from openmdao_cribdo.components.sample_source import SampleInfo
from openmdao_cribdo.components.terms import Entry, Term
from openmdao_cribdo.components.thin_tail import warn_if_thin
from openmdao_cribdo.components.units import of_a_difference
from openmdao_cribdo.components.wiring import Wiring
from openmdao_cribdo.measures import systems
from openmdao_cribdo.measures.empirical import Empirical
from openmdao_cribdo.measures.risk import PROBABILITIES
from openmdao_cribdo.measures.smoothed import smoothed
from openmdao_cribdo.measures.validation import as_samples

CITATION = """@article{chaudhuri2022certifiable,
  author = {Chaudhuri, A. and Kramer, B. and Norton, M. and Royset, J. O. and Willcox, K.},
  title = {Certifiable Risk-Based Engineering Design Optimization},
  journal = {AIAA Journal},
  year = {2022}
}"""

Formulas = dict[str, Formula]


class RiskComp(om.ExplicitComponent):
    """Base of the risk components. A subclass names its measure and gives its `formulas`.

    The names here that are not OpenMDAO's are for the other layers of the package. After setup,
    ``risk`` is the definition and ``limit`` the constraint that it adds, if any.
    """

    measure: ClassVar[str]
    # The output that a limit constrains, and the least back-off, in units of the scatter.
    limited_output: ClassVar[str]
    _least_back_off: ClassVar[float] = 0.0

    def __init__(self, **kwargs: Any) -> None:
        check_release()
        super().__init__(**kwargs)
        self.cite = CITATION
        self._given_shape: tuple[int, ...] | None = None
        self._given_units: str | None = None
        self._form, self._was_apart = Form(), False

    def initialize(self) -> None:
        risk_options.declare(self.options, self.measure)

    def formulas(self) -> Formulas:
        """Return how to compute each output."""
        raise NotImplementedError

    def expect_samples(self, shape: tuple[int, ...] | None, units: str | None) -> None:
        """Learn the shape and units of the samples before any connection is made."""
        self._given_shape, self._given_units = shape, units

    @contextmanager
    def in_form(self, form: Form) -> Iterator[None]:
        """Compute the outputs and their derivatives in this form, for the length of the block."""
        before, self._form = self._form, form
        try:
            yield
        finally:
            self._form = before

    @property
    def own_variables(self) -> list[str]:
        """The inputs that are this component's design variables."""
        return []

    @cached_property
    def samples_shape(self) -> tuple[int, ...]:
        found = self.get_io_metadata("input", ["shape"], includes=["samples"])
        return tuple(found["samples"]["shape"])

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self)

    @cached_property
    def link(self) -> Link:
        link = Link.of(self.wiring, self.options["weights"], self.samples_shape[0])
        risk_options.check_failures(self.msginfo, self.risk, link.info)
        return link

    def current_samples(self) -> Array:
        """Return the samples as the last run had them."""
        return self._rows(self.get_nonlinear_vectors()[0])

    def current_entries(self) -> list[Entry]:
        return self._entries(self.get_nonlinear_vectors()[0])

    def current_terms(self, output: str, form: Form | None = None) -> list[Term]:
        """Return an output's entries, large values bad, in a form or else in the present one."""
        return self._terms(output, self.current_entries(), form)

    def sign_of(self, output: str) -> float:
        """Return the factor between an output and its terms."""
        return 1.0 if output in (*PROBABILITIES, "std") else self.risk.sign

    def differentiated_rows(self) -> Array:
        """Return a mask of the samples on which the derivatives now being computed depend."""
        entries = self.current_entries()
        mask = np.zeros(len(entries[0].exact.values), dtype=bool)
        for name in self.wiring.differentiated(self.formulas()):
            gradient = self._derivatives(name, entries).get("samples")
            if gradient is not None:
                mask |= gradient.reshape(len(mask), -1).any(axis=1)
        return mask

    def check_gradient_driver(self) -> None:
        """Refuse now what a gradient driver could not follow."""

    def setup(self) -> None:
        for cached in ("wiring", "link", "samples_shape", "_levels"):
            self.__dict__.pop(cached, None)
        self.risk = risk = risk_options.definition(self, self.measure, self._given_units)
        self._scale: Array | float = 1.0
        self._last: tuple[Array, SampleInfo, Any, list[Entry]] | None = None
        self._tail_checked, self._filled = False, dict[tuple[str, str], int]()
        shape = self._given_shape or self.options["shape"]
        sizing: dict[str, Any] = {"shape_by_conn": True} if shape is None else {"shape": shape}
        self.add_input("samples", units=risk.units, desc="Samples along axis 0", **sizing)
        if shape is None:
            sizing = {"compute_shape": lambda shapes: risk.entry_shape(shapes["samples"]) or (1,)}
        else:
            sizing = {"shape": risk.entry_shape(shape) or (1,)}
        for name in self.formulas():
            units = None if name in PROBABILITIES or risk.is_relative else risk.units
            units = of_a_difference(units) if name == "std" else units
            tags = [risk.tag()] if name == self.measure else []
            self.add_output(name, units=units, tags=tags, **sizing)
        self._is_apart = self.pathname in TAKEN_APART.get()
        # OpenMDAO keeps a declared partial through later setups, so its output has to stay.
        self._was_apart |= self._is_apart
        if self._was_apart and shape is not None:
            self.add_output(ENTRIES, np.zeros(math.prod(shape[1:])))
        if self._is_apart:
            self.add_constraint(ENTRIES, upper=0.0)
        self.limit = None
        if risk.limit is not None:
            self.limit = Limit(self, risk, self.limited_output, self._least_back_off)

    def setup_partials(self) -> None:
        count, size = self.samples_shape[0], math.prod(self.samples_shape)
        entries = len(self._levels)
        self._pattern: dict[str, Array] = {}
        if entries > 1:
            self._pattern = {"rows": np.tile(np.arange(entries), count), "cols": np.arange(size)}
        self.declare_partials(list(self.formulas()), "samples", **self._pattern)
        if self._was_apart:
            columns = np.arange(size if self._is_apart else 1)
            self.declare_partials(ENTRIES, "samples", rows=columns % (size // count), cols=columns)
        if self.link.info.mass is None:
            self._check_tail(self.link.info.population or count, [])

    def get_responses(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the component's constraints. Each run asks for them, so they are checked here."""
        if risk_options.definition(self, self.measure, self._given_units) != self.risk:
            raise RuntimeError(f"{self.msginfo}: an option has changed. Call setup() again.")
        _ = self._levels  # A level of the wrong shape gets our message before OpenMDAO's.
        responses = super().get_responses(*args, **kwargs)
        for meta in responses.values():
            if self.wiring.declared_above("get_responses", meta["source"]):
                raise ValueError(
                    f"{self.msginfo}: this component constrains {meta['name']!r} itself, and the "
                    "model also makes it a constraint or an objective. Keep one of the two, or "
                    "add a second risk component."
                )
        return responses

    def load_case(self, case: Any) -> None:
        """Load what has the same size. The case may have had another number of samples."""
        load_what_fits(self, case, *(own_variables_of(self, io) for io in ("input", "output")))

    def compute(self, inputs: Any, outputs: Any) -> None:
        if not self._form.is_live:
            return
        self._prepare(inputs)
        entries = self._entries(inputs)
        for name in self.formulas():
            values = self.sign_of(name) * np.array([t.value for t in self._terms(name, entries)])
            outputs[name] = values.reshape(outputs[name].shape)
        if self._is_apart and (apart := self._form.entries()):
            moves = inputs["samples"].imag.reshape(-1, len(apart[0]))
            steps = (self._by_samples(apart[1]) * moves).sum(0)
            outputs[ENTRIES] = apart[0] + 1j * steps if self.under_complex_step else apart[0]
        if self.under_complex_step:
            self._carry_imaginary_parts(inputs, outputs, entries)
        elif not self.under_approx and self._form.is_as_defined:
            self._check_tail(entries[0].exact.population, entries, outputs[self.measure])

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        entries = self._entries(inputs)
        for name in self.wiring.differentiated(self.formulas()):
            for wrt, values in self._derivatives(name, entries).items():
                # The samples may be fewer than the rows, of which most then stay zero.
                flat = partials[name, wrt].reshape(-1)
                flat[: values.size] = values.ravel()
                flat[values.size : self._filled.get((name, wrt), 0)] = 0.0
                self._filled[name, wrt] = values.size
        if self._is_apart and (apart := self._form.entries()):
            partials[ENTRIES, "samples"] = self._by_samples(apart[1]).ravel()

    def _by_samples(self, by_members: Array) -> Array:
        return self.risk.sign * by_members / self.risk.member_units(self.samples_shape)

    @cached_property
    def _levels(self) -> Array:
        return self.risk.checked_levels(self.samples_shape, self.msginfo)

    def _rows(self, inputs: Any) -> Array:
        return inputs["samples"].real[: self.link.info.rows]

    def _entries(self, inputs: Any) -> list[Entry]:
        """Return the entries. They last as long as the samples, with what they have ranked."""
        samples, info = self._rows(inputs), self.link.info
        width = None if self.measure == "mean" else self.options["smoothing"]
        last = self._last
        if not (
            last
            and last[1].mass is info.mass
            and (last[1].population, last[2]) == (info.population, width)
            and np.array_equal(last[0], samples)
        ):
            last = self._last = None  # Free the old arrays first.
            samples = samples.copy()
            last = self._last = (samples, info, width, self._ranked(samples, info, width))
        return list(last[3])

    def _ranked(self, samples: Array, info: SampleInfo, width: float | str | None) -> list[Entry]:
        risk = self.risk
        if not info.may_fail:
            needs_magnitude = self.measure not in ("pof", "quantile")
            as_samples(f"{self.msginfo}: 'samples'", samples, finite=needs_magnitude)
        members = risk.members(samples)
        p = 0.1 if risk.tail_probability is None else risk.tail_probability
        entries = []
        for index, values in enumerate(risk.combined(members)):
            exact = Empirical(values, info.mass, info.population)
            own = members if risk.system else members[index : index + 1]
            entries.append(Entry(exact, smoothed(exact, width, p), self._levels[index], index, own))
        return entries

    def _terms(self, output: str, entries: list[Entry], form: Form | None = None) -> list[Term]:
        formula = self.formulas()[output]
        return [(form or self._form).term(output, entry, formula) for entry in entries]

    def _derivatives(self, name: str, entries: list[Entry]) -> dict[str, Array]:
        """Return an output's derivatives by each input, with one entry along the last axis."""
        terms, sign = self._terms(name, entries), self.sign_of(name) * self.risk.sign
        blocks = []
        for term, entry in zip(terms, entries, strict=True):
            if term.by_samples is not None:
                slopes = np.atleast_2d(term.by_samples())
                if len(slopes) < len(entry.members) and self.risk.system:
                    slopes = slopes * systems.deciding(entry.members, self.risk.system)
                blocks.append(slopes)
        found = {}
        if blocks:
            gradient = (blocks[0] if len(blocks) == 1 else np.vstack(blocks)).T
            if self.risk.is_relative:
                gradient = gradient / self.risk.member_units(self.samples_shape)
            found["samples"] = gradient if sign > 0 else -gradient
        return {**found, **self._other_derivatives(terms, sign)}

    def _other_derivatives(self, terms: list[Term], sign: float) -> Mapping[str, Array]:
        return {}

    def _carry_imaginary_parts(self, inputs: Any, outputs: Any, entries: list[Entry]) -> None:
        """Ranking has no complex form, so a complex step passes through the local linear map."""
        for name in self.formulas():
            for wrt, values in self._derivatives(name, entries).items():
                steps = values.ravel() * inputs[wrt].imag.ravel()[: values.size]
                total = steps.reshape(-1, len(entries)).sum(axis=0)
                outputs[name] += 1j * total.reshape(outputs[name].shape)

    def _prepare(self, inputs: Any) -> None:
        """At a driver's first evaluation, scale the limit by the scatter of the samples."""
        step = _openmdao.driver_step(self)
        if self.limit is not None and not (step and optimizes(step.driver)):
            self.limit.check_not_dropped()
        if step is not None and step.iteration == 0 and not self.under_approx:
            self._measure_scale(inputs)
            if self.limit is not None:
                self.limit.pose(step.driver, self._levels, self._scale)

    def _measure_scale(self, inputs: Any) -> None:
        given, p = self._form.scale, self.risk.tail_probability
        if given is None:
            given = np.array([scale_of(entry, p) for entry in self._entries(inputs)])
        self._scale = given

    def _check_tail(self, count: int, entries: list[Entry], found: Any = None) -> None:
        """Warn, once, when a risk rests on a handful of samples."""
        p = self.risk.tail_probability
        if self._tail_checked or p == 0 or self.measure == "mean":
            return
        if p is None:  # A probability with no limit: the tail is what was found.
            if found is None or _openmdao.driver_step(self) or not np.any(found > 0):
                return
            p = float(np.min(found[found > 0]))
        in_tail = count * p
        if entries and entries[0].exact.mass is not None:
            in_tail = min(int(np.count_nonzero(e.exact.d_superquantile(p))) for e in entries)
        self._tail_checked = True
        warn_if_thin(self.msginfo, self.measure, p, in_tail, count)
