"""The distributed mesh."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact, row_keys
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.checks import check_overlaps, check_volumes
from qopt_mpi.mesh.geometry import measures
from qopt_mpi.mesh.ghosts import add_ghosts
from qopt_mpi.mesh.shapes import Shape, side_shapes
from qopt_mpi.mesh.tags import NO_TAGS, Tags
from qopt_mpi.mesh.topology import edge_vertices, match_sides, topology_kernel
from qopt_mpi.parallel import global_max, global_min, global_sum, together
from qopt_mpi.reference import lagrange

Selection = IntArray | slice

# A face is flat if it bulges by less than these shares of its offsets, and of its size.
_IN_PLANE, _FLAT = 1e-4, 1e-12


def take(values: NDArray[Any], cells: Selection, axis: int = 0) -> NDArray[Any]:
    """Select along an axis of a contiguous array, several times faster than by indexing."""
    if isinstance(cells, slice):
        return values[(*[slice(None)] * axis, cells)]
    return values.take(cells, axis)


class Mesh:
    """This rank's cells, followed by their ghosts. Building one is collective.

    All arrays have a row for every local cell, ghosts included.

    Attributes:
        cells: Numbers, vertices, corners and labels; `ids` and `corners` are also attributes.
        axisymmetric: Whether it is the section of a body of revolution: x is the radius and y
            the axis. Volumes and areas are still those of the section.
        halo: Updates the ghost rows of any array by cell.
        n_sides: Of the whole mesh. It is about the unknowns of the smallest method.
        library: The compiled topology of a large mesh, or None.
        opposite: For each face of each cell the other side, cell * (dim + 1) + face, or -1
            where there is no local one; shape (n_local, dim + 1).
        boundary: Whether a face is on the boundary of the domain, same shape.
        gradients: ∇λ_i, shape (n_local, dim + 1, dim).
        volumes: |K|.
        face_diameters: h_F, shape (n_local, dim + 1). In 1D it is the shorter neighbour's length.
        shapes: The surfaces that tagged faces stand for, where formulas give them.
        side_shapes: Each side's place in `shapes`, or -1; shape (n_local, dim + 1).
        curved: The outer, tagged and interface sides that stand for a known curved surface, same
            shape. `to_shape` in curved.py finds its points.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        owned: Cells,
        cell_tags: Tags,
        face_tags: Tags,
        *,
        edge_tags: Tags = NO_TAGS,
        point_tags: Tags = NO_TAGS,
        shapes: tuple[Shape, ...] = (),
        axisymmetric: bool = False,
    ) -> None:
        self.comm, self.cell_tags, self.face_tags = comm, cell_tags, face_tags
        self.edge_tags, self.point_tags, self.axisymmetric = edge_tags, point_tags, axisymmetric
        self.shapes = shapes
        self.dim: int = owned.corners.shape[2]
        self.cells, self.halo = add_ghosts(comm, owned)
        self.ids = self.cells.ids
        self.n_owned, self.n_local = len(owned), len(self.cells)
        self.n_global: int = global_sum(comm, self.n_owned)
        self.n_sides = self.n_global * (self.dim + 1)
        self.owned = slice(0, self.n_owned)
        self.library = topology_kernel(comm, self.n_sides, self.dim, self.n_local)
        self.opposite, crowded = match_sides(self.cells.vertices, self.library)
        self.boundary: BoolArray = self.halo.extend(self.opposite < 0)
        self._measure()
        with together(comm):
            check_overlaps(self.cells, self.opposite, crowded)

    def _measure(self) -> None:
        self.corners: FloatArray = self.cells.corners
        self.gradients, self.volumes, self.face_diameters = measures(self.corners, self.library)
        with together(self.comm):
            check_volumes(self.cells, self.volumes, self.face_diameters)
        if self.dim == 1:
            shorter = np.minimum(self.face_diameters, self.across(self.volumes))
            self.face_diameters = self.halo.extend(shorter)
        self._find_curves()

    def _find_curves(self) -> None:
        self.curved: BoolArray = np.zeros(self.boundary.shape, bool)
        self.side_shapes: IntArray = np.broadcast_to(np.int32(-1), self.boundary.shape)
        if self.shapes:
            labels = self.cells.face_labels
            self.side_shapes = side_shapes(self.shapes, self.face_tags, labels, self.boundary)
            self.curved = self.side_shapes >= 0
        if self.cells.offsets is not None:
            walls = self.walls() & ~self.curved
            for face, nodes in enumerate(lagrange(self.dim, 2).face_nodes):
                cells = np.flatnonzero(walls[:, face])
                offsets = self.cells.offsets[cells[:, None], nodes]
                heights = np.einsum("nkd,dn->nk", offsets, self.normals(cells, face))
                bulges = np.abs(heights).max(axis=1)
                # A flat face with a curved edge has offsets too, but in its plane.
                least = _IN_PLANE * np.abs(offsets).max(axis=(1, 2))
                self.curved[cells, face] = bulges > least + _FLAT * self.face_diameters[cells, face]

    def walls(self) -> BoolArray:
        """The sides that are outer, tagged or between regions; (n_local, dim + 1). Collective."""
        labels = self.cells.labels
        interfaces = labels[:, None] != self.across(labels)
        return self.halo.update(self.boundary | (self.cells.face_labels > 0) | interfaces)

    def like(self, owned: Cells) -> "Mesh":
        """A mesh of other cells, with the tags and all else of this one. Collective."""
        return Mesh(
            self.comm,
            owned,
            self.cell_tags,
            self.face_tags,
            edge_tags=self.edge_tags,
            point_tags=self.point_tags,
            shapes=self.shapes,
            axisymmetric=self.axisymmetric,
        )

    def moved(
        self,
        corners: FloatArray,
        offsets: FloatArray | None,
        shapes: tuple[Shape, ...] | None = None,
    ) -> "Mesh":
        """The same cells with other coordinates, given for all local cells. Collective."""
        mesh = copy(self)
        mesh.cells = replace(self.cells, corners=corners, offsets=offsets, lagging=None)
        mesh.shapes = self.shapes if shapes is None else shapes
        vars(mesh).pop("areas", None)
        mesh._measure()
        return mesh

    def cut(self, faces: BoolArray) -> "Mesh":
        """A view in which the faces chosen on either side, (n_local, dim + 1), are boundary.

        It shares cells, halo and geometry with this mesh. Collective.
        """
        chosen = self.halo.extend(faces)
        chosen = self.halo.update(chosen | (self.opposite >= 0) & chosen.ravel()[self.opposite])
        view = copy(self)
        view.opposite = np.where(chosen, -1, self.opposite).astype(self.opposite.dtype)
        view.boundary = self.boundary | chosen
        vars(view).pop("neighbours", None)
        return view

    @cached_property
    def neighbours(self) -> IntArray:
        """The cell beyond each face, or the cell itself where there is no local one."""
        own = np.arange(self.n_local, dtype=self.opposite.dtype)[:, None]
        return np.where(self.opposite < 0, own, self.opposite // (self.dim + 1))

    @cached_property
    def areas(self) -> FloatArray:
        """|F| = dim |K| |∇λ_F|, shape (n_local, dim + 1)."""
        slopes = np.sqrt(np.einsum("nfd,nfd->nf", self.gradients, self.gradients))
        return self.dim * self.volumes[:, None] * slopes

    def across(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values by cell, as seen across each face; shape (n_local, dim + 1, ...)."""
        found = np.empty((*self.neighbours.shape, *values.shape[1:]), values.dtype)
        # numpy widens the indices first, which is cheap only in cache.
        for part in chunks(self.n_local, self.dim + 1):
            found[part] = values.take(self.neighbours[part], axis=0)
        return found

    def normals(self, cells: Selection, face: int) -> FloatArray:
        """Outward unit normals of one face of each cell, shape (dim, n)."""
        inward = take(self.gradients[:, face].T, cells, 1)
        return -inward / np.sqrt((inward**2).sum(axis=0))

    def inverse_jacobians(self, cells: Selection) -> FloatArray:
        """∂λ_k/∂x_j for k = 1 ... dim, shape (dim, dim, n)."""
        return take(self.gradients.transpose(1, 2, 0)[1:], cells, 2)

    def points(self, cells: Selection, barycentric: FloatArray) -> FloatArray:
        """Coordinates, shape (dim, q, n), of points (q, dim + 1) or (q, n, dim + 1) in n cells."""
        corners = np.ascontiguousarray(take(self.corners, cells).T)
        if barycentric.ndim == 3:
            return np.einsum("qni,din->dqn", barycentric, corners)
        return barycentric @ corners

    def first_sides(self) -> BoolArray:
        """One side of every face, among the owned cells of all ranks; (n_owned, dim + 1)."""
        return self.ids[self.owned, None] <= self.across(self.ids)[self.owned]

    def owns(self, labels: IntArray, count: int) -> BoolArray:
        """Which of `count` shared things this rank owns, given those of each local cell.

        The owner is the lowest rank that owns one of its cells.
        """
        mine = np.zeros(count, bool)
        mine[labels[self.owned]] = True
        mine[labels[self.n_owned :][self.halo.owners < self.comm.rank]] = False
        return mine

    def bounds(self) -> tuple[FloatArray, FloatArray]:
        """The lower and upper corner of the whole mesh's bounding box. Collective."""
        # numpy reduces one axis at a time several times faster than all at once.
        axes = np.moveaxis(self.corners, 2, 0)
        lower = global_min(self.comm, [axis.min(initial=np.inf) for axis in axes])
        return lower, global_max(self.comm, [axis.max(initial=-np.inf) for axis in axes])

    def diagonal(self) -> float:
        """The length of that box's diagonal. Collective."""
        return float(np.linalg.norm(np.subtract(*self.bounds())))

    def describe(self) -> dict[str, Any]:
        """Counts, measure and tags of the whole mesh. Collective."""
        comm, owned = self.comm, self.owned

        def count(tags: Tags, labels: IntArray) -> dict[str, int]:
            counts = global_sum(comm, np.bincount(labels, minlength=tags.n_labels))
            return {name: int(n) for name, n in tags.totals(counts, counts > 0).items()}

        def shared(tags: Tags, labels: IntArray, local: IntArray) -> dict[str, int]:
            cells, which = np.nonzero(labels)
            numbers, distinct = compact(row_keys(self.cells.vertices[cells[:, None], local[which]]))
            first = np.full(distinct, self.n_global)
            np.minimum.at(first, numbers, self.ids[cells])
            once = (first[numbers] == self.ids[cells]) & (cells < self.n_owned)
            return count(tags, labels[cells, which][once])

        found = {
            "dim": self.dim,
            "cells": self.n_global,
            "vertices": global_sum(comm, self.owns(*compact(self.cells.vertices)).sum()),
            "boundary_faces": global_sum(comm, self.boundary[owned].sum()),
            "measure": global_sum(comm, self.volumes[owned].sum()),
            "cell_tags": count(self.cell_tags, self.cells.labels[owned]),
            "face_tags": count(self.face_tags, self.cells.face_labels[owned][self.first_sides()]),
        }
        if self.cells.offsets is not None:
            curved = self.curved[owned] & self.first_sides()
            found["curved_faces"] = global_sum(comm, curved.sum())
        for key, labels, local in (
            ("edge_tags", self.cells.edge_labels, edge_vertices(self.dim)),
            ("point_tags", self.cells.point_labels, np.arange(self.dim + 1)[:, None]),
        ):
            if labels is not None and (counts := shared(getattr(self, key), labels, local)):
                found[key] = counts
        return found
