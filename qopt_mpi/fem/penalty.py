"""Face weights for coefficients that are constant on each cell."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max


def own_share(mesh: Mesh, coefficient: FloatArray) -> FloatArray:
    """κ1 / (κ1 + κ2) on each side, and 1 on the boundary; shape (n_local, dim + 1). Collective."""
    own = coefficient[:, None]
    return mesh.halo.update(np.where(mesh.boundary, 1.0, own / (own + mesh.across(coefficient))))


def harmonic_mean(mesh: Mesh, coefficient: FloatArray) -> FloatArray:
    """κ_F on each side; shape (n_local, dim + 1). Collective."""
    own, other = coefficient[:, None], mesh.across(coefficient)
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
    mesh: Mesh, coefficient: FloatArray, active: BoolArray, flux_degree: int, eta: float | None
) -> FaceWeights:
    """ω = η κ_F / h, or with no η twice what the trace inequality needs. Collective.

    For q in P_k, ‖q‖²_F ≤ C ‖q‖²_K with C = (k + 1)(k + d)/d |F|/|K|. If each cell shares its
    energy evenly between its d + 1 faces, coercivity needs ω > (d + 1) Σ_sides w² κ C.
    """
    dim, k = mesh.dim, flux_degree
    average = np.where(mesh.boundary, 1.0, own_share(mesh, 1 / coefficient)) * active
    trace = (k + 1) * (k + dim) / dim * mesh.areas / mesh.volumes[:, None]
    if eta is None:
        need = np.ascontiguousarray((dim + 1) * average**2 * coefficient[:, None] * trace)
        other = np.where(mesh.opposite < 0, 0.0, need.ravel()[mesh.opposite])
        return FaceWeights(mesh.halo.update(2 * (need + other)), average, None)
    # Give each side the share w of the penalty: then w κ = κ_F / 2 leaves no κ in the bound.
    shares = np.where(mesh.boundary, 1.0, 0.5) * active * trace * mesh.face_diameters
    bound = global_max(mesh.comm, np.einsum("nf->n", shares[mesh.owned]).max(initial=0.0))
    penalty = harmonic_mean(mesh, coefficient)
    penalty *= eta * active / mesh.face_diameters
    return FaceWeights(penalty, average, None if eta > bound * (1 + 1e-9) else 2 * bound)
