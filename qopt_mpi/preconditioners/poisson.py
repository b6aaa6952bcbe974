"""From broken P_p to continuous P_p, to P_1, then algebraically."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import comb

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, zeros
from qopt_mpi.fast import poisson_dg
from qopt_mpi.fast.lagrange import stiffness_matrix
from qopt_mpi.fast.poisson_cells import CompiledCells, cell_kernel
from qopt_mpi.fast.poisson_numbers import CellNumbers
from qopt_mpi.fast.poisson_rest import CompiledRest
from qopt_mpi.fast.select import split
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Fourier
from qopt_mpi.fem.partial import face_matrix
from qopt_mpi.fem.prolongation import prolongation
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.linalg.ghosted import Ghosted
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Change, Hierarchy, Level, System
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.preconditioners.bases import BrokenChange, ContinuousChange
from qopt_mpi.preconditioners.continuous import Cells, ContinuousOperator, StoredCells
from qopt_mpi.preconditioners.stretched import Stretching
from qopt_mpi.problems.poisson import Poisson
from qopt_mpi.reference.bases import inverted, low_energy, to_bernstein
from qopt_mpi.solvers import krylov
from qopt_mpi.solvers.blocks import BlockInverse
from qopt_mpi.solvers.cycle import (
    Chebyshev,
    Correction,
    Cycle,
    Interpolation,
    Operator,
    Relaxation,
    Shell,
    Solve,
    Stored,
    Transfer,
    Views,
    largest_eigenvalue,
)
from qopt_mpi.solvers.options import levels_need_entries
from qopt_mpi.solvers.presets import algebraic_multigrid, chebyshev

# Good conductors that touch in a point or an edge are all but independent, which no continuous
# function can show. So the coarse spaces stay broken where the conductivity jumps this much.
_CONTRAST = 20.0
_AGGRESSIVE = {"pc_hypre_boomeramg_agg_nl": 1, "pc_hypre_boomeramg_agg_num_paths": 2}

# The product with the matrix, the cycle, and the change to the basis that both work in.
_Iteration = tuple[Solve, Solve, Change | None]


class PoissonPreconditioner(Preconditioner[Poisson]):
    """A V-cycle."""

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        size = comb(degree + dim, dim)
        return Cost(size, (dim + 2) * size**2, 600 + size * (250 + 12 * size))

    def system(self, form: Form) -> System:
        system, space = super().system(form), self.problem.space
        if isinstance(space, MappedSpace):
            system = replace(system, matrix=lambda scope: scope.keep(stiffness_matrix(form, space)))
        if system.rest is not None and (compiled := CompiledRest.compile(self.problem)):
            system = replace(system, rest=replace(system.rest, multiply=compiled))
        return system

    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy:
        levels, space = _Levels(self.problem, form, scope), self.problem.space
        if levels_need_entries() or (isinstance(space, MappedSpace) and space.basis.degree == 1):
            return levels.assembled()
        multiply, cycle, change = (
            levels.continuous(space) if isinstance(space, MappedSpace) else levels.broken()
        )
        operator = scope.keep(Shell(multiply).matrix(space.size, space.comm))
        level = Level(operator, {"ksp_type": "preonly"}, None, Shell(cycle))
        return Hierarchy(operator, [level], change=change)


class _Levels:
    """Builds the levels for one form. NIP is preconditioned by its symmetric part, the norm."""

    def __init__(self, problem: Poisson, form: Form, scope: PetscScope) -> None:
        self.problem, self.form, self.scope, self.mesh = problem, form, scope, form.mesh
        self.symmetric = form if form.is_symmetric else form.norm()
        # A sum of semidefinite terms of two cells each is at most twice its block diagonal. Any
        # definite matrix is at most that times the number of colours that the cells need.
        stable = problem.safe_penalty is None or self.symmetric.jumps.average is None
        self.bound = 2.0 if stable else form.mesh.dim + 2.0

        mesh, scale, self.nodes = self.mesh, problem.scale, problem.nodes
        jumps = np.zeros(mesh.opposite.shape, bool)
        contrast = scale.max(initial=0.0) > _CONTRAST * scale.min(initial=np.inf)
        if contrast and not isinstance(problem.space, MappedSpace):
            jumps = (ratio := scale[:, None] / mesh.across(scale)) > _CONTRAST
            jumps |= ratio < 1 / _CONTRAST
            self.nodes = shared_nodes(mesh, form.basis.degree, ~jumps)
        self.coarse_form = self.symmetric.only_on(jumps)

    def assembled(self) -> Hierarchy:
        """Matrices in the Lagrange basis for PETSc's own multigrid, and so for all its options."""
        space, keep, levels, operator = self.problem.space, self.scope.keep, [], None
        if not isinstance(space, MappedSpace):
            operator, matrix = self._matrices()
            levels = [Level(matrix, {**chebyshev(2, self.bound, 0.15), "pc_type": "pbjacobi"})]
        for degree in dict.fromkeys([space.basis.degree, 1]):
            coarse = self._space(degree) if levels else space
            assert isinstance(coarse, MappedSpace)
            if not coarse.global_size:
                break
            if levels:
                levels[-1] = replace(levels[-1], prolongation=keep(prolongation(coarse, space)))
            matrix, space = self._matrix(coarse), coarse
            relaxation = {**chebyshev(degree), "pc_type": "jacobi"}
            levels.append(Level(matrix, relaxation if degree > 1 else algebraic_multigrid(matrix)))
        return Hierarchy(operator or levels[0].matrix, levels)

    def broken(self) -> _Iteration:
        """The product and the cycle on the broken polynomials."""
        space, numbers = self.problem.space, self._numbers()
        operator = None if numbers is None else poisson_dg.Operator.compile(numbers, space)
        del numbers
        if operator is None:
            return self._stored()
        symmetric = operator if self.form.is_symmetric else operator.norm()
        sweeps, change = (
            poisson_dg.GaussSeidel(symmetric, 2 / self.bound),
            to_bernstein(space.basis),
        )

        def transfer(_: MappedSpace, ghosted: Ghosted, shapes: FloatArray) -> Transfer:
            return poisson_dg.Inclusion(symmetric, ghosted, shapes)

        cycle = Cycle(
            [sweeps, *self._chains(symmetric, change)],
            self._correction(transfer, lambda: operator.cells),
        )
        return (
            operator.multiply,
            cycle,
            BrokenChange(operator.shapes) if space.basis.degree > 1 else None,
        )

    def _stored(self) -> _Iteration:
        """`broken`, without a compiled kernel."""
        space, scope, size = self.problem.space, self.scope, self.form.basis.size
        operator, symmetric = (Stored(each, space.comm, scope) for each in self._matrices())
        inverses = symmetric.matrix.invertBlockDiagonal()

        def on_cells(r: FloatArray) -> FloatArray:
            return np.einsum("nij,nj->ni", inverses, r.reshape(-1, size)).ravel()

        def transfer(coarse: MappedSpace, _: Ghosted, shapes: FloatArray) -> Transfer:
            return Interpolation(scope.keep(prolongation(coarse, space, shapes)), symmetric, scope)

        cycle = Cycle(
            [Chebyshev(symmetric, on_cells, 2, self.bound), *self._chains(symmetric, np.eye(size))],
            self._correction(transfer, lambda: StoredCells(self.form)),
        )
        return operator.multiply, cycle, None

    def _chains(self, operator: Operator, change: FloatArray) -> list[Relaxation]:
        """The relaxation on blocks of stretched cells; `change` leads to the operator's basis."""
        blocks = self._stretching.inverse(self.symmetric, self.problem.space, self.scope)
        if blocks is None:
            return []

        return [Chebyshev(operator, _changed(blocks, BrokenChange(change)), 1, self.bound)]

    def _correction(
        self,
        transfer: Callable[[MappedSpace, Ghosted, FloatArray], Transfer],
        cells: Callable[[], Cells],
    ) -> Correction | None:
        """Of broken polynomials by the continuous ones of their degree."""
        basis = self.form.basis
        coarse = self._space(basis.degree)
        if not coarse.global_size:
            return None
        if basis.degree == 1:
            ghosted = Ghosted(coarse, coarse.numbers[self.mesh.owned, 0])
            solve = self._algebraic(coarse)
        else:
            operator = self._continuous(coarse, cells())
            ghosted = operator.ghosted
            solve = self._relaxed(coarse, operator, 1 if basis.degree <= 3 else 2)
        return Correction(transfer(coarse, ghosted, low_energy(basis)), solve, ghosted.room)

    def continuous(self, space: MappedSpace) -> _Iteration:
        """The product and the cycle for the continuous variant."""
        numbers = self._numbers()
        library = numbers and cell_kernel(numbers)
        cells = CompiledCells(library, numbers) if library and numbers else StoredCells(self.form)
        del numbers
        operator = self._continuous(space, cells)
        given, found = zeros((2, operator.room))

        def with_room(function: Solve) -> Solve:
            def run(x: FloatArray, y: FloatArray) -> None:
                given[: space.size] = x
                function(given, found)
                y[:] = found[: space.size]

            return run

        change = None
        if space.basis.degree > 2:
            change = ContinuousChange(operator.shapes, operator.ghosted, space.places())
        return with_room(operator.multiply), with_room(self._relaxed(space, operator, 2)), change

    def _continuous(self, space: MappedSpace, cells: Cells) -> ContinuousOperator:
        ghosted = Ghosted(space, space.numbers[self.mesh.owned, 0])
        shapes = low_energy(space.basis)
        return ContinuousOperator(self.coarse_form, space, ghosted, cells, shapes, self.scope)

    def _relaxed(self, space: MappedSpace, operator: ContinuousOperator, steps: int) -> Solve:
        """The cycle on a continuous space of degree 2 or more, in the low-energy basis."""
        scope, shapes = self.scope, operator.shapes
        diagonal, weights = operator.diagonal(), np.zeros(operator.room)
        weights[: space.size] = 1 / diagonal[: space.size]

        def jacobi(r: FloatArray) -> FloatArray:
            return np.multiply(r, weights, out=r)

        top = largest_eigenvalue(operator, jacobi, diagonal)
        relaxations = [Chebyshev(operator, jacobi, steps, top)]
        if blocks := self._stretching.inverse(self.coarse_form, space, scope):
            change = ContinuousChange(
                inverted(space.basis, shapes), operator.ghosted, space.places()
            )
            on_blocks = blocks if space.basis.degree == 2 else _changed(blocks, change)
            top = largest_eigenvalue(operator, on_blocks, diagonal)
            relaxations.append(Chebyshev(operator, on_blocks, 1, top))
        linear = self._space(1)
        if not linear.global_size:
            return Cycle(relaxations, None)
        hats = inverted(space.basis, shapes) @ space.basis.nodes
        transfer = Interpolation(scope.keep(prolongation(linear, space, hats)), operator, scope)
        return Cycle(relaxations, Correction(transfer, self._algebraic(linear), linear.size))

    def _algebraic(self, space: MappedSpace) -> Solve:
        matrix = self._matrix(space)
        hypre: dict[str, str | int | float] = {}
        if PETSc.Sys.getVersion() >= (3, 18):
            hypre["pc_hypre_boomeramg_interp_type"] = "ext+i-mm"  # The same, built faster.
        if self.mesh.dim == 3 and not isinstance(self.problem.space, MappedSpace):
            # There the sweeps over the cells set the iterations, so a cheaper cycle will do.
            hypre |= _AGGRESSIVE
        ksp = krylov.plain(matrix, algebraic_multigrid(matrix, hypre), self.scope, "mg_coarse_")
        views = Views(matrix, self.scope)
        return lambda b, x: views.call(ksp.solve, b, x)

    def _space(self, degree: int) -> MappedSpace:
        nodes = self.nodes if degree == self.nodes.basis.degree else self.nodes.vertices()
        return MappedSpace.continuous(self.mesh, nodes, self.problem.essential)

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """On the broken polynomials: the form's, and its symmetric part's."""
        matrix = self.scope.keep(assemble(self.form, self.problem.space))
        if self.form.is_symmetric:
            return matrix, matrix
        return matrix, self.scope.keep(assemble(self.symmetric, self.problem.space))

    def _matrix(self, space: MappedSpace) -> PETSc.Mat:
        form, keep = replace(self.coarse_form, basis=space.basis), self.scope.keep
        faces = face_matrix(form, space, np.eye(space.basis.size))
        if faces is None:
            return keep(stiffness_matrix(form, space))
        matrix = keep(keep(faces).duplicate(copy=True))
        within = stiffness_matrix(form.only_on(np.zeros(self.mesh.opposite.shape, bool)), space)
        matrix.axpy(1.0, within, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        within.destroy()
        return matrix

    def _numbers(self) -> CellNumbers | None:
        parts = split(self.form, Fourier, matrices=True, varying=True)
        return None if parts is None else CellNumbers(parts)

    @cached_property
    def _stretching(self) -> Stretching:
        return Stretching(self.form)


def _changed(inverse: BlockInverse, change: Change) -> Callable[[FloatArray], FloatArray]:
    """T inverse Tᵀ, in place."""

    def run(r: FloatArray) -> FloatArray:
        r[: inverse.size] = change.times(inverse(change.transposed(r[: inverse.size])))
        return r

    return run
