"""Face weights. A coefficient is given by cell, (n_local,), or by side, (n_local, dim + 1)."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.measure import weight_degree
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max


def own_share(mesh: Mesh, coefficient: FloatArray) -> FloatArray:
    """κ1 / (κ1 + κ2) on each side, and 1 on the boundary; shape (n_local, dim + 1). Collective."""
    own, other = _both_sides(mesh, coefficient)
    return mesh.halo.update(np.where(mesh.boundary, 1.0, own / (own + other)))


def harmonic_mean(mesh: Mesh, coefficient: FloatArray) -> FloatArray:
    """κ_F on each side; shape (n_local, dim + 1). Collective."""
    own, other = _both_sides(mesh, coefficient)
    return mesh.halo.update(2 * own * (other / (own + other)))


@dataclass(frozen=True)
class FaceWeights:
    """The weights of a form with flux terms, zero outside Σ; shapes (n_local, dim + 1).

    Attributes:
        safe: If the trace inequality does not prove the user's η stable, a value that it does
            prove with a factor 2 to spare; else None.
    """

    penalty: FloatArray
    average: FloatArray
    safe: float | None


def face_weights(
    mesh: Mesh,
    law: Law,
    components: int,
    order: int,
    degree: int,
    active: BoolArray,
    eta: float | None,
) -> FaceWeights:
    """ω = η κ_F / h, or with no η twice what the trace inequality needs. Collective.

    For q in P_k, ‖q‖²_F ≤ C ‖q‖²_K with C = (k + 1)(k + d)/d |F|/|K|. If each cell shares its
    energy evenly between its d + 1 faces, coercivity needs ω > (d + 1) Σ_sides w² κ C. A κ that
    varies adds its range in the cell to C, and the weight 2πr acts as one more dimension.
    """
    dim, k, coefficient = mesh.dim, degree - order, law.on_sides(mesh, components, order)
    average = np.where(mesh.boundary, 1.0, own_share(mesh, 1 / coefficient)) * active
    factor = (k + 1) * (k + dim + weight_degree(mesh)) / dim * law.leading.high**2 / law.leading.low
    trace = mesh.areas * (factor / mesh.volumes)[:, None]
    if eta is None:
        need = np.ascontiguousarray((dim + 1) * average**2 * coefficient * trace)
        other = np.where(mesh.opposite < 0, 0.0, need.ravel()[mesh.opposite])
        return FaceWeights(mesh.halo.update(2 * (need + other)), average, None)
    # Give each side the share w of the penalty: then w κ = κ_F / 2 leaves no κ in the bound.
    shares = np.where(mesh.boundary, 1.0, 0.5) * active * trace * mesh.face_diameters
    bound = global_max(mesh.comm, np.einsum("nf->n", shares[mesh.owned]).max(initial=0.0))
    penalty = harmonic_mean(mesh, coefficient)
    penalty *= eta * active / mesh.face_diameters
    return FaceWeights(penalty, average, None if eta > bound * (1 + 1e-9) else 2 * bound)


def _both_sides(mesh: Mesh, coefficient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A coefficient on each side, and beyond it."""
    if coefficient.size == mesh.n_local:
        return coefficient.reshape(-1, 1), mesh.across(coefficient.ravel())
    return coefficient, np.where(mesh.opposite < 0, coefficient, coefficient.ravel()[mesh.opposite])
