"""The load for which a given function is the solution."""

from collections.abc import Sequence
from dataclasses import dataclass

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Functional
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.terms import VARYING, Integral, LowerOrder
from qopt_mpi.formula import Value
from qopt_mpi.loads.functionals import CellLoad, Density, SingularLoad, data_degree, integrate


@dataclass(frozen=True)
class ExactLoad:
    """v ↦ the sum of the form's terms at (u, v), less the pull of their ambient values.

    Attributes:
        exact: u and its derivatives.
        quadrature: The degree of data that the user wants integrated exactly.
    """

    form: Form
    exact: Sequence[Value]
    quadrature: int | None = None

    def add_to(self, functional: Functional) -> None:
        for term in filter(None, (term.conforming() for term in self.form.terms)):
            highest = self.exact[max(term.orders)]
            degree = data_degree(
                self.exact[min(term.orders)], self.form.basis.degree, self.quadrature
            )
            for k, order in enumerate(term.orders):
                density = self._density(term, k)
                if term.cells is not None:
                    integrate(functional, term.batches(self.form.mesh, functional.basis), density)
                    continue
                is_smooth = order == 0 or (highest.degree is not None and highest.degree <= degree)
                kind = CellLoad if is_smooth else SingularLoad
                kind(density, order, degree + VARYING * term.varies).add_to(functional)

    def _density(self, term: Integral, k: int) -> Density:
        def density(batch: Batch, x: FloatArray) -> FloatArray:
            derivatives = [self.exact[order](x) for order in term.orders]
            if isinstance(term, LowerOrder) and (ambient := term.ambient(batch)) is not None:
                derivatives = [derivatives[0] - ambient]
            return term.at(batch, derivatives)[k]

        return density
