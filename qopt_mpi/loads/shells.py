"""Wells and wires: a source spread over a circle, a sphere or a tube around it. Rank-local.

The shells are polygons, sized so that Laplace's fundamental solution has the same mean on them as
on the round shell. The value at the centre is then exact, however few their sides.
"""

from functools import cache
from itertools import product

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.reference import children, lattice, simplex_rule

# The fewest and the most sides around a circle, and around a sphere or a tube.
_SIDES = {2: (8, 128), 3: (4, 32)}


def sides_for(dim: int, radius: float, cell_size: float) -> int:
    """A power of two, for sides that are shorter than the cells."""
    wanted = np.clip(8 * np.pi * radius / cell_size, *_SIDES[max(dim, 2)])
    return int(2 ** np.ceil(np.log2(wanted)))


def shells(sources: FloatArray, radius: float, sides: int) -> FloatArray:
    """The faces around points (m, 1, dim) or segments (m, 2, 3); shape (m, faces, dim, dim)."""
    _, corners, dim = sources.shape
    if corners == 1:
        unit = np.array([[[-1.0]], [[1.0]]]) if dim == 1 else (_circle, _sphere)[dim - 2](sides)
        return np.asarray(sources[:, None] + radius * unit)
    along = sources[:, 1] - sources[:, 0]
    # Any axis but the one nearest to the segment will do. A segment without length gets no area.
    first = _unit(np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)]))
    frame = np.stack([first, np.cross(_unit(along), first)], axis=1)
    ring = (radius * _circle(sides)) @ frame[:, None]
    # Corner k of a side's rectangle is at its end k // 2 and the ring's vertex k % 2.
    rectangles = (sources[:, None, :, None] + ring[:, :, None]).reshape(-1, sides, 4, 3)
    return np.asarray(rectangles[:, :, [[0, 1, 2], [1, 2, 3]]].reshape(-1, 2 * sides, 3, 3))


def _unit(vectors: FloatArray) -> FloatArray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))


@cache
def _circle(sides: int) -> FloatArray:
    angles = 2 * np.pi / sides * (np.arange(sides)[:, None] + [0, 1])
    half = np.pi / sides
    # The mean of log r along a side is half / tan(half) - 1.
    return np.stack([np.cos(angles), np.sin(angles)], axis=2) * np.exp(1 - half / np.tan(half))


@cache
def _sphere(sides: int) -> FloatArray:
    faces: FloatArray = np.array([np.diag(signs) for signs in product((1.0, -1.0), repeat=3)])
    quarters = lattice(2, 2)[children(2)] / 2
    for _ in range(sides.bit_length() - 3):
        faces = _unit((quarters @ faces[:, None]).reshape(-1, 3, 3))
    edges = faces[:, 1:] - faces[:, :1]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    points, weights = simplex_rule(2, 12)
    return np.asarray(
        faces * (areas @ (1 / np.linalg.norm(points @ faces, axis=2)) @ weights / areas.sum())
    )
