"""What a problem states, and the input that all problems take."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.essential import Condition, Prescribed
from qopt_mpi.fem.fields import Field, Functional, Sampled
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.null_space import NullSpace, ZeroEnergyModes
from qopt_mpi.fem.space import Space
from qopt_mpi.fem.terms import Term
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.smoothers.base import Identity, Smoother


@dataclass(frozen=True)
class ProblemData:
    """A problem on a mesh, without its loads.

    Attributes:
        regions: A number for each local cell, equal where the material is.
        conditions: No two choose the same component of a face.
        penalty: η, or None for the automatic one.
    """

    mesh: Mesh
    material: Mapping[str, Coefficient]
    regions: IntArray
    conditions: Sequence[Condition]
    degree: int
    variant: str = "sip"
    penalty: float | None = None
    smoother: str = "auto"
    averaging: str = "mean"

    def faces(self, components: int, *types: str) -> BoolArray:
        """The faces and components with a condition of one of these types."""
        chosen = np.zeros((self.mesh.n_local, self.mesh.dim + 1, components), bool)
        for condition in self.conditions:
            if condition.type in types:
                chosen |= condition.faces
        return chosen

    def values(self, *types: str) -> list[Prescribed]:
        """The values of the conditions of these types."""
        return [Prescribed(c.faces, c.value) for c in self.conditions if c.type in types]


@dataclass(frozen=True)
class Outputs:
    """What a problem shows beside the solution and its smoothed form.

    Attributes:
        degree: Of the cells in the result file.
        points: Fields for the result file, by name.
        cells: Likewise with one row for each owned cell.
        probes: More entries for each probe, with the shape of their values.
    """

    degree: int
    points: Mapping[str, Sampled]
    cells: Mapping[str, FloatArray] = field(default_factory=dict)
    probes: Mapping[str, tuple[Sampled, tuple[int, ...]]] = field(default_factory=dict)


class Problem(ABC):
    """A discrete problem b(U, σ) = <f, Eσ>. Building one, and all its methods, are collective.

    Attributes:
        essential: The faces and components whose values are held, (n_local, dim + 1, c).
        nodes: The Lagrange nodes of the form's degree.
        smoother_name: What "auto" became.
        lift: The function with ghosts that has the prescribed values of the fixed unknowns.
        safe_penalty: If the user's penalty is not proven stable, one that is.
        held: The types of condition that have reactions.
        notes: What the user should know about this problem.
    """

    essential: BoolArray
    nodes: Nodes
    form: Form
    space: Space
    smoother_name: str
    null_space: NullSpace
    lift: Field | None = None
    safe_penalty: float | None = None
    notes: Sequence[str] = ()
    held: Sequence[str] = ("dirichlet",)

    def __init__(self, data: ProblemData) -> None:
        self.data, self.mesh = data, data.mesh

    def set_form(
        self,
        terms: Sequence[Term],
        modes: ZeroEnergyModes,
        sloped: BoolArray | None = None,
        pin: float = 1.0,
    ) -> None:
        """Set `form` to these terms and those that all problems share, and find its null space.

        Args:
            sloped: The faces and components whose normal derivatives are held.
            pin: The stiffness that holds a floating part, relative to that of a cell.
        """
        form = Form(self.mesh, self.nodes.basis, self.essential.shape[2], tuple(terms))
        self.null_space = NullSpace(self.mesh, modes, self.essential, sloped)
        self.form = form.plus(self.null_space.pin(pin * form.law.scale, form.order))

    @cached_property
    def scale(self) -> FloatArray:
        """κ, μ or D by local cell."""
        return self.form.law.scale

    @cached_property
    def smoother(self) -> Smoother:
        """E. It is built at its first use, so that its cost counts as part of the load's."""
        return Identity(self.form.basis) if self.smoother_name == "none" else self.build_smoother()

    @abstractmethod
    def build_smoother(self) -> Smoother:
        """The smoother called `smoother_name`."""

    @abstractmethod
    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        """The derived results. They may be evaluated later, rank by rank."""

    def reactions(self, solution: Field, load: Functional, tested: Functional) -> FloatArray | None:
        """What each essential face puts into the body, (n_owned, dim + 1, c), if it is known.

        Args:
            load: All that acts on Eσ, in the smoother's basis.
            tested: The same as a functional of σ, and all that acts on σ itself.
        """
        return None

    def right_side(self, tested: Functional) -> FloatArray:
        """<f, Eσ> and the terms of the boundary values, for the owned basis functions σ."""
        total = Functional(self.mesh, tested.basis, tested.values.copy())
        self.form.add_boundary_load(total)
        if self.lift is not None:
            total.values[...] -= self.form.apply(self.lift).values
        return self.space.restrict(total)

    def solution(self, unknowns: FloatArray) -> Field:
        """U with ghosts and boundary values, and with no mean free motion."""
        found = self.space.field(unknowns)
        if self.lift is not None:
            found.coefficients[...] += self.lift.coefficients
        return self.null_space.remove(found)
