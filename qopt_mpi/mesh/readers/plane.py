"""Coordinates for a mesh of fewer than three dimensions, wherever it lies in space."""

import numpy as np

from qopt_mpi.arrays import FloatArray

# A coordinate is constant if it varies by less than this share of the mesh's size.
CONSTANT = 1e-10
# An oblique plane is met only as well as the file's digits allow.
FLAT = 1e-4


def own_axes(points: FloatArray, dim: int, notes: list[str]) -> FloatArray | None:
    """Orthonormal directions (3, dim) that span the points; None if the points are not flat."""
    if dim == 3:
        return np.eye(3)
    low, high = points.min(axis=0), points.max(axis=0)
    extent, magnitude = high - low, np.maximum(-low, high)
    varies = extent > CONSTANT * extent.max() + 8 * np.finfo(float).eps * magnitude
    if varies.sum() <= dim:
        axes = np.flatnonzero(varies) if varies.sum() == dim else np.arange(dim)
        if axes[-1] != dim - 1:
            old = " and ".join("xyz"[axis] for axis in axes)
            new = " and ".join("xyz"[:dim])
            notes.append(f"The mesh extends only in {old}, called {new} from here on.")
        return np.eye(3)[:, axes]
    centred = (points - points.mean(axis=0)) / extent.max()
    if not np.isfinite(centred).all():
        return None
    directions = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    spread = np.ptp(centred @ directions, axis=0)
    single = np.array_equal(points, points.astype(np.float32))
    rounding = 2 * np.finfo(np.float32).eps * magnitude.max() / extent.max() if single else 0
    # Measure by the shorter side, or the surface of a long wire would count as flat.
    if spread[dim:].max() > FLAT * spread[dim - 1] + min(rounding, 0.01 * spread[dim - 1]):
        return None
    # Stay close to the file's axes, and closest to the last: z stays upright in a section.
    projector = directions[:, :dim] @ directions[:, :dim].T
    closest = np.sort(np.argsort(-np.diag(projector).round(9), kind="stable")[:dim])
    frame, triangular = np.linalg.qr(projector[:, closest[::-1]])
    frame = (frame * np.sign(np.diag(triangular)))[:, ::-1]
    named = " and ".join(f"{new} is {_sum(axis)}" for new, axis in zip("xy", frame.T, strict=False))
    notes.append(
        f"The mesh lies {('along an oblique line', 'in an oblique plane')[dim - 1]}, and was "
        f"turned: from here on {named}, in the file's coordinates."
    )
    return np.asarray(frame)


def _sum(factors: FloatArray) -> str:
    terms = [f"{c:.9g} {x}" for c, x in zip(factors.round(9), "xyz", strict=True) if c]
    return " + ".join(term.removeprefix("1 ") for term in terms).replace("+ -", "- ")
