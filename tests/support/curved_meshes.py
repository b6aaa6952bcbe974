"""Rings and tubes, with levels or second-order nodes."""

import numpy as np
from mpi4py import MPI
from scipy.spatial import Delaunay

from qopt_mpi.arrays import compact
from qopt_mpi.formula import Scope
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.distribute import distribute
from qopt_mpi.mesh.readers import Group, RawMesh
from qopt_mpi.mesh.shapes import Shape
from qopt_mpi.mesh.shaping import with_shapes
from qopt_mpi.mesh.topology import edge_vertices, face_rows
from support.cases import COMM

PARAMETERS = {"r": "hypot(x, y)"}


def sector(
    radii,
    around,
    high=0,
    order=1,
    angle=np.pi / 2,
    slope=0.0,
    comm=COMM,
    named=False,
    layered=False,
):
    """Part of a ring, or of a tube of height 1 + slope y, with a tag "r0", ... at each radius.

    The inner half of a `layered` one is the region "core", which ends in the faces "bond".
    """
    counts = [len(radii) - 1, around, high][: 3 if high else 2]
    box = box_mesh(MPI.COMM_SELF, counts, [0] * len(counts), counts)
    vertices, count = compact(box.cells.vertices)
    grid = np.empty((count, len(counts)))
    grid[vertices] = box.corners

    def place(u):
        r, t = np.interp(u[:, 0], range(len(radii)), radii), angle * u[:, 1] / around
        x, y = r * np.cos(t), r * np.sin(t)
        return np.column_stack([x, y, u[:, 2] / high * (1 + slope * y)] if high else [x, y])

    faces = np.unique(face_rows(vertices), axis=0)
    groups = [
        Group(f"r{i}", None, faces[(np.rint(grid[faces, 0]) == i).all(axis=1)])
        for i in {0, 1, len(radii) - 1}
    ]
    groups += [
        Group("outer", None, faces[(np.rint(grid[faces, 0]) == counts[0]).all(axis=1)])
    ] * named
    edges = np.unique(vertices[:, edge_vertices(len(counts))].reshape(-1, 2), axis=0)
    middles = (edges, place(grid[edges].mean(axis=1))) if order == 2 else None
    core = np.flatnonzero(grid[vertices, 0].mean(axis=1) < counts[0] / 2)
    regions = (Group("core", None, core),) * layered
    groups += [
        Group("bond", None, faces[(2 * np.rint(grid[faces, 0]) == counts[0]).all(axis=1)])
    ] * layered
    raw = RawMesh(place(grid), vertices, regions, tuple(groups), middles=middles)
    return distribute(comm, lambda: raw)[0]


def shaped(mesh, **levels):
    scope = Scope(PARAMETERS)
    shapes = [
        Shape(f"shape {tag}", (tag,), False, scope.value(level, "level"), PARAMETERS)
        for tag, level in levels.items()
    ]
    return with_shapes(mesh, shapes)


def disc(rings, hole=0, comm=COMM):
    """The unit disc with 6 k vertices on ring k, from ring `hole` on."""
    angles = [np.arange(max(6 * k, 1)) * np.pi / max(3 * k, 1) for k in range(hole, rings + 1)]
    circles = [k / rings * np.c_[np.cos(t), np.sin(t)] for k, t in enumerate(angles, hole)]
    points = np.concatenate(circles)
    cells = Delaunay(points).simplices
    cells = cells[cells.max(axis=1) >= len(circles[0])]
    return distribute(comm, lambda: RawMesh(points, cells))[0]


def rounded(mesh, level="r - 1"):
    """With one shape for all outer faces."""
    value = Scope(PARAMETERS).value(level, "level")
    return with_shapes(mesh, [Shape("shape", (), True, value, PARAMETERS)])[0]


def ring(across, around, high=0, outer=2, **keys):
    """A `sector` between the exact circles "r0", of radius 1, and "outer"."""
    mesh = sector(np.linspace(1, outer, across + 1), around, high, named=True, **keys)
    bond = {"bond": f"r - {(1 + outer) / 2}"} if keys.get("layered") else {}
    return shaped(mesh, r0="r - 1", outer=f"r - {outer}", **bond)[0]
