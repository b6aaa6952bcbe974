"""What a smoother is, and the one of the classical method."""

from dataclasses import dataclass
from typing import Protocol

from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.reference import Basis


class Smoother(Protocol):
    """A linear map E from the discrete space to conforming functions.

    Attributes:
        basis: Holds Eσ on each cell; loads are integrated against it.
        conserves_moments: Whether the identities behind quasi-optimality hold.
    """

    @property
    def basis(self) -> Basis: ...

    @property
    def conserves_moments(self) -> bool: ...

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        """Eσ on the owned cells, of a σ with ghosts. Collective.

        It vanishes on the essential boundary or, if asked, takes the prescribed values there.
        """

    def transpose(self, moments: Functional) -> Functional:
        """σ ↦ <f, Eσ> on the broken polynomials of the owned cells. Collective."""


@dataclass(frozen=True)
class Identity:
    """No smoothing."""

    basis: Basis
    conserves_moments: bool = False

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        return Field(field.mesh, field.basis, field.coefficients[field.mesh.owned])

    def transpose(self, moments: Functional) -> Functional:
        return Functional(moments.mesh, moments.basis, moments.values.copy())
