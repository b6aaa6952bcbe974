"""Getting the mesh that a case names. All collective."""

from dataclasses import dataclass
from math import factorial, prod

from mpi4py import MPI

from qopt_mpi.case import Case, MeshSpec
from qopt_mpi.driver.limits import check_size
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.distribute import distribute_file
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.refine import refine
from qopt_mpi.mesh.store.mesh_file import is_stored_mesh, read_stored_mesh, stored_size
from qopt_mpi.parallel import on_root


@dataclass
class MeshSource:
    """A mesh whose size is known before it is refined or, where that can be avoided, even built.

    Attributes:
        cells: Their number before any refinement.
        notes: What the reader has to say.
    """

    comm: MPI.Comm
    spec: MeshSpec
    dim: int
    cells: int
    notes: tuple[str, ...] = ()
    _latest: tuple[int, Mesh] | None = None

    @classmethod
    def open(cls, comm: MPI.Comm, spec: MeshSpec) -> "MeshSource":
        """Look at a box or a stored mesh; read any other file."""
        if spec.box is not None:
            return cls(comm, spec, len(spec.box), prod(spec.box) * factorial(len(spec.box)))
        path = spec.file
        assert path is not None
        size = on_root(comm, lambda: stored_size(path) if is_stored_mesh(path) else None)
        if size is not None:
            return cls(comm, spec, *size)
        mesh, notes = distribute_file(comm, path, spec.face_tags_file)
        return cls(comm, spec, mesh.dim, mesh.n_global, notes, (0, mesh))

    def count(self, refinements: int) -> int:
        """The number of cells after so many refinements."""
        return int(self.cells * 2 ** (self.dim * refinements))

    def build(self, refinements: int, case: Case | None = None) -> Mesh:
        """The mesh, if it and a solve of `case` fit. Successive calls must not get coarser."""
        spec = self.spec
        check_size(self.comm, case, self.dim, self.count(refinements))
        if spec.box is not None:
            # Refining a box gives the finer box.
            return box_mesh(self.comm, [n << refinements for n in spec.box], spec.lower, spec.upper)
        assert spec.file is not None
        level, mesh = self._latest or (0, read_stored_mesh(self.comm, spec.file))
        for _ in range(level, refinements):
            mesh = refine(mesh)
        self._latest = refinements, mesh
        return mesh

    def preview(self, refinements: int, most: int) -> Mesh | None:
        """The mesh with at most about `most` cells a rank, if it has or can be given that few."""
        most *= self.comm.size
        while refinements and self.count(refinements) > most:
            refinements -= 1
        if self.cells <= most or self._latest is not None:
            return self.build(refinements)
        if self.spec.box is None:
            return None
        # Dividing by a power of two keeps the planes that `where` is likely to name.
        box = self.spec.box
        while prod(box) * factorial(self.dim) > most and all(n % 2 == 0 for n in box):
            box = tuple(n // 2 for n in box)
        if prod(box) * factorial(self.dim) > most:
            return None
        return box_mesh(self.comm, box, self.spec.lower, self.spec.upper)
