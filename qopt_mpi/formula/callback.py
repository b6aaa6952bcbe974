"""Python functions in place of formulas."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError

Function = Callable[[FloatArray], Any]

# With fewer points, one number a point could be mistaken for a constant vector.
_MIN_POINTS = 4


def describe_function(function: Function) -> str:
    """A name that is the same on every rank."""
    return f"<Python function {getattr(function, '__qualname__', type(function).__name__)}>"


def call_function(
    function: Function,
    x: FloatArray,
    shape: tuple[int, ...],
    key: str,
    places: tuple[int, ...] = (),
) -> FloatArray:
    """Entries (prod(shape), n) of a user's function at points (dim, n).

    A function for a vector may return only the entries at `places`; the others are then zero.
    """
    shape = tuple(length for length in shape if length != 1)
    count = x.shape[1]
    if 0 < count < _MIN_POINTS:
        padded = x[:, np.arange(_MIN_POINTS) % count]
        return call_function(function, padded, shape, key, places)[:, :count]
    result = np.empty((*shape, count))
    if result.size:
        try:
            with np.errstate(all="ignore"):
                returned = function(x.copy())
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"{key}: {describe_function(function)} raised {cause}") from error
        try:
            if not (places and _fill_places(result, returned, places)):
                _fill(result, returned)
        except ValueError as error:
            raise InputError(
                f"{key}: for x of shape {x.shape}, {describe_function(function)} must return "
                f"real numbers of shape {result.shape}, but {error}"
            ) from error
    return result.reshape(math.prod(shape), count)


def _fill_places(target: FloatArray, returned: Any, places: tuple[int, ...]) -> bool:
    count = target.shape[1]
    part = np.empty((len(places), count) if len(places) > 1 else count)
    try:
        _fill(part, returned)
    except ValueError:
        return False
    target[...] = 0.0
    target[list(places)] = part
    return True


def _fill(target: FloatArray, returned: Any) -> None:
    """Stricter than numpy's broadcasting, which would take one number a point for a vector."""
    while isinstance(returned, list | tuple) and len(returned) == 1:
        returned = returned[0]
    if isinstance(returned, list | tuple) and target.ndim > 1:
        if len(returned) != len(target):
            raise ValueError(f"it returned a list of {len(returned)} in place of {len(target)}")
        for row, entry in zip(target, returned, strict=True):
            _fill(row, entry)
        return
    array = np.asarray(returned)
    if array.dtype.kind not in "biuf":
        kind = array.dtype.name if isinstance(returned, np.ndarray) else type(returned).__name__
        raise ValueError(f"it returned {kind}")
    found = np.squeeze(array).shape
    if found == ():
        target[...] = array.reshape(())
    elif found == target.shape[:-1]:
        target[...] = array.reshape(*found, 1)
    elif found == target.shape:
        target[...] = array.reshape(found)
    else:
        raise ValueError(f"it returned shape {array.shape}")
