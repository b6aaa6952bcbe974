"""Moving vertices without folding a cell. Collective.

On a hollow boundary a new vertex moves into its cells, and may crush them. Vertices that no shape
binds then give way. Only if that fails does the vertex stop short, and keep the rest as its offset.
"""

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, first_places
from qopt_mpi.mesh.geometry import cofactors, quality
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.shapes import sums, tangent_projectors
from qopt_mpi.mesh.topology import edge_vertices
from qopt_mpi.parallel import global_max
from qopt_mpi.reference import face_vertices, lagrange

# Shares of a cell's volume: what giving way aims at, what it accepts, and the least to be left.
_AIM, _ENOUGH, _LEAST = 0.7, 0.3, 0.1
# A vertex that stopped short before does not take a cell's quality below this.
_POOR = 0.02
# Giving way ends if so many rounds gain little.
_PATIENCE = 20


def move_vertices(mesh: Mesh, offsets: FloatArray) -> Mesh:
    """Move the vertices by their offsets, and leave in `offsets` what remains of all nodes'."""
    basis, motion = lagrange(mesh.dim, 2), _Motion(mesh)
    cells = motion.in_order(offsets[:, basis.vertex_nodes].any(axis=(1, 2)))
    at_vertices = offsets[cells[:, None], basis.vertex_nodes]
    moving, labels = np.unique(motion.vertices[cells], return_inverse=True)
    motion.shifts[moving] = at_vertices.reshape(-1, mesh.dim)[first_places(labels, len(moving))]
    motion.agree()
    wanted = motion.shifts.copy()
    offsets[cells] -= basis.nodes @ at_vertices

    if motion.anywhere(motion.shares(motion.moved_cells()) < _ENOUGH):
        freedom, bound = _freedom(mesh, motion)
        motion.drag(freedom)
        motion.give_way(freedom)
        motion.stop_short()
        rest = bound[:, None] * (wanted - motion.shifts)
        cells = np.flatnonzero(rest.any(axis=1)[motion.vertices].any(axis=1))
        offsets[cells] += basis.nodes @ rest[motion.vertices[cells]]
    corners, cells = mesh.corners.copy(), motion.moved_cells()
    corners[cells] += motion.shifts[motion.vertices[cells]]
    return mesh.moved(corners, mesh.halo.update(offsets))


