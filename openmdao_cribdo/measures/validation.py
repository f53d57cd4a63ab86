"""Checks on sample values, weights and levels."""

import numpy as np
from numpy.typing import ArrayLike

from openmdao_cribdo._typing import Array
from openmdao_cribdo.errors import check_choice


def as_samples(what: str, values: ArrayLike, *, finite: bool = False) -> Array:
    """Return ``values`` as a float array with at least one sample along axis 0 and no NaN."""
    if np.ma.is_masked(values):
        raise ValueError(f"{what} has masked entries. Fill them in or remove those samples.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"the type is {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be an array of real numbers ({error}).") from None
    if array.ndim == 0 or array.size == 0:
        raise ValueError(
            f"{what} has no samples (shape {array.shape}). Give an array with samples along axis 0."
        )
    if np.isnan(array.max()):
        _refuse(what, np.isnan(array), "NaN")
    if finite and not np.isfinite(array).all():
        _refuse(what, np.isinf(array), "infinite")
    return array


def _refuse(what: str, bad: Array, kind: str) -> None:
    first = np.unravel_index(bad.argmax(), bad.shape)[0]
    raise ValueError(
        f"{what} has {np.count_nonzero(bad)} {kind} value(s), the first at index {first}. "
        "No sample is dropped or counted safe: correct these, or give them a failing value."
    )


def as_weights(what: str, weights: ArrayLike, count: int) -> Array:
    """Return one finite, non-negative weight for each of ``count`` samples."""
    array = as_samples(what, weights, finite=True)
    if array.shape != (count,):
        raise ValueError(
            f"{what} has shape {array.shape} but there are {count} samples. Give one per sample."
        )
    if array.min() < 0:
        first = int(np.argmax(array < 0))
        raise ValueError(f"{what} must not be negative, got {array[first]:g} at index {first}.")
    if array.max() == 0:
        raise ValueError(f"{what} are all zero. At least one must be positive.")
    return array


def normalised(weights: Array) -> Array:
    """Return relative weights as probabilities. The first division keeps the sum finite."""
    scaled = weights / weights.max()
    return scaled / scaled.sum()


def orientation(what: str, tail: str) -> float:
    """Return the sign that makes the failing tail the upper one."""
    check_choice(what, tail, ("upper", "lower"))
    return 1.0 if tail == "upper" else -1.0


def as_levels(what: str, levels: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Return finite levels, flat and one per entry of a sample if its ``shape`` is given."""
    try:
        array = np.asarray(levels, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be a finite number, got {levels!r}.")
    if shape is None:
        return array
    try:
        return np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{what} has shape {array.shape}, but there is a risk for each entry of shape "
            f"{shape}. Give one number, or one per entry."
        ) from None
