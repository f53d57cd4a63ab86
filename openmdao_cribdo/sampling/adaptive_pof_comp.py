"""The paper's adaptive estimate of the probability of failure."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from openmdao_cribdo import _openmdao
from openmdao_cribdo._typing import Array
from openmdao_cribdo.components.risk_comp import CITATION
from openmdao_cribdo.errors import RiskWarning, check_count, check_probability
from openmdao_cribdo.measures.risk import Risk
from openmdao_cribdo.measures.validation import as_levels
from openmdao_cribdo.sampling.evaluator import Evaluator
from openmdao_cribdo.sampling.exposed import ExposingComp
from openmdao_cribdo.sampling.handover import handed_over
from openmdao_cribdo.sampling.options import declare_model_options
from openmdao_cribdo.sampling.sampled_model import SampledModel
from openmdao_cribdo.uncertainty.uncertainty import Uncertainty, from_normal

_SMALLEST_BATCH, _LARGEST_BATCH = 2**7, 2**15
_TYPICAL_SAMPLES = 64  # To check the model with. Few of them are run, if any.


class AdaptivePoFComp(ExposingComp):
    """Adds random samples until ``sqrt((1 - pof) / (m pof))`` is at most ``rel_error``.

    The outputs are ``pof``, the ``num_samples`` used and the ``rel_error`` reached. Every design
    sees the same stream of samples. A sample fails when any entry of ``output`` does. The estimate
    is a count, so it needs a gradient-free driver. Options shared with SamplingGroup mean the same.
    """

    def initialize(self) -> None:
        self.cite = CITATION
        declare = self.options.declare
        declare_model_options(self.options)
        declare("uncertainty", types=Uncertainty, recordable=False, desc="The uncertain inputs")
        declare("output", types=str, desc="The model's output that can fail")
        declare("threshold", check_valid=as_levels, desc="The value at which failure begins")
        declare(
            "tail", "upper", values=("upper", "lower"), desc="Whether large or small values fail"
        )
        declare("rel_error", 0.01, desc="The coefficient of variation to reach")
        declare("max_samples", 10**6, check_valid=check_count, desc="The most samples for a design")
        declare("seed", 0, types=int, lower=0, desc="Seed of the stream of samples")

    def setup(self) -> None:
        options = self.options
        check_probability(f"{self.msginfo}: rel_error", options["rel_error"], closed=False)
        kept = handed_over(self)
        typical = options["uncertainty"].sample(_TYPICAL_SAMPLES)
        self._evaluator = kept.evaluator if kept else Evaluator.of(self, typical)
        units = self._evaluator.roles.output("output", options["output"]).units
        threshold = float(as_levels(f"{self.msginfo}: threshold", options["threshold"], ())[0])
        self.risk = Risk("pof", None, threshold, None, options["tail"], "series", units)
        self._evaluator.cautions.limited = [options["output"]]
        self.sampled_model = SampledModel(
            self.pathname,
            self._evaluator,
            (options["output"],),
            {},
            options["uncertainty"],
            None,
            self.read_design,
            self.varied,
            self._evaluator.centre,
        )
        self._last: tuple[Hashable, tuple[int, int]] | None = None
        super().setup()
        self.add_output("pof", tags=[self.risk.tag()])
        self.add_output("num_samples", desc="The samples that this estimate took")
        self.add_output("rel_error", desc="Its coefficient of variation; infinite with no failure")

    def setup_partials(self) -> None:
        super().setup_partials()
        if self._evaluator.roles.exposed:
            self.declare_partials("pof", "*")

    def cleanup(self) -> None:
        """Stop the worker processes, as part of ``Problem.cleanup``."""
        super().cleanup()
        self._evaluator.dispatcher.close()

    def compute(self, inputs: Any, outputs: Any, *discrete: Any) -> None:
        self._use_discrete(*discrete)
        if self._evaluator.is_paused:
            return
        if self.under_approx:
            self.compute_partials(inputs, None)
        design = self.read_design()
        key = self._evaluator.key_of(design)
        if self._last is None or self._last[0] != key:
            self._evaluator.cautions.warn(design)
            self._last = (key, self._count_failures(design))
        failures, count = self._last[1]
        outputs["pof"], outputs["num_samples"] = failures / count, count
        outputs["rel_error"] = error = _relative_error(failures, count)
        if error > self.options["rel_error"] and _openmdao.driver_step(self) is None:
            warnings.warn(
                f"{self.msginfo}: {failures} failures in max_samples={count:,} leave a relative "
                f"error of {error:.2g}, above rel_error={self.options['rel_error']}. Raise either.",
                RiskWarning,
                stacklevel=2,
            )

    def compute_partials(self, inputs: Any, partials: Any, *discrete: Any) -> None:
        raise RuntimeError(
            f"{self.msginfo}: 'pof' is a count of samples and has no gradient. Use a gradient-free "
            "driver like COBYLA, or a SamplingGroup with PoFComp(limit=...)."
        )

    def _count_failures(self, design: dict[str, Array]) -> tuple[int, int]:
        uncertainty, output = self.options["uncertainty"], self.options["output"]
        rng, most = np.random.default_rng(self.options["seed"]), int(self.options["max_samples"])
        failures = count = 0
        while count < most and _relative_error(failures, count) > self.options["rel_error"]:
            # A power of two near an eighth of the count: few batch sizes, and little overshoot.
            batch = int(np.clip(2 ** (count.bit_length() - 4), _SMALLEST_BATCH, _LARGEST_BATCH))
            points = rng.standard_normal((min(batch, most - count), uncertainty.dimension))
            values = self.sampled_model.run(from_normal(uncertainty, points), design)
            worst = self.risk.columns(values[output])[0]
            failures += int(np.count_nonzero(worst > self.risk.sign * self.risk.threshold))
            count += len(points)
        return failures, count


def _relative_error(failures: int, count: int) -> float:
    return float(np.sqrt((count - failures) / (count * failures))) if failures else np.inf
