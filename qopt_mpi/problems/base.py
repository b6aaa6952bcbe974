"""What the driver needs of a method, and the input that all methods take."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, chunks
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.essential import Condition, Prescribed
from qopt_mpi.fem.fields import Field, Functional, Sampled
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.fem.space import Space
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, System, TwoLevel
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_sum
from qopt_mpi.smoothers.base import Identity, Smoother


@dataclass(frozen=True)
class ProblemData:
    """A problem on a mesh, without its loads.

    Attributes:
        material: Each coefficient by local cell.
        conditions: No two choose the same component of a face.
        penalty: η, or None for the automatic one.
    """

    mesh: Mesh
    material: Mapping[str, FloatArray]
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
    """What a method shows beside the solution and its smoothed form.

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


class Cost(NamedTuple):
    """For each cell, roughly: unknowns, entries of the largest matrix, and peak bytes."""

    unknowns: float
    entries: float
    memory: float


class Problem(ABC):
    """A discrete problem b(U, σ) = <f, Eσ>. Building one, and all its methods, are collective.

    Attributes:
        coefficient: κ, μ or D by local cell: what weights penalties and averages.
        smoother_name: What "auto" became.
        lift: The function with ghosts that has the prescribed values of the fixed unknowns.
        safe_penalty: If the user's penalty is not proven stable, one that is.
        supports: The types of condition that have reactions.
        notes: What the user should know about this problem.
    """

    coefficient: FloatArray
    form: Form
    space: Space
    smoother_name: str
    null_space: NullSpace
    lift: Field | None = None
    safe_penalty: float | None = None
    notes: Sequence[str] = ()
    supports: Sequence[str] = ("dirichlet",)

    def __init__(self, setting: ProblemData) -> None:
        self.setting, self.mesh = setting, setting.mesh

    @cached_property
    def smoother(self) -> Smoother:
        """E. It is built at its first use, so that its cost counts as part of the load's."""
        return Identity(self.form.basis) if self.smoother_name == "none" else self.build_smoother()

    @staticmethod
    @abstractmethod
    def cost(dim: int, degree: int) -> Cost:
        """What an iterative solve needs, as measured on boxes."""

    @abstractmethod
    def build_smoother(self) -> Smoother:
        """The smoother called `smoother_name`."""

    @abstractmethod
    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy | TwoLevel:
        """The multigrid for `self.form`, or for its norm."""

    @abstractmethod
    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        """The derived results. They may be evaluated later, rank by rank."""

    def balance(self, solution: Field, load: Functional) -> FloatArray | None:
        """What each essential face puts into the body, (n_owned, dim + 1, c), if it is known."""
        return None

    def system(self, form: Form | None = None) -> System:
        """The linear system of `self.form`, or of its norm."""
        chosen = form or self.form
        return System(
            self.mesh.dim,
            chosen.is_symmetric,
            lambda scope: scope.keep(assemble(chosen, self.space)),
            lambda scope: self.hierarchy(chosen, scope),
            self.safe_penalty if chosen.average is not None and chosen.is_symmetric else None,
        )

    def smoothed_load(self, load: Functional) -> Functional:
        """σ ↦ <f, Eσ> on the broken polynomials."""
        return self.smoother.transpose(load)

    def right_side(self, load: Functional) -> FloatArray:
        """<f, Eσ> and the terms of the boundary values, for the owned basis functions σ."""
        moments = self.smoothed_load(load)
        self.form.add_boundary_load(moments)
        if self.lift is not None:
            moments.values[...] -= self.form.apply(self.lift).values
        return self.space.restrict(moments)

    def rounding(self, solution: Field) -> float:
        """About how much rounding in the matrix changes b(U, U): ε Σ |entry| U², at worst."""
        mesh, total = self.mesh, 0.0
        for part in chunks(mesh.n_owned, solution.coefficients[:1].size):
            values = solution.coefficients[part]
            weights = (
                self.form.penalty[part, :, 0]
                + self.coefficient[part, None] / mesh.face_diameters[part]
            )
            entries = np.einsum("nf,nf->n", weights, mesh.areas[part])
            total += float(entries @ np.einsum("nci,nci->n", values, values))
        return float(np.finfo(float).eps * global_sum(mesh.comm, total) / solution.basis.size)

    def with_multipliers(self, solution: Field, multipliers: FloatArray) -> Field:
        """U, together with the further unknowns that its hierarchy's constraint has brought."""
        return solution

    def solution(self, unknowns: FloatArray) -> Field:
        """U with ghosts and boundary values, and with no mean free motion."""
        found = self.space.field(unknowns)
        if self.lift is not None:
            found.coefficients[...] += self.lift.coefficients
        return self.null_space.remove(found)
