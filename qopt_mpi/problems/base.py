"""What a problem states, and the input that all problems take."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, sum_by_label
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.essential import Condition, DirichletNodes, Prescribed, covered, prescribe
from qopt_mpi.fem.fields import Field, Functional, Sampled
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.null_space import NullSpace, ZeroEnergyModes
from qopt_mpi.fem.slivers import Slivers
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.fem.supports import Support
from qopt_mpi.fem.terms import LowerOrder, Restricted, Term
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import together
from qopt_mpi.problems.surroundings import Surroundings
from qopt_mpi.smoothers.base import Identity, Smoother
from qopt_mpi.smoothers.lower_order import SmoothedTerms

# The classical method has no smoother, and a conforming one needs none.
_UNSMOOTHED = ("none", "identity")

Self = TypeVar("Self", bound="Problem")


@dataclass(frozen=True)
class ProblemData:
    """A problem on a mesh, without its loads.

    Attributes:
        regions: A number for each local cell, equal where the material is.
        conditions: No two choose the same component of a face.
        penalty: η, or None for the automatic one.
        corrections: What curved boundaries add to the values of "dirichlet" conditions.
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
    supports: Sequence[Support] = ()
    plane_stress: bool = False
    corrections: Sequence[Prescribed] = ()

    def faces(self, components: int, *types: str) -> BoolArray:
        """The faces and components with a condition of one of these types."""
        return covered(self.mesh, (c for c in self.conditions if c.type in types), components)

    def values(self, *types: str) -> list[Prescribed]:
        """The values of the conditions of these types."""
        given = prescribe(self.mesh, ((c, c.value) for c in self.conditions if c.type in types))
        return [*given, *self.corrections] if "dirichlet" in types else given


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

    def __init__(self, data: ProblemData) -> None:
        self.data, self.mesh = data, data.mesh

    def set_form(
        self,
        terms: Sequence[Term],
        modes: ZeroEnergyModes,
        sloped: BoolArray | None = None,
        pin: float = 1.0,
        holding: Sequence[LowerOrder] = (),
    ) -> None:
        """Set `form` to these terms and those that all problems share, and find its null space.

        Args:
            sloped: The faces and components whose normal derivatives are held.
            pin: The stiffness that holds a floating part, relative to that of a cell.
            holding: Terms that resist what other conditions hold, for the null space alone.
        """
        form = Form(self.mesh, self.nodes.basis, self.essential.shape[2], tuple(terms))
        data = self.data
        self.surroundings = Surroundings(
            form, data.material, data.conditions, data.supports, self.essential
        )
        lower = self.surroundings.terms
        self.null_space = NullSpace(
            self.mesh, modes, self.essential, sloped, terms=[*lower, *holding]
        )
        self.form = form.plus(*lower, self.null_space.pin(pin * form.law.scale, form.order))

    def use_lagrange_space(self, values: Sequence[Prescribed]) -> None:
        """Set `space` to the continuous functions, and `lift` to the held values at its nodes."""
        self.space = MappedSpace.continuous(self.mesh, self.nodes, self.essential)
        if not all(entry.value.is_zero for entry in values):
            self.lift = self.lifted(values)

    def lifted(self, values: Sequence[Prescribed]) -> Field:
        """The `lift` of these values."""
        held = DirichletNodes(self.mesh, self.nodes, self.essential)
        lift = held.average(held.sample(values))[self.nodes.labels].swapaxes(1, 2)
        return Field(self.mesh, self.nodes.basis, lift).with_ghosts()

    @property
    def held_values(self) -> Sequence[Prescribed]:
        """The values on the held faces."""
        return self.data.values("dirichlet")

    def with_values(self: Self, more: Prescribed) -> Self:
        """The problem with the same matrix, and these held values added to its own."""
        new = copy(self)
        for name in ("smoother", "lower_order_smoother"):
            vars(new).pop(name, None)
        new.data = replace(self.data, corrections=[*self.data.corrections, more])
        new.form = self.form.changed(InteriorPenalty, lambda t: replace(t, data=[*t.data, more]))
        if isinstance(self.space, MappedSpace):
            new.lift = self.lifted([*self.held_values, more])
        return new

    @cached_property
    def slivers(self) -> Slivers | None:
        """What the true body has more than the mesh, if any outer face is curved."""
        return Slivers.of(self.mesh, self.form.basis.degree)

    def add_stress(self, solution: Field, functional: Functional, cells: IntArray) -> None:
        """Add v ↦ a(U, v) over some owned cells, without lower-order terms."""
        with together(self.mesh.comm):
            Restricted(self.form.stiffness, cells).add_action(solution, functional)

    def make_continuous(self, values: Sequence[Prescribed]) -> None:
        """The limit of an infinite penalty: a conforming space, which needs no smoother."""
        self.use_lagrange_space(values)
        self.smoother_name = "identity"

    def nodal_reactions(self, solution: Field, tested: Functional, faces: BoolArray) -> FloatArray:
        """`reactions` on a Lagrange space: the residual at the held nodes, shared among faces."""
        mesh, nodes = self.mesh, self.nodes
        held = DirichletNodes(mesh, nodes, faces)
        near = mesh.halo.extend(
            np.einsum("nc->n", held.fixed)[nodes.labels[mesh.owned]].any(axis=1)
        )
        loads = Functional(mesh, tested.basis, tested.values.copy())
        self.form.add_boundary_load(loads)
        residual = self.form.without(LowerOrder).apply_near(solution, near).values - loads.values
        cells = np.flatnonzero(near)
        at_nodes = sum_by_label(nodes.labels[cells], mesh.halo.extend(residual)[cells], nodes.count)
        totals = np.zeros(self.essential.shape)
        totals[held.cells, held.faces] = held.transpose(at_nodes).sum(axis=2)
        return totals[mesh.owned]

    @cached_property
    def lower_order(self) -> SmoothedTerms:
        """The lower-order terms as the problem has them; `form` has their plain versions."""
        return SmoothedTerms(
            self.mesh, self.surroundings.terms, self.form.basis, self.smoother.basis
        )

    @cached_property
    def lower_order_smoother(self) -> Smoother:
        """E with zero boundary values, right at least where the lower-order terms act."""
        return self.smoother

    @property
    def is_plain(self) -> bool:
        """Whether `form` is all of b."""
        return not self.surroundings.terms or self.smoother_name in _UNSMOOTHED

    def smoothing_terms(self, field: Field, boundary_values: bool = False) -> Functional:
        """σ ↦ b(field, σ) - form(field, σ), for a field with ghosts."""
        smoother = self.smoother if boundary_values else self.lower_order_smoother
        smoothed = smoother.apply(field, boundary_values)
        on_smooth, on_broken = self.lower_order.split(field, smoothed, plain=1.0)
        on_broken.values[...] += smoother.transpose(on_smooth).values
        return on_broken

    def apply(self, unknowns: FloatArray) -> FloatArray:
        """The matrix of b times the owned unknowns, by quadrature."""
        field = self.space.field(unknowns)
        image = self.form.apply(field)
        if not self.is_plain:
            image.values[...] += self.smoothing_terms(field).values
        return self.space.restrict(image)

    @cached_property
    def scale(self) -> FloatArray:
        """κ, μ or D by local cell."""
        return self.form.law.scale

    @cached_property
    def smoother(self) -> Smoother:
        """E. It is built at its first use, so that its cost counts as part of the load's."""
        return (
            Identity(self.form.basis, self.smoother_name == "identity")
            if self.smoother_name in _UNSMOOTHED
            else self.build_smoother()
        )

    @abstractmethod
    def build_smoother(self) -> Smoother:
        """The smoother called `smoother_name`."""

    @abstractmethod
    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        """The derived results. They may be evaluated later, rank by rank."""

    @abstractmethod
    def reactions(self, solution: Field, load: Functional, tested: Functional) -> FloatArray:
        """What each essential face puts into the body, shape (n_owned, dim + 1, c).

        Args:
            load: All that acts on Eσ, in the smoother's basis: lower-order terms too.
            tested: The same as a functional of σ, and all that acts on σ itself.
        """

    def right_side(self, tested: Functional) -> FloatArray:
        """<f, Eσ> and the terms of the boundary values, for the owned basis functions σ."""
        total = Functional(self.mesh, tested.basis, tested.values.copy())
        self.form.add_boundary_load(total)
        if self.lift is not None:
            near = np.einsum("nci->n", self.lift.coefficients != 0)
            total.values[...] -= self.form.apply_near(self.lift, near).values
        has_values = not all(entry.value.is_zero for entry in self.form.jumps.data)
        if not self.is_plain and (has_values or self.lift is not None):
            lift = self.lift or self.space.field(np.zeros(self.space.size))
            total.values[...] -= self.smoothing_terms(lift, boundary_values=True).values
        return self.space.restrict(total)

    def solution(self, unknowns: FloatArray) -> Field:
        """U with ghosts and boundary values, and with no mean free motion."""
        found = self.space.field(unknowns)
        if self.lift is not None:
            found.coefficients[...] += self.lift.coefficients
        return self.null_space.remove(found)
