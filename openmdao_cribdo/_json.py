"""Numbers and arrays in strict JSON, which has no infinity and no NaN."""

import math
from typing import Any

import numpy as np


def encoded(value: Any) -> Any:
    """Return nested values as plain lists and numbers, with "inf", "-inf" and "nan" as text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def decoded_number(value: Any) -> Any:
    """Return the float or the array that `encoded` made this value from. None stays None."""
    if value is None:
        return None
    return np.array(value, dtype=object).astype(float) if isinstance(value, list) else float(value)