class _Motion:
    """A shift for each local vertex."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.vertices, count = compact(mesh.cells.vertices)
        self.shifts = np.zeros((count, mesh.dim))

    def in_order(self, chosen: BoolArray) -> IntArray:
        """Cells by id, so that sums and choices do not depend on the partition."""
        cells = np.flatnonzero(chosen)
        return cells[np.argsort(self.mesh.ids[cells])]

    def moved_cells(self) -> IntArray:
        return self.in_order(self.shifts.any(axis=1)[self.vertices].any(axis=1))

    def anywhere(self, chosen: BoolArray) -> bool:
        return bool(global_max(self.mesh.comm, int(chosen.any())))

    def agree(self) -> None:
        """Take the shifts of the ghosts' vertices from ranks that know all cells there."""
        if self.mesh.comm.size > 1:
            ghosts = self.mesh.halo.fetch(self.shifts[self.vertices[self.mesh.owned]])
            self.shifts[self.vertices[self.mesh.n_owned :]] = ghosts

    def deformations(self, cells: IntArray) -> FloatArray:
        """I + ∇(shift), shape (dim, dim, n)."""
        shifts, gradients = self.shifts[self.vertices[cells]].T, self.mesh.gradients[cells].T
        parts = (shifts[:, None, i] * gradients[:, i] for i in range(self.mesh.dim + 1))
        return sum(parts, np.eye(self.mesh.dim)[..., None])

    def shares(self, cells: IntArray) -> FloatArray:
        """The signed volumes after the motion, over those before."""
        matrices = self.deformations(cells)
        return np.asarray(sum(matrices[0] * cofactors(matrices)[0]))

    def drag(self, freedom: FloatArray) -> None:
        """Take along the vertices near those of crushed cells, so that thin layers move as one.

        Along an edge, what is passed on shrinks by half of the edge's length.
        """
        mesh, cells = self.mesh, self.moved_cells()
        crushed = np.unique(self.vertices[cells[self.shares(cells) < _ENOUGH]])
        own, self.shifts = self.shifts, np.zeros_like(self.shifts)
        self.shifts[crushed] = own[crushed]
        self.agree()
        sources = self.shifts.any(axis=1)
        here, there = np.nonzero(~np.eye(mesh.dim + 1, dtype=bool))
        while True:
            cells, sizes = self.moved_cells()[:, None], np.linalg.norm(self.shifts, axis=1)
            starts, ends = self.vertices[cells, here].ravel(), self.vertices[cells, there].ravel()
            edges = (mesh.corners[cells, here] - mesh.corners[cells, there]).reshape(-1, mesh.dim)
            passed = sizes[starts] - 0.5 * np.linalg.norm(edges, axis=1)
            gains = np.flatnonzero((passed > 1.01 * sizes[ends]) & ~sources[ends])
            gains = gains[np.argsort(-passed[gains], kind="stable")]
            gains = gains[np.unique(ends[gains], return_index=True)[1]]
            before, factors = self.shifts.copy(), passed[gains] / sizes[starts[gains]]
            self.shifts[ends[gains]] = factors[:, None] * before[starts[gains]]
            self.agree()
            if not self.anywhere(self.shifts != before):
                break
        self.shifts = own + (freedom @ (self.shifts * ~sources[:, None])[..., None])[..., 0]

    def give_way(self, freedom: FloatArray) -> None:
        """Let each crushed cell push its vertices along the gradient of its volume."""
        lacks: list[float] = []
        while True:
            cells = self.moved_cells()
            shares = self.shares(cells)
            cells, shares = cells[shares < _AIM], shares[shares < _AIM]
            vertices, minors = self.vertices[cells], cofactors(self.deformations(cells))
            slopes = self.mesh.gradients[cells] @ np.ascontiguousarray(minors.T)
            allowed = (freedom[vertices] @ slopes[..., None])[..., 0]
            gains, most = ((each**2).sum(axis=2).sum(axis=1) for each in (allowed, slopes))
            helped = gains > 1e-3 * most
            lacks.append(global_max(self.mesh.comm, (_ENOUGH - shares[helped]).max(initial=0.0)))
            stalled = len(lacks) > _PATIENCE and lacks[-1] > 0.7 * lacks[-1 - _PATIENCE]
            if stalled or lacks[-1] < 0.01:
                return
            steps = ((_AIM - shares) / (gains + 0.02 * most))[helped, None, None] * allowed[helped]
            labels = vertices[helped].ravel()
            total = sums(labels, steps.reshape(-1, self.mesh.dim), len(self.shifts))
            self.shifts += total / np.bincount(labels, minlength=len(total)).clip(min=1)[:, None]
            self.agree()

    def stop_short(self) -> None:
        """Halve the shifts in crushed cells, and at last drop them, until there is no such cell."""
        mesh, turn = self.mesh, 0
        shapes = quality(mesh.dim, mesh.volumes, mesh.face_diameters)
        poor = 1e-6 if mesh.cells.lagging is None else np.where(mesh.cells.lagging, _POOR, 1e-6)
        least = np.clip(poor / shapes, _LEAST, 1)
        while True:
            cells, turn = self.moved_cells(), turn + 1
            crushed = self.shares(cells) < least[cells]
            if not self.anywhere(crushed):
                return
            self.shifts[np.unique(self.vertices[cells[crushed]])] *= 0.5 if turn < 12 else 0.0
            self.agree()


def _freedom(mesh: Mesh, motion: _Motion) -> tuple[FloatArray, BoolArray]:
    """For each vertex the projector onto the ways that it can give, and whether it is bound.

    A vertex can slide within flat walls, unless tags end there.
    """
    vertices, count, walls = motion.vertices, len(motion.shifts), mesh.walls()
    cells = motion.in_order(walls.any(axis=1))
    rows, faces = np.nonzero(walls[cells])
    cells = cells[rows]
    on_walls = vertices[cells[:, None], face_vertices(mesh.dim)[faces]]
    normals = mesh.gradients[cells, faces]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    freedom = tangent_projectors(on_walls.ravel(), normals.repeat(mesh.dim, axis=0), count)

    bound, some_label = np.zeros(count, bool), np.zeros(count, np.int32)
    bound[on_walls[mesh.curved[cells, faces]]] = True
    labels = mesh.cells.face_labels[cells, faces, None]
    some_label[on_walls] = labels
    bound[on_walls[some_label[on_walls] != labels]] = True
    if mesh.cells.point_labels is not None:
        bound[vertices[mesh.cells.point_labels > 0]] = True
    if mesh.cells.edge_labels is not None:
        bound[vertices[:, edge_vertices(mesh.dim)][mesh.cells.edge_labels > 0]] = True
    bound[vertices[mesh.n_owned :]] = mesh.halo.fetch(bound[vertices])
    freedom[bound] = 0
    freedom[vertices[mesh.n_owned :]] = mesh.halo.fetch(freedom[vertices])
    return freedom, bound
