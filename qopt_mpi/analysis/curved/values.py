"""Held values on curved faces: g_h(x) = U(x) + g(x*) - U(x*), in the directions that are held."""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem.essential import Prescribed, prescribed_values
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.slivers import Slivers
from qopt_mpi.formula import Value
from qopt_mpi.parallel import global_max
from qopt_mpi.problems.base import Problem

_ONE = Value.constant([1.0], "the correction of curved boundaries")


class HeldValues:
    """g_h - g on the n local sides that are curved and held, by nodal values (n, nodes, c).

    Rank-local, but building one is collective.

    Attributes:
        rows: Those sides among the slivers' local ones.
        exist: Whether any rank has one.
    """

    def __init__(self, problem: Problem, slivers: Slivers) -> None:
        mesh, data, c = problem.mesh, problem.data, problem.form.components
        self.slivers, curved = slivers, (mesh.curved & mesh.boundary)[..., None]
        self.faces = data.faces(c, "dirichlet", "roller") & curved
        chosen = self.faces[slivers.local_cells, slivers.local_faces]
        self.rows = np.flatnonzero(chosen.any(axis=1))
        self.exist = bool(global_max(mesh.comm, len(self.rows)))
        self._held = chosen[self.rows, None]
        self._cells, self._faces = slivers.local_cells[self.rows], slivers.local_faces[self.rows]
        places, normals = slivers.at_nodes(self.rows)
        self._true = np.ascontiguousarray(problem.form.basis.values(places))
        self._rolling = np.flatnonzero(data.faces(c, "roller")[self._cells, self._faces, 0])
        self._normals = normals[self._rolling]

        self.shape = (*places.shape[:2], c)
        self._given, x = np.zeros(self.shape), places @ mesh.corners[self._cells]
        sides = self._cells * (mesh.dim + 1) + self._faces
        for condition in data.conditions:
            if condition.type in ("dirichlet", "roller") and not condition.value.is_zero:
                _, own, places = np.intersect1d(sides, condition.sides, True, True)
                values = condition.value(x[own].T).T * condition.acts[places, None]
                self._given[own] += values * normals[own] if condition.normal else values
        for face, (rows, points) in enumerate(slivers.runs(slivers.patch.nodes, self._faces)):
            given = problem.held_values
            self._given[rows] -= prescribed_values(
                mesh, given, self._cells[rows], face, points, c
            ).T

    def __call__(self, field: Field) -> FloatArray:
        """Those for a U with ghosts."""
        coefficients = field.coefficients[self._cells].swapaxes(1, 2)
        true = self._true @ coefficients
        if len(self._rolling):
            normal = (true[self._rolling] * self._normals).sum(axis=2, keepdims=True)
            true[self._rolling] = normal * self._normals
        for rows, points in self.slivers.runs(self.slivers.patch.nodes, self._faces):
            true[rows] -= field.basis.values(points) @ coefficients[rows]
        return np.asarray((self._given - true) * self._held)

    def prescribed(self, values: FloatArray) -> Prescribed:
        """What these values add to the problem's own."""
        slivers, own = self.slivers, self.rows

        def sample(cells: IntArray, face: int, points: FloatArray) -> FloatArray:
            rows = own.searchsorted(slivers.rows(cells * (slivers.mesh.dim + 1) + face))
            return np.asarray((slivers.patch.values(np.delete(points, face, 1)) @ values[rows]).T)

        return Prescribed(self.faces, _ONE, sample)
