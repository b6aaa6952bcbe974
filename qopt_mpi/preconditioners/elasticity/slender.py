"""Thin bodies and stretched cells: they bend, which multigrid does badly, but factorise cheaply."""

from math import sqrt

import numpy as np

from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_sum
from qopt_mpi.parallel.memory import available_bytes

# A cell is stretched from this ratio of its diameter to its least height, and a mesh from this
# share of such cells. Split cubes have 2.4.
_ASPECT, _SHARE = 6.0, 0.1
# A body is thin if it is so many times as many cells wide as thick.
_THIN = 12
# Factors are worth so many flops an unknown; far more where iterations grow with the aspect.
_FLOPS, _FLOPS_BY_ASPECT = 6e4, 5e4
# They may take this share of the memory.
_MEMORY = 0.3


class Slenderness:
    """Building one, and asking it, are collective.

    Attributes:
        stretched: The stretched local cells, if the whole mesh has many.
    """

    def __init__(self, mesh: Mesh) -> None:
        steepest = np.einsum("nfd,nfd->fn", mesh.gradients, mesh.gradients).max(axis=0)
        aspects = np.sqrt(steepest) * mesh.face_diameters.T.max(axis=0)
        found = aspects > _ASPECT
        sums = [each[mesh.owned].sum() for each in (found, found * aspects, mesh.boundary)]
        many, total, outer = global_sum(mesh.comm, np.array(sums, float))
        self.mesh, self.stretched = mesh, found if many > _SHARE * mesh.n_global else None
        self._aspect = 0.0 if self.stretched is None else total / many
        if mesh.dim == 2:
            self._cut = min(mesh.n_global / outer, sqrt(mesh.n_global / 2))
            return
        # In split cubes, as if the body were a square sheet.
        wide, thick = sqrt(outer) / 2, mesh.n_global / outer / 1.5
        self._cut = 2 * wide * thick
        if wide > _THIN * thick:
            self._aspect = max(self._aspect, wide / thick)

    def affords(self, unknowns: int, by_face: float) -> bool:
        """Whether to factorise a matrix that has so many unknowns for each face of a cut."""
        # The cost of nested dissection.
        comm, front = self.mesh.comm, by_face * self._cut
        flops, memory = 10 * front**3, 300 * front**2 + 2000 * unknowns
        if not self._aspect:
            return self.mesh.dim == 3 and flops <= _FLOPS * unknowns
        room = _MEMORY * comm.size * available_bytes(comm)
        return flops <= _FLOPS_BY_ASPECT * self._aspect * unknowns and memory <= room
