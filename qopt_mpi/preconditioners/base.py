"""What the driver needs of a problem's preconditioner."""

from abc import ABC, abstractmethod
from dataclasses import replace
from math import sqrt
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.form import Form
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Rest, System, TwoLevel
from qopt_mpi.problems.base import Problem

# Smoothing changes lower-order terms by about this times the root of their strength, in the norm.
_MISMATCH = 0.2
# Up to so many unknowns a factorisation is faster, by the order of the energy and the dimension.
SMALL = {(1, 1): 10_000, (1, 2): 3000, (1, 3): 1200, (2, 2): 12_000}

Paired = TypeVar("Paired", bound=Problem)


class Cost(NamedTuple):
    """For each cell, roughly: unknowns, entries of the largest matrix, and peak bytes."""

    unknowns: float
    entries: float
    memory: float


class Preconditioner(ABC, Generic[Paired]):
    """Turns forms on a problem's space into linear systems. All collective."""

    def __init__(self, problem: Paired) -> None:
        self.problem = problem

    @staticmethod
    @abstractmethod
    def cost(dim: int, degree: int) -> Cost:
        """What an iterative solve needs, as measured on boxes."""

    @abstractmethod
    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy | TwoLevel:
        """The multigrid for the problem's form, or for its norm."""

    def system(self, form: Form) -> System:
        """The linear system of the problem's form, or of its norm."""
        problem = self.problem
        has_fluxes = form.jumps.average is not None
        system = System(
            problem.mesh.dim,
            form.is_symmetric,
            lambda scope: scope.keep(assemble(form, problem.space)),
            lambda scope: self.hierarchy(form, scope),
            problem.safe_penalty if has_fluxes and form.is_symmetric else None,
            is_small=problem.space.global_size <= SMALL.get((form.order, problem.mesh.dim), 0),
        )
        if problem.is_plain or not (form is problem.form or has_fluxes):
            return system

        def rest(unknowns: FloatArray) -> FloatArray:
            return problem.space.restrict(problem.smoothing_terms(problem.space.field(unknowns)))

        share = _MISMATCH * sqrt(problem.surroundings.strength())
        return replace(system, rest=Rest(rest, share))

    def offset(self) -> FloatArray:
        """That of the system's constraint, if it has one."""
        return np.empty(0)

    def with_multipliers(self, solution: Field, multipliers: FloatArray) -> Field:
        """U, together with the further unknowns that the system's constraint has brought."""
        return solution
