"""Array types and the few array idioms that every layer uses. Rank-local."""

from collections.abc import Iterator
from typing import Any  # noqa: F401

import numpy as np
from numpy.typing import DTypeLike, NDArray

# Quoted for numpy 1.21, which Ubuntu 22.04's PETSc is built against.
FloatArray = NDArray["np.floating[Any]"]
IntArray = NDArray["np.integer[Any]"]
BoolArray = NDArray[np.bool_]

# Numbers in the largest temporary of a chunk: a few of these fit in a core's cache.
CHUNK_NUMBERS = 1 << 16


def chunks(count: int, width: int, numbers: int = CHUNK_NUMBERS) -> Iterator[slice]:
    """Cut range(count) into slices whose rows of `width` numbers stay in cache."""
    step = max(32, numbers // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def zeros(shape: int | tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """For large arrays that get filled: np.zeros may take small pages, whose faults are slow."""
    return np.full(shape, 0, dtype)


def compact(values: IntArray) -> tuple[IntArray, int]:
    """Renumber the distinct values 0, 1, ... in ascending order; also return their count."""
    if values.size == 0:
        return np.zeros(values.shape, np.int64), 0
    low = int(values.min())
    span = int(values.max()) - low + 1
    if span > 8 * values.size:
        distinct, inverse = np.unique(values, return_inverse=True)
        return inverse.reshape(values.shape), len(distinct)
    shifted = values - low if low else values
    present = np.zeros(span, bool)
    present[shifted] = True
    places, numbers = np.flatnonzero(present), np.empty(span, np.int64)
    numbers[places] = np.arange(len(places))
    return numbers[shifted], len(places)


def first_places(labels: IntArray, count: int) -> IntArray:
    """The flat position at which each of range(count) first occurs."""
    flat = labels.ravel()
    positions, places = np.arange(len(flat)), np.empty(count, np.int64)
    # numpy lets the last of equal indices win, but does not promise to: so check, and repeat.
    while len(positions):
        places[flat[positions[::-1]]] = positions[::-1]
        positions = positions[positions < places[flat[positions]]]
    return places


def row_keys(rows: IntArray) -> IntArray:
    """One integer for each row of non-negative numbers, equal exactly where the rows are."""
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        base = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = compact(keys)[0].astype(np.int64)
        keys = keys * base + column
    return keys


def expand_ranges(starts: IntArray, counts: IntArray) -> IntArray:
    """Concatenate range(start, start + count) for all pairs."""
    ends = np.cumsum(counts)
    return np.repeat(starts - (ends - counts), counts) + np.arange(int(counts.sum()))


def apply_to_rows(matrix: FloatArray, rows: FloatArray) -> FloatArray:
    """Multiply the last axis by a matrix, as one matrix product."""
    product = rows.reshape(-1, rows.shape[-1]) @ matrix.T
    return product.reshape(*rows.shape[:-1], len(matrix))


def sum_by_label(labels: IntArray, values: FloatArray, count: int) -> FloatArray:
    """Add up values (n, c, m) with the labels (n, m); shape (count, c)."""
    flat = labels.ravel()
    sums = [np.bincount(flat, values[:, c].ravel(), count) for c in range(values.shape[1])]
    return np.stack(sums, axis=1).astype(float, copy=False)
