"""What holds an elastic body: components, normals, and the axis of a body of revolution."""

from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fem.essential import Prescribed
from qopt_mpi.fem.normals import Normals
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.springs import Springs
from qopt_mpi.parallel import global_max
from qopt_mpi.problems.base import ProblemData
from qopt_mpi.reference import face_vertices

# A face is normal to an axis if its unit normal has no other component above this.
_ALIGNED = 1e-12


class Restraints:
    """The essential conditions of a problem. Building one is collective.

    Attributes:
        mesh: The problem's, cut along the inner faces that are held in all components.
        essential: The faces and components that are held, shape (n_local, dim + 1, dim).
        normals: Those of the rollers, unless all these are along the axes and so `essential`.
        acting: `essential`, and all components of the faces with normals.
        axis: The faces on the axis. They hold the radial component, and bear no force.
        holding: What the normals hold, for the null space.
    """

    def __init__(self, data: ProblemData) -> None:
        mesh, dim = data.mesh, data.mesh.dim
        self.essential, self.values = data.faces(dim, "dirichlet"), data.values("dirichlet")
        inner = np.einsum("nfc->nf", self.essential) & ~mesh.boundary
        inner[inner] = self.essential[inner].all(axis=1)
        self.mesh = mesh.cut(inner) if global_max(mesh.comm, int(inner.any())) else mesh
        self.axis = np.zeros(mesh.boundary.shape, bool)
        if mesh.axisymmetric:
            self._hold_axis()
        self.normals: Normals | None = None
        self.holding: list[Springs] = []
        self.acting = self.essential
        if rollers := data.values("roller"):
            self._add_rollers(data.faces(dim, "roller")[..., 0] & ~self.axis, rollers)
        self.has_values = not all(entry.value.is_zero for entry in self.values)

    def _hold_axis(self) -> None:
        on_axis = self.mesh.corners[..., 0] <= 0
        self.axis = on_axis[:, face_vertices(2)].all(axis=2)
        self.essential[self.axis, 0] = True
        radial = self.axis[..., None] & [True, False]
        self.values = [replace(entry, faces=entry.faces & ~radial) for entry in self.values]

    def _add_rollers(self, faces: BoolArray, rollers: list[Prescribed]) -> None:
        mesh, normals = self.mesh, Normals(self.mesh, faces)
        self.values += [
            replace(r, faces=r.faces & faces[..., None]).times(normals) for r in rollers
        ]
        spanned = np.abs(normals.at_vertices).max(axis=1, initial=0.0) > _ALIGNED
        if not global_max(mesh.comm, int((spanned.sum(axis=1) > 1).any())):
            self.essential[faces] = spanned
            return

        def along(batch: Batch) -> FloatArray:
            face = int(batch.points.max(axis=0).argmin())
            values = normals(np.asarray(batch.cells), face, batch.points)
            return np.asarray(values[:, None] * values)

        self.normals, self.acting = normals, self.essential | faces[..., None]
        self.holding = [Springs(mesh, np.flatnonzero(faces[mesh.owned]), along)]
