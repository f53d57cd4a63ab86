"""Learn what a predictor gets wrong from true runs: by regression, and by kriging what is left."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from openmdao_cribdo._typing import Array
from openmdao_cribdo.reliability.fitting import effective_size

MOST_KRIGED_INPUTS = 20
_MOST_KRIGED_RUNS, _FEWEST_KRIGED_RUNS = 150, 20
# A richer correction must cut the error to this fraction.
_GAIN = 0.85


@dataclass(frozen=True)
class Correction:
    """What to add to a prediction.

    ``errors`` are those of the runs that it was fitted to, each as if that run had been left out.
    On the safe side it raises no point further above the highest clue than the ``lift`` of those
    runs. A mix of clues that grow apart would turn up there, and invent a failure region.
    """

    columns: Array
    coefficients: Array
    errors: Array
    kriging: Callable[[Array], Array] | None = None
    lift: float = np.inf

    def __call__(self, clues: Array, points: Array) -> Array:
        count = clues.shape[1]
        factors = np.zeros(1 + count + points.shape[1])
        factors[self.columns] = self.coefficients
        found = factors[0] + points @ factors[1 + count :]
        ceiling = np.where(clues[:, -1] < 0, _highest(clues) + self.lift, np.inf)
        found += np.minimum(clues @ factors[1 : 1 + count], ceiling)
        return found if self.kriging is None else found + self.kriging(points)


def _highest(clues: Array) -> Array:
    return clues[:, :-1].max(axis=1, initial=0.0)


def fit_correction(
    clues: Array, points: Array, misses: Array, weights: Array, good_enough: float
) -> Correction:
    """Fit the ``misses`` of a predictor at the points, as simply as cross-validation allows.

    The candidates are a constant, then multiples of the ``clues`` too, then a plane too. If the
    error is still above ``good_enough``, kriging is tried on what is left. The clues are by how
    much other cheap functions exceed the predictor, and last its height over its design points.
    """
    table = np.column_stack([np.ones(len(points)), clues, points])
    runs = effective_size(weights)

    def size(correction: Correction) -> float:
        return float(np.sqrt(np.average(correction.errors**2, weights=weights)))

    best = _regression(table, 1, misses, weights)
    for count in (2, 1 + clues.shape[1], table.shape[1]):
        if 2 * count <= runs and size(best) > good_enough / 3:
            trial = _regression(table, count, misses, weights)
            best = trial if size(trial) < _GAIN * size(best) else best
    factors = best.coefficients[1 : 1 + clues.shape[1]]
    lifts = clues[:, : len(factors)] @ factors - _highest(clues)
    best = replace(best, lift=max(float(lifts.max()), 0.0))
    can_krige = points.shape[1] <= MOST_KRIGED_INPUTS and runs >= _FEWEST_KRIGED_RUNS
    if can_krige and size(best) > good_enough:
        kriging, errors = _krige(points, misses - best(clues, points), weights)
        trial = replace(best, errors=errors, kriging=kriging)
        best = trial if size(trial) < _GAIN * size(best) else best
    return best


def _regression(table: Array, count: int, misses: Array, weights: Array) -> Correction:
    """Weighted least squares on the first ``count`` columns."""
    root = np.sqrt(weights)
    design = table[:, :count] * root[:, None]
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    inverse = np.linalg.pinv(design / norms, rcond=1e-7) / norms[:, None]
    coefficients = inverse @ (misses * root)
    leverage = np.einsum("ij,ji->i", design, inverse)
    errors = (misses - table[:, :count] @ coefficients) / np.maximum(1 - leverage, 1e-6)
    return Correction(np.arange(count), coefficients, errors)


def _krige(points: Array, values: Array, weights: Array) -> tuple[Callable[[Array], Array], Array]:
    """Return a Gaussian process with a nugget for solver noise, and its errors at the points."""
    from scipy.linalg import cho_solve
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    used = np.argsort(-weights, kind="stable")[:_MOST_KRIGED_RUNS]
    scale = max(float(np.sqrt(np.average(values**2, weights=weights))), 1e-300)
    # A length for each input takes about eight runs each.
    lengths = np.full(points.shape[1] if 8 * points.shape[1] <= len(used) else 1, 4.0)
    kernel = ConstantKernel(10.0, (1e-2, 1e5)) * RBF(lengths, (0.7, 100.0))
    process = GaussianProcessRegressor(
        kernel + WhiteKernel(1e-2, (1e-6, 2.0)), alpha=1e-4 * weights.max() / weights[used]
    )
    with warnings.catch_warnings():  # A length or a nugget at its bound is no fault.
        warnings.simplefilter("ignore", ConvergenceWarning)
        process.fit(points[used], values[used] / scale)

    def predict(at: Array) -> Array:
        blocks = np.array_split(at, len(at) // 4096 + 1)
        return scale * np.concatenate([process.predict(block) for block in blocks])

    errors = values - predict(points)
    precision = np.diag(cho_solve((process.L_, True), np.eye(len(used))))
    errors[used] = scale * process.alpha_ / precision
    return predict, errors
