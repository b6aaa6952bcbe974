"""An elastic material, isotropic or not, in 3D, in a plane or round an axis. Rank-local."""

from collections.abc import Callable, Mapping

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.hoop import Hoop
from qopt_mpi.fem.laws import VOIGT, Hooke, Voigt
from qopt_mpi.fem.measure import radius
from qopt_mpi.mesh.mesh import Mesh, Selection

# Where a tensor's entries are among its six components XX YY ZZ XY YZ XZ.
AS_MATRIX = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
# The components of a Voigt matrix, by its size.
_COMPONENTS = {3: [0, 1, 3], 4: [0, 1, 2, 3], 6: [0, 1, 2, 3, 4, 5]}
_ENGINEERING = np.array([1, 1, 1, 2, 2, 2])


class Solid:
    """Its stress is that of `shear` and `hoop`, plus λ (div u) I if it is isotropic.

    Attributes:
        law: The whole law, for strains in the mesh's own directions.
        lame: λ, or None if a Voigt matrix gives all.
        mu: The shear modulus by local cell; of a Voigt matrix, its mean over all directions.
        expanding: The six components of the strain by which heat loads it.
    """

    def __init__(self, mesh: Mesh, material: Mapping[str, Coefficient], thin: bool) -> None:
        self.mesh, self.matrix, self.lame = mesh, material.get("stiffness"), material.get("lambda")
        self.law: Hooke | Voigt
        self.shear: Hooke | Voigt
        if self.matrix is None:
            self.law, self.mu = Hooke(material["mu"], material["lambda"]), material["mu"].by_cell
            self.shear = Hooke(material["mu"], Coefficient(np.broadcast_to(0.0, mesh.n_local)))
            row = (
                _mapped(material["mu"], lambda mu: np.multiply.outer([0, 0, 2, 0], mu))
                if mesh.axisymmetric
                else None
            )
        else:
            in_plane, row = self.matrix, None
            if mesh.axisymmetric:
                in_plane = _mapped(self.matrix, lambda c: c[np.ix_(_COMPONENTS[3], _COMPONENTS[3])])
                row = _mapped(self.matrix, lambda c: c[2])
            self.law = self.shear = Voigt(in_plane)
            self.mu = _mean_shear(self.matrix.by_cell)
            thin = len(self.matrix.by_cell) == 3
        self.hoop, self.thin = None if row is None else Hoop(mesh, row), thin
        self.expanding = np.array([1.0, 1.0, not thin, 0, 0, 0])

    def strain(self, field: Field, cells: Selection, points: FloatArray) -> FloatArray:
        """Six tensor components, shape (6, q, n)."""
        gradient = field.evaluate(cells, points, 1)
        strain = np.zeros((6, *gradient.shape[2:]))
        for i, j in VOIGT[self.mesh.dim]:
            strain[AS_MATRIX[i, j]] = (gradient[i, j] + gradient[j, i]) / 2
        if self.mesh.axisymmetric:
            strain[2] = field.evaluate(cells, points)[0] / radius(self.mesh, cells, points)
        return strain

    def stress(self, cells: Selection, points: FloatArray, strain: FloatArray) -> FloatArray:
        """That of six components, without the part of λ."""
        if self.matrix is None:
            return 2 * self.shear.leading(cells, points) * strain
        matrix = self.matrix(cells, points)
        chosen = _COMPONENTS[len(matrix)]
        values = np.einsum("ijqn,j,jqn->iqn", matrix, _ENGINEERING[chosen], strain[chosen])
        stress = np.zeros((6, *values.shape[1:]))
        stress[chosen] = values
        return stress


def _mapped(given: Coefficient, change: Callable[[FloatArray], FloatArray]) -> Coefficient:
    """A linear function of a coefficient's leading axes."""
    function = given.function
    mapped = function and (lambda cells, points: change(function(cells, points)))
    return Coefficient(np.ascontiguousarray(change(given.by_cell)), mapped, given.low, given.high)


def _mean_shear(matrices: FloatArray) -> FloatArray:
    """Voigt's average: μ if the matrices (k, k, n) are isotropic."""
    d = 2 if len(matrices) == 3 else 3
    diagonal = np.einsum("iin->in", matrices)
    deviatoric = diagonal[:d].sum(axis=0) - matrices[:d, :d].sum(axis=(0, 1)) / d
    return np.asarray((deviatoric / 2 + diagonal[d:].sum(axis=0)) / (len(matrices) - 1))
