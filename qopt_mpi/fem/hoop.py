"""The strain u_r / r round the axis of a body of revolution. Rank-local."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.measure import radius
from qopt_mpi.fem.terms import VARYING, Integral
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis


@dataclass(frozen=True)
class Hoop(Integral):
    """The part of ∫ C ε(s):ε(σ) in which either strain is the hoop strain.

    Attributes:
        row: The hoop stress of unit strains XX, YY, hoop and XY; shape (4, n_local).
    """

    mesh: Mesh
    row: Coefficient

    orders = (0, 1)
    varies = True

    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> list[FloatArray]:
        (xx, yy, own, xy), (values, gradient) = self.row(cells, points), derivatives
        r = radius(self.mesh, cells, points)
        hoop = values[0] / r
        stress = own * hoop + xx * gradient[0, 0] + yy * gradient[1, 1]
        stress += xy * (gradient[0, 1] + gradient[1, 0])
        in_plane = np.array([[xx * hoop, xy * hoop], [xy * hoop, yy * hoop]])
        return [np.array([stress / r, np.zeros(stress.shape)]), in_plane]

    def degree(self, mesh: Mesh, basis: Basis) -> int:
        """No rule is exact for 1/r. This one is where u_r has the factor r, as it must."""
        return 2 * basis.degree + VARYING * self.row.varies

    def frozen(self) -> "Hoop":
        return replace(self, row=self.row.frozen())
