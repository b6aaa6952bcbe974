"""Essential conditions: their values, and the nodes that they hold."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, sum_by_label
from qopt_mpi.fem.normals import Normals
from qopt_mpi.formula import Value
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import together

# Directions at a node count as one if they span less than this, in squares.
_PARALLEL = 1e-9
_ONE = Value.constant([1.0], "1")

OnFace = Callable[[IntArray, int, FloatArray], FloatArray]


@dataclass(frozen=True)
class Condition:
    """A boundary condition on some sides. There may be thousands, so none has a mask of all.

    Attributes:
        sides: Numbered cell * (dim + 1) + face, in ascending order.
        acts: The components that it has on each, shape (m, c).
        value: What is held, or the ambient value; a roller's is the normal displacement (1,).
        slope: The normal derivative of a plate's edge.
        coefficient: That of convection, or a spring's stiffness.
        normal: Whether it acts along the normal alone. All components are then chosen.
    """

    type: str
    sides: IntArray
    acts: BoolArray
    value: Value
    slope: Value | None = None
    coefficient: Value | None = None
    normal: bool = False

    def only(self, kept: BoolArray) -> "Condition":
        """On those of its sides that are marked."""
        return replace(self, sides=self.sides[kept], acts=self.acts[kept])

    def owned(self, mesh: Mesh) -> "Condition":
        """On the owned cells."""
        return self.only(self.sides < mesh.n_owned * (mesh.dim + 1))


def covered(mesh: Mesh, conditions: Iterable[Condition], c: int) -> BoolArray:
    """The faces and components of these conditions, shape (n_local, dim + 1, c)."""
    chosen = np.zeros((mesh.boundary.size, c), bool)
    for condition in conditions:
        chosen[condition.sides] |= condition.acts
    return chosen.reshape(*mesh.boundary.shape, c)


@dataclass(frozen=True)
class Prescribed:
    """Boundary values (c,) on the faces and components chosen in (n_local, dim + 1, c).

    With `vectors`, such as a roller's normals, the value (1,) is a multiple of those. They give
    values (c, q, n) at points of one face of n cells.
    """

    faces: BoolArray
    value: Value
    vectors: OnFace | None = None

    def times(self, vectors: OnFace) -> "Prescribed":
        """With these vectors as a further factor."""
        own = self.vectors
        both = vectors if own is None else lambda *at: own(*at) * vectors(*at)
        return replace(self, vectors=both)


def prescribe(mesh: Mesh, given: Iterable[tuple[Condition, Value]]) -> list[Prescribed]:
    """The values of many conditions in few entries: those that are numbers share a table."""
    groups: dict[tuple[object, ...] | None, list[tuple[Condition, Value]]] = {}
    for condition, value in given:
        is_number = value.degree == 0 and not value.is_zero
        key = None if is_number else (value.program, *map(id, value.functions))
        groups.setdefault(key, []).append((condition, value))
    found = []
    for name, group in groups.items():
        conditions, values = zip(*group, strict=True)
        faces = covered(mesh, conditions, conditions[0].acts.shape[1])
        if name is None and len(group) > 1:
            found.append(Prescribed(faces, _ONE, _table(mesh, group)))
        else:
            found.append(Prescribed(faces, values[0]))
    return found


def _table(mesh: Mesh, group: Sequence[tuple[Condition, Value]]) -> OnFace:
    sides = np.unique(np.concatenate([condition.sides for condition, _ in group]))
    table, origin = np.zeros((len(sides), group[0][0].acts.shape[1])), np.zeros((mesh.dim, 1))
    for condition, value in group:
        table[sides.searchsorted(condition.sides)] += condition.acts * value(origin).ravel()
    return lambda cells, face, _: table[sides.searchsorted(cells * (mesh.dim + 1) + face)].T[
        :, None
    ]


def prescribed_values(
    mesh: Mesh, data: Iterable[Prescribed], cells: IntArray, face: int, points: FloatArray, c: int
) -> FloatArray:
    """The data at points of one face of n cells, zero where there are none; shape (c, q, n)."""
    values = np.zeros((c, len(points), len(cells)))
    for entry in data:
        chosen = entry.faces[cells, face]
        rows = np.flatnonzero(chosen.any(axis=1))
        if len(rows) and not entry.value.is_zero:
            given = entry.value(mesh.points(cells[rows], points))
            if entry.vectors is not None:
                given = given * entry.vectors(cells[rows], face, points)
            values[..., rows] += given * chosen[rows].T[:, None]
    return values


class DirichletNodes:
    """The nodes on essential faces, which take the mean of those faces' values. Rank-local.

    Args:
        essential: The faces and components, shape (n_local, dim + 1, c).
        normals: Further faces, which are held along these.

    Attributes:
        cells, faces: The held sides, of which there are n.
        frames: With normals, the directions of each node as columns, shape (n_nodes, c, c).
        fixed: Which components, or directions, of each node are held; shape (n_nodes, c).
    """

    def __init__(
        self, mesh: Mesh, nodes: Nodes, essential: BoolArray, normals: Normals | None = None
    ) -> None:
        self.mesh, self.nodes = mesh, nodes
        sides = np.einsum("nfc->nf", essential) | (False if normals is None else normals.faces)
        self.cells, self.faces = np.nonzero(sides)
        self.labels = nodes.on_faces(sides)
        self.chosen = essential[self.cells, self.faces][..., None]
        ones = np.broadcast_to(self.chosen, (*self.chosen.shape[:2], self.labels.shape[1]))
        counts = sum_by_label(self.labels, ones, nodes.count)
        self.fixed: BoolArray = counts > 0
        self.frames: FloatArray | None = None
        # For each node of each side: the projector on what it holds, and its share of the mean.
        self.projectors = np.einsum("ab,nak->nkab", np.eye(ones.shape[1]), ones)
        self._shares = self.projectors / np.maximum(counts[self.labels], 1)[..., None]
        if normals is not None:
            self._turn(normals)

    def sample(self, data: Sequence[Prescribed]) -> FloatArray:
        """The data at the nodes of each held side, shape (n, c, nodes a face). Collective."""
        basis, values = self.nodes.basis, np.zeros((*self.chosen.shape[:2], self.labels.shape[1]))
        with together(self.mesh.comm):
            for face, nodes in enumerate(basis.face_nodes):
                rows = np.flatnonzero(self.faces == face)
                values[rows] = prescribed_values(
                    self.mesh, data, self.cells[rows], face, basis.nodes[nodes], values.shape[1]
                ).transpose(2, 0, 1)
        return self.project(values)

    def average(self, values: FloatArray) -> FloatArray:
        """Values by side to values at all nodes, zero at the free ones; shape (n_nodes, c)."""
        shares = np.einsum("nkab,nbk->nak", self._shares, values)
        return sum_by_label(self.labels, shares, self.nodes.count)

    def transpose(self, values: FloatArray) -> FloatArray:
        """The transpose of `average`."""
        return np.einsum("nkab,nka->nbk", self._shares, values[self.labels])

    def project(self, values: FloatArray) -> FloatArray:
        """The held part of values by side."""
        return np.einsum("nkab,nbk->nak", self.projectors, values)

    def release(self, values: FloatArray) -> FloatArray:
        """Values (n_nodes, c) without their held part."""
        if self.frames is None:
            return values * ~self.fixed
        free = np.einsum("nab,na->nb", self.frames, values) * ~self.fixed
        return np.einsum("nab,nb->na", self.frames, free)

    def _turn(self, normals: Normals) -> None:
        basis, c = self.nodes.basis, self.fixed.shape[1]
        for face, nodes in enumerate(basis.face_nodes):
            rows = np.flatnonzero(self.faces == face)
            along = normals(self.cells[rows], face, basis.nodes[nodes])
            self.projectors[rows] += np.einsum("akn,bkn->nkab", along, along)
        places, count = compact(self.labels)
        grams, labels = np.zeros((count, c, c)), np.empty(count, np.intp)
        np.add.at(grams, places, self.projectors)
        labels[places] = self.labels
        sizes, directions = np.linalg.eigh(grams)
        self.frames = np.tile(np.eye(c), (self.nodes.count, 1, 1))
        self.frames[labels], self.fixed[labels] = directions, sizes > _PARALLEL
        scaled = directions / np.where(sizes > _PARALLEL, sizes, np.inf)[:, None]
        self._shares = (scaled @ directions.swapaxes(1, 2))[places] @ self.projectors
