"""Getting the mesh that a case names. All collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import factorial, prod
from typing import Any

from mpi4py import MPI

from qopt_mpi.case import Case, MeshSpec, ShapeSpec
from qopt_mpi.driver.limits import check_size
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.curved import lag_notes
from qopt_mpi.mesh.distribute import distribute
from qopt_mpi.mesh.from_arrays import raw_mesh
from qopt_mpi.mesh.kinks import kinks
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.placement import revolved, scaled
from qopt_mpi.mesh.readers import read_mesh
from qopt_mpi.mesh.refine import refine
from qopt_mpi.mesh.shapes import Shape
from qopt_mpi.mesh.shaping import with_shapes
from qopt_mpi.mesh.store.mesh_file import is_stored_mesh, read_stored_mesh, stored_size
from qopt_mpi.parallel import on_root

_SECTION = (
    "the file's mesh is the section of a body of revolution; to solve it as one, set "
    "`axisymmetric = true` in [mesh]"
)
_AS_PLANE = f"{_SECTION}. Without that, it is solved as a plane body"
_POLYGON = (
    "the boundary near {place} seems to stand for a curve, but is solved as flat faces, which meet "
    "at up to {angle:.2g}°. A higher degree or a finer mesh then resolves those corners, and "
    "stresses and fluxes there get worse. Give its formula in [[mesh.shape]], or mesh to second "
    "order (gmsh -order 2)"
)
# At degree 2 or after one refinement, corners of fewer degrees than this hardly show.
_SMALL_ANGLE = 10.0


@dataclass
class MeshSource:
    """A mesh whose size is known before it is refined or, where that can be avoided, even built.

    Attributes:
        cells: Their number before any refinement.
        notes: What there is to say of the mesh. Building it may add to them.
        for_case: Whether `spec` is a case's, which alone decides on axisymmetry.
    """

    comm: MPI.Comm
    spec: MeshSpec
    dim: int
    cells: int
    notes: tuple[str, ...] = ()
    for_case: bool = True
    _latest: tuple[int, Mesh] | None = None
    _kinks: tuple[float, str] = (0.0, "")

    @classmethod
    def open(cls, comm: MPI.Comm, spec: MeshSpec, for_case: bool = True) -> "MeshSource":
        """Look at a box or a stored mesh; build any other."""
        if spec.box is not None:
            return cls(comm, spec, len(spec.box), prod(spec.box) * factorial(len(spec.box)))
        options: dict[str, Any] = {"scale": spec.scale, "merge": spec.merge}
        if (given := spec.arrays) is not None:
            arrays = given.points, given.cells, given.cell_tags, given.face_tags
            read = partial(raw_mesh, *arrays, **options)
        elif size := on_root(comm, lambda: _stored_size(spec)):
            return cls(comm, spec, *size, for_case=for_case)
        else:
            assert spec.file is not None
            options["size"] = spec.size
            read = partial(read_mesh, spec.file, spec.face_tags_file, spec.name, **options)
        mesh, notes = distribute(comm, read)
        source = cls(comm, spec, mesh.dim, mesh.n_global, notes, for_case)
        source._latest = 0, source._prepared(mesh)
        return source

    def count(self, refinements: int) -> int:
        """The number of cells after so many refinements."""
        return int(self.cells * 2 ** (self.dim * refinements))

    def build(self, refinements: int, case: Case | None = None) -> Mesh:
        """The mesh, if it and a solve of `case` fit. Successive calls must not get coarser."""
        spec = self.spec
        check_size(self.comm, case, self.dim, self.count(refinements))
        if spec.box is not None and not spec.shapes:
            # Refining a box gives the finer box.
            return self._box([n << refinements for n in spec.box])
        level, mesh = self._latest or (0, self._box(spec.box) if spec.box else self._stored())
        for _ in range(level, refinements):
            mesh = refine(mesh)
        self._latest = refinements, mesh
        self._note(*lag_notes(mesh))
        self._note_corners(case, refinements)
        return mesh

    def preview(self, refinements: int, most: int, case: Case | None = None) -> Mesh | None:
        """The mesh with at most about `most` cells a rank, if it has or can be given that few."""
        most, wanted = most * self.comm.size, refinements
        while refinements and self.count(refinements) > most:
            refinements -= 1
        if self.cells <= most or self._latest is not None:
            mesh = self.build(refinements)
            self._note_corners(case, wanted)
            return mesh
        if self.spec.box is None:
            return None
        # Dividing by a power of two keeps the planes that `where` is likely to name.
        box = self.spec.box
        while prod(box) * factorial(self.dim) > most and all(n % 2 == 0 for n in box):
            box = tuple(n // 2 for n in box)
        if prod(box) * factorial(self.dim) > most:
            return None
        return self._box(box)

    def _box(self, counts: Sequence[int]) -> Mesh:
        return self._prepared(box_mesh(self.comm, counts, self.spec.lower, self.spec.upper))

    def _stored(self) -> Mesh:
        assert self.spec.file is not None
        return self._prepared(scaled(read_stored_mesh(self.comm, self.spec.file), self.spec.scale))

    def _prepared(self, mesh: Mesh) -> Mesh:
        """The unrefined mesh with what the keys say of it."""
        if mesh.axisymmetric and not self.spec.axisymmetric:
            self._note(_AS_PLANE if self.for_case else _SECTION)
        if self.for_case:
            mesh = revolved(mesh, self.spec.axisymmetric)
        if self.spec.shapes:
            mesh, notes = with_shapes(mesh, [self._shape(mesh, each) for each in self.spec.shapes])
            self._note(*notes)
        if self.for_case and self.spec.box is None:
            self._kinks = kinks(mesh)
        return mesh

    def _shape(self, mesh: Mesh, spec: ShapeSpec) -> Shape:
        tags = mesh.face_tags
        on = tuple(tag for tag in spec.on if str(tag).lower() != "all" or tags.has(tag))
        if absent := [tag for tag in on if not tags.has(tag)]:
            raise tags.refusal(absent[0], "face", f"{spec.key}.on")
        return Shape(spec.key, on, len(on) < len(spec.on), spec.level, spec.parameters)

    def _note_corners(self, case: Case | None, refinements: int) -> None:
        angle, place = self._kinks
        if case is not None and _feels_corners(case, refinements, angle):
            self._note(_POLYGON.format(place=place, angle=angle))

    def _note(self, *notes: str) -> None:
        self.notes = tuple(dict.fromkeys([*self.notes, *notes]))


def _stored_size(spec: MeshSpec) -> tuple[int, int] | None:
    """The dimension and number of cells, if the file is in our own format. Rank-local."""
    if spec.file is None or not is_stored_mesh(spec.file):
        return None
    for key in ("merge", "name", "size", "face_tags_file"):
        if getattr(spec, key):
            raise InputError(
                f"mesh.{key} does not apply to {spec.file}, which is in our own format; "
                "use it with the file that this one was made from"
            )
    return stored_size(spec.file)


def _feels_corners(case: Case, refinements: int, angle: float) -> bool:
    """Whether a case resolves the corners between faces that meet at this angle."""
    resolution = case.method.degree << refinements
    if case.adapt is not None or resolution > 2:
        return angle > 0
    return resolution == 2 and angle > _SMALL_ANGLE
