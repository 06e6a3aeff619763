"""Checks on single arguments, which come from Python and from YAML alike."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cann_health.errors import DataError, unknown


def require_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, below: float = math.inf
) -> float:
    """The value as a plain float. It may equal ``low`` or ``high``, and not ``below``."""
    if not (_is_number(value) and low <= value <= high and value < below):
        bounds = _bounds(low, high) + (f" and below {below:g}" if below < math.inf else "")
        raise DataError(f"{name} must be a finite number{bounds}, and got {value!r}.")
    return float(value)


def require_whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """The value as a plain int, which JSON can hold. It may have been written as 1e4, or have come from NumPy."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise DataError(f"{name} must be a whole number{_bounds(low, high)}, and got {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if isinstance(value, np.ndarray) or value not in choices:
        raise unknown(name, value, choices)


def require_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike):
        raise DataError(f"{name} takes the path of a folder, and got {type(value).__name__}.")
    return Path(value)


def as_list(given: Any) -> list[Any]:
    """Several values as they are, or one value as a list of one."""
    if isinstance(given, np.ndarray):
        return given.ravel().tolist()
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]


def _is_number(value: Any) -> bool:
    return not isinstance(value, bool) and (
        isinstance(value, Integral) or (isinstance(value, Real) and math.isfinite(value))
    )


def _bounds(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:,} to {high:,}"
    return f" of at least {low:,}" if low > -math.inf else ""
