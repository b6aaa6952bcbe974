"""Held values on curved faces: g_h(x) = U(x) + g(x*) - U(x*), in the directions that are held."""

from functools import partial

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

    Args:
        lifted: Whether there are interfaces. Their lift reaches the flat faces that they meet.

    Attributes:
        rows: Those sides among the slivers' local ones.
        exist: Whether any rank has one.
    """

    def __init__(self, problem: Problem, slivers: Slivers, lifted: bool) -> None:
        mesh, data, c = problem.mesh, problem.data, problem.form.components
        self.slivers, curved = slivers, mesh.curved.copy()
        curved[slivers.local_cells, slivers.local_faces] |= lifted
        self.faces = data.faces(c, "dirichlet", "roller") & curved[..., None]
        chosen = self.faces[slivers.local_cells, slivers.local_faces]
        self.rows = np.flatnonzero(chosen.any(axis=1))
        self.exist = bool(global_max(mesh.comm, len(self.rows)))
        self._held = chosen[self.rows, None]
        self._cells, self._faces = slivers.local_cells[self.rows], slivers.local_faces[self.rows]
        places, normals = slivers.true_at(slivers.patch.nodes, self.rows)
        self._true = np.ascontiguousarray(problem.form.basis.values(places))
        self._rolling = np.flatnonzero(data.faces(c, "roller")[self._cells, self._faces, 0])
        self._normals = normals[self._rolling]

        self.shape = (*places.shape[:2], c)
        self._given, x = np.zeros(self.shape), places @ mesh.corners[self._cells]
        sides = self._cells * (mesh.dim + 1) + self._faces
        for condition in data.conditions:
            if condition.type in ("dirichlet", "roller") and not condition.value.is_zero:
                _, own, listed = np.intersect1d(sides, condition.sides, True, True)
                values = condition.value(x[own].T).T * condition.acts[listed, None]
                self._given[own] += values * normals[own] if condition.normal else values
        self._own = partial(prescribed_values, mesh, problem.held_values, c=c)
        self._flat = np.zeros(self.shape)
        for face, (rows, points) in enumerate(slivers.runs(slivers.patch.nodes, self._faces)):
            self._flat[rows] = self._own(self._cells[rows], face, points).T

    def __call__(self, field: Field, whole: Field) -> FloatArray:
        """Those for a U with ghosts, which with the interfaces' lift is `whole`."""
        coefficients = field.coefficients[self._cells].swapaxes(1, 2)
        true = self._true @ whole.coefficients[self._cells].swapaxes(1, 2)
        if len(self._rolling):
            normal = (true[self._rolling] * self._normals).sum(axis=2, keepdims=True)
            true[self._rolling] = normal * self._normals
        for rows, points in self.slivers.runs(self.slivers.patch.nodes, self._faces):
            true[rows] -= field.basis.values(points) @ coefficients[rows]
        return np.asarray((self._given - self._flat - true) * self._held)

    def prescribed(self, values: FloatArray) -> Prescribed:
        """What must be added to the problem's own values, which may have kinks on flat faces."""
        slivers, own, whole = self.slivers, self.rows, values + self._flat

        def sample(cells: IntArray, face: int, points: FloatArray) -> FloatArray:
            rows = own.searchsorted(slivers.rows(cells * (slivers.mesh.dim + 1) + face))
            found = slivers.patch.values(np.delete(points, face, 1)) @ whole[rows]
            return np.asarray(found.T - self._own(cells, face, points))

        return Prescribed(self.faces, _ONE, sample)
