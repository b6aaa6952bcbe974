"""The error of solving on flat faces that stand for curved ones. Rank-local.

Moving a boundary or an interface by δ changes a(u, z) by about ∫_F δ stress(u) : D z. So the
energy in the sliver between a face and its shape is that face's share of the squared error.
"""

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.reference import lagrange


def sliver_shares(mesh: Mesh, corrected: BoolArray | None = None) -> FloatArray:
    """The volume of each owned cell's slivers over its own.

    Args:
        corrected: The sides whose data make up for the gap. The square of their share is left.
    """
    shares, basis = np.zeros(mesh.n_owned), lagrange(mesh.dim, 2)
    if mesh.cells.offsets is None:
        return shares
    means = lagrange(mesh.dim - 1, 2).mass.sum(axis=0)
    for face, nodes in enumerate(basis.face_nodes):
        cells = np.flatnonzero(mesh.curved[mesh.owned, face])
        # The gaps, as multiples of the cell's height over this face.
        gaps = np.einsum(
            "nid,nd->ni", mesh.cells.offsets[cells][:, nodes], mesh.gradients[cells, face]
        )
        share = mesh.dim * np.abs(gaps) @ means
        shares[cells] += share if corrected is None else share ** (1 + 2 * corrected[cells, face])
    return shares
