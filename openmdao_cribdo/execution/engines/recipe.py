"""What a worker is told once: where and how long to run the model."""

from __future__ import annotations

import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Recipe:
    where: str  # The system, for messages.
    batch: int
    timeout: float | None
    folder: str  # The user's working folder.
    is_shared: bool  # Other workers run the model at the same time.
    # The output files of the model's external codes, as the user's process has them. None if it
    # has no such codes.
    external_outputs: frozenset[str] | None
    unmirrored: frozenset[str]  # Files that a worker's folder does without.
    threads: int | None = None  # For BLAS, unless the user has set them.


def portable(error: BaseException, place: str) -> BaseException:
    """Return an error that another process can raise, with its traceback as a note."""
    try:
        copy = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"{place}:\n{''.join(traceback.format_exception(error)).rstrip()}")
    return copy


def described(value: Any) -> str:
    """Spell out data. Other objects may differ from one process to the next, and go by type."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(described, value))}]"
    return (
        repr(value) if isinstance(value, bool | int | float | str | None) else type(value).__name__
    )
