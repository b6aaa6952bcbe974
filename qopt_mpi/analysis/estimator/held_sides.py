"""What essential conditions do to the bubbles of their faces. Collective."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.analysis.estimator.bubbles import Bubbles
from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem.essential import prescribed_values
from qopt_mpi.fem.fields import Field
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference import on_face


@dataclass(frozen=True)
class HeldSides:
    """The n owned sides with an essential condition.

    Attributes:
        sides: cell * (dim + 1) + face, ascending.
        free: For each function of a face's block, the projector on the components that are not
            held; shape (per_face, c, c, n).
        misfit: The error of the boundary values in that block, shape (per_face * c, n).
    """

    sides: IntArray
    free: FloatArray
    misfit: FloatArray


def held_sides(problem: Problem, field: Field, basis: Bubbles, homogeneous: bool) -> HeldSides:
    """They have a misfit only if U interpolates its boundary values: else that is a jump."""
    mesh, data, c = problem.mesh, problem.data, problem.form.components
    held = problem.essential[mesh.owned], data.faces(c, "clamped", "symmetry")[mesh.owned]
    rolling = data.faces(c, "roller")[mesh.owned]
    sides = np.unique(np.flatnonzero(held[0] | held[1] | rolling) // c)
    cells, faces = np.divmod(sides, mesh.dim + 1)
    fixed = np.array([each[cells, faces].T for each in held])[basis.orders]
    free = np.eye(c)[..., None] * ~fixed[:, None]
    if (rolls := rolling[cells, faces, 0]).any():
        inward = mesh.gradients[cells[rolls], faces[rolls]].T
        free[..., rolls] = np.eye(c)[..., None] - inward[:, None] * inward / (inward**2).sum(axis=0)

    misfit, values = np.zeros(fixed.shape), data.values("dirichlet", "clamped", "simply-supported")
    interpolates = data.variant == "continuous" or problem.form.order == 2
    if interpolates and not homogeneous and not all(entry.value.is_zero for entry in values):
        with together(mesh.comm):
            for face in range(mesh.dim + 1):
                rows, points = faces == face, on_face(basis.face_rule.points, face)
                gap = prescribed_values(mesh, values, cells[rows], face, points, c)
                gap -= field.evaluate(cells[rows], points)
                misfit[..., rows] = (basis.fit @ gap).swapaxes(0, 1)
    return HeldSides(sides, free, (misfit * fixed).reshape(basis.per_face * c, len(sides)))
