"""Surfaces that faces stand for, as the zeros of formulas. Rank-local."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.formula import Value
from qopt_mpi.mesh.tags import Tag, Tags

_NEWTON_STEPS = 40
# Surfaces that meet at an angle below the root of this count as one.
_DAMPING = 1e-8


@dataclass(frozen=True, eq=False)
class Shape:
    """The faces with the tags `on`, and all outer ones if `outer`, stand for level(x / scale) = 0.

    Attributes:
        key: Its name in messages.
        parameters: Those that the formula may use, so that it can be stored.
    """

    key: str
    on: tuple[Tag, ...]
    outer: bool
    level: Value
    parameters: Mapping[str, Any]
    scale: float = 1.0

    def __call__(self, x: FloatArray) -> FloatArray:
        """The level at points (n, dim)."""
        return self.level(x.T / self.scale)

    def gradient(self, x: FloatArray, sizes: FloatArray) -> FloatArray:
        """Its gradient, shape (n, dim). `sizes` are lengths on which it varies little."""
        if not self.level.functions:
            return self._derivatives[x.shape[1]](x.T / self.scale).T / self.scale
        steps = np.maximum(1e-4 * sizes, 1e-8 * np.abs(x).max(axis=1, initial=0))
        shifts = steps[:, None] * np.eye(x.shape[1])[:, None]
        return np.array([(self(x + h) - self(x - h)) / (2 * steps) for h in shifts]).T

    @cached_property
    def _derivatives(self) -> dict[int, Value]:
        return {dim: self.level.gradient(dim) for dim in (2, 3)}


def side_shapes(
    shapes: Sequence[Shape], tags: Tags, labels: IntArray, boundary: BoolArray
) -> IntArray:
    """The last of `shapes` that each side stands for, or -1."""
    by_label = np.full(tags.n_labels, -1, np.int32)
    owners = np.repeat(np.arange(len(shapes)), [len(shape.on) for shape in shapes] or 0)
    which, found = tags.labels_of(tag for shape in shapes for tag in shape.on)
    np.maximum.at(by_label, found, owners[which])
    outer = max((i for i, shape in enumerate(shapes) if shape.outer), default=-1)
    return np.where(boundary, np.maximum(by_label[labels], outer), by_label[labels])


def distances(
    shapes: Sequence[Shape], which: IntArray, x: FloatArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For points (n, dim), each with a shape: level / |∇level|, and ∇level / |∇level|.

    Where the gradient vanishes, the distance is infinite and the direction zero.
    """
    values, gradients = np.empty(len(x)), np.empty(x.shape)
    order = np.argsort(which, kind="stable")
    present, starts = np.unique(which[order], return_index=True)
    for shape, rows in zip(present, np.split(order, starts[1:]), strict=False):
        values[rows] = shapes[shape](x[rows])
        gradients[rows] = shapes[shape].gradient(x[rows], sizes[rows])
    slopes = np.hypot.reduce(gradients, axis=1)
    flat = slopes == 0
    slopes[flat] = 1
    return np.where(flat, np.inf, values / slopes), gradients / slopes[:, None]


def project(
    shapes: Sequence[Shape],
    pairs: tuple[IntArray, IntArray],
    start: FloatArray,
    sizes: FloatArray,
    freedom: FloatArray | None = None,
) -> tuple[FloatArray, BoolArray]:
    """Move points (n, dim) onto shapes, by the Gauss-Newton method.

    Args:
        pairs: Points, and a shape for each. A point may have several.
        sizes: For each point the size of the faces there.
        freedom: For each point the projector (dim, dim) onto the directions that it may take.

    Returns:
        The points, and whether they have arrived.
    """
    x, (points, which), (count, dim) = start.copy(), pairs, start.shape
    rounding = 4 * np.finfo(float).eps * np.abs(start).max(axis=1, initial=0)
    left = np.zeros(count)
    for _ in range(_NEWTON_STEPS):
        active, rows = np.unique(points, return_inverse=True)
        gaps, normals = distances(shapes, which, x[points], sizes[points])
        left[active] = np.bincount(rows, np.abs(gaps), len(active))
        if freedom is not None:
            normals = np.einsum("nij,nj->ni", freedom[points], normals)
        pulls = np.clip(gaps, -sizes[points], sizes[points])[:, None] * normals
        steps = sums(rows, pulls, len(active))
        if freedom is not None or len(points) > len(active):
            matrices = sums(rows, normals[:, :, None] * normals[:, None], len(active))
            steps = np.linalg.solve(matrices + _DAMPING * np.eye(dim), steps[..., None])[..., 0]
        lengths, longest = np.hypot.reduce(steps, axis=1), sizes[active] / 4
        going = lengths > rounding[active] + 1e-15 * sizes[active]
        x[active] -= (going * longest / np.maximum(lengths, longest))[:, None] * steps
        points, which = points[going[rows]], which[going[rows]]
        if not len(points):
            break
    return x, left <= 1e-6 * sizes + 4 * rounding


def sums(labels: IntArray, rows: FloatArray, count: int) -> FloatArray:
    """Add up the rows of each label, in their order."""
    columns = rows.reshape(len(rows), int(np.prod(rows.shape[1:]))).T
    found = np.array([np.bincount(labels, column, count) for column in columns], float)
    return found.T.reshape(count, *rows.shape[1:])


def tangent_projectors(labels: IntArray, normals: FloatArray, count: int) -> FloatArray:
    """For each label the projector onto what is orthogonal to all its normals (n, dim)."""
    values, vectors = np.linalg.eigh(sums(labels, normals[:, :, None] * normals[:, None], count))
    return np.einsum("nik,nk,njk->nij", vectors, values < _DAMPING, vectors)
