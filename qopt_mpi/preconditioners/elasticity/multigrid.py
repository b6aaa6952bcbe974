"""From the problem's space to continuous P_1, with a pressure where λ is large. All collective."""

from dataclasses import replace
from functools import cached_property
from math import comb

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fast.elasticity_p1 import compile_triangular_part
from qopt_mpi.fast.node_blocks import node_matrix, node_sweeps
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.continuous import Continuous, HeldSpace
from qopt_mpi.fem.crouzeix_raviart import EvenDegree, OddDegree
from qopt_mpi.fem.dilatation import Dilatation
from qopt_mpi.fem.essential import DirichletNodes
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.splitting import GaussSeidelSplitting, StoredTriangularPart, TriangularPart
from qopt_mpi.linalg.system import Constraint, Hierarchy, Level, System, TwoLevel
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.preconditioners.elasticity.broken import broken_level, broken_operator, without_jumps
from qopt_mpi.preconditioners.elasticity.chains import with_chains
from qopt_mpi.preconditioners.elasticity.coarse import CoarseSpace, inclusion
from qopt_mpi.preconditioners.elasticity.matrix_free import matrix_free
from qopt_mpi.preconditioners.elasticity.pressure import STIFF, Pressure
from qopt_mpi.preconditioners.elasticity.slender import Slenderness
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.stresses import Displacement
from qopt_mpi.solvers.eisenstat import cycle_level
from qopt_mpi.solvers.krylov import scalar
from qopt_mpi.solvers.presets import factorisation

# With λ above this multiple of μ, factors would lose too many digits.
_STIFFEST_FACTORISED = 100.0


class ElasticPreconditioner(Preconditioner[Elasticity]):
    """Gauss-Seidel around coarse corrections; on broken polynomials, a level above that."""

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        if degree == 1:
            return Cost(3, 30, 1900) if dim == 2 else Cost(6, 100, 3900)
        size = dim * comb(degree + dim, dim)
        if dim == 3:
            return Cost(size, size**2 / 2, 600 * size)
        return Cost(size - 3 * degree, 2 * size**2, 70 * size**2)

    @property
    def ratio(self) -> float:
        """The largest λ/μ that a pressure can take over: continuous elements have no stable one."""
        return 0.0 if isinstance(self.problem.space, Continuous) else self.problem.ratio

    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy | TwoLevel:
        if self.ratio <= STIFF:
            return self._levels(form, scope)
        if not self._factorises(self.problem.space):
            pressure = Pressure(self.problem, form)
            return replace(
                self._levels(pressure.soft, scope), constraint=pressure.constraint(scope)
            )
        # In thin cells a pressure alone converges slowly, so the factors keep what they can of λ.
        pressure = Pressure(self.problem, form, _STIFFEST_FACTORISED)
        factors = _factorised(self._matrix(pressure.soft, scope), scope)
        return replace(factors, constraint=pressure.constraint(scope))

    def system(self, form: Form) -> System:
        def constrained(scope: PetscScope) -> tuple[PETSc.Mat, Constraint]:
            pressure = Pressure(self.problem, form, _STIFFEST_FACTORISED)
            return self._matrix(pressure.soft, scope), pressure.constraint(scope)

        system = replace(super().system(form), matrix=lambda scope: self._matrix(form, scope))
        return (
            replace(system, constrained=constrained)
            if self.ratio > _STIFFEST_FACTORISED
            else system
        )

    def offset(self) -> FloatArray:
        return Pressure(self.problem, self.problem.form).offset()

    def with_multipliers(self, solution: Field, multipliers: FloatArray) -> Displacement:
        volumetric = Pressure(self.problem, self.problem.form).volumetric(solution, multipliers)
        return Displacement(solution.mesh, solution.basis, solution.coefficients, volumetric)

    def _matrix(self, form: Form, scope: PetscScope) -> PETSc.Mat:
        space = self.problem.space
        return scope.keep(
            node_matrix(form, space) if isinstance(space, MappedSpace) else assemble(form, space)
        )

    def _levels(self, form: Form, scope: PetscScope) -> Hierarchy | TwoLevel:
        """Those of a form with moderate λ."""
        problem, space = self.problem, self.problem.space
        if isinstance(space, Continuous):
            return self._continuous(form, space, scope)
        if isinstance(space, HeldSpace):
            if self._factorises(space):
                return _factorised(self._matrix(form, scope), scope)
            return self._two_levels(
                CoarseSpace(problem, scope, self._slenderness), form, space, scope
            )
        if self._factorises(space):
            # The term of λ reaches twice as far, and a moderate one costs only a few iterations.
            shear = _factorised(self._matrix(form.without(Dilatation), scope), scope)
            return replace(shear, operator=broken_operator(form, space, scope))
        held = DirichletNodes(
            form.mesh, problem.nodes, problem.essential, problem.restraints.normals
        )
        finest, continuous = (
            broken_level(form, space, problem.scale, scope),
            Continuous(form.mesh, held),
        )
        if not continuous.global_size:
            return finest
        first = replace(finest.levels[0], prolongation=scope.keep(inclusion(continuous, space)))
        levels = self._continuous(without_jumps(form), continuous, scope)
        below = levels.levels[0] if isinstance(levels, Hierarchy) else cycle_level(levels, scope)
        return replace(finest, levels=[first, below])

    def _continuous(self, form: Form, space: Continuous, scope: PetscScope) -> Hierarchy | TwoLevel:
        if self._factorises(space):
            return _factorised(scope.keep(node_matrix(form, space)), scope)
        coarse = CoarseSpace(self.problem, scope, self._slenderness)
        free = self._slenderness.stretched is None and matrix_free(coarse, form, space, scope)
        return free or self._two_levels(coarse, form, space, scope)

    @cached_property
    def _slenderness(self) -> Slenderness:
        return Slenderness(self.problem.mesh)

    def _factorises(self, space: Space) -> bool:
        """Stretched cells of a higher degree bend in ways that no coarser space can follow."""
        dim, degree = space.mesh.dim, space.basis.degree
        by_face = dim * space.basis.size
        if isinstance(space, Continuous):
            by_face = dim * degree ** (dim - 1) // (dim - 1)
        elif isinstance(space, HeldSpace):
            by_face = dim * (degree + 2)
        return (
            self._slenderness.stretched is not None
            and (degree > 1 or self.ratio > STIFF or isinstance(space, Continuous))
            and self._slenderness.affords(space.global_size, by_face)
        )

    def _two_levels(
        self, coarse: CoarseSpace, form: Form, space: HeldSpace, scope: PetscScope
    ) -> TwoLevel:
        levels = (
            [coarse.level(form, space, space.from_vertices)] if coarse.space.global_size else []
        )
        if form.basis.degree == 1 and not form.mesh.axisymmetric:
            # Constant strains see only the mean of the coefficients.
            form = form.changed(Stiffness, Stiffness.frozen)
        part: TriangularPart | None = None
        if isinstance(space, OddDegree):
            stretched = self._slenderness.stretched
            if stretched is not None and form.basis.degree == 1 and levels:
                levels = with_chains(levels[0], form, space, stretched, scope)
                levels[0] = replace(levels[0], options=coarse.algebraic(levels[0].matrix, False))
            part = compile_triangular_part(form, space)
        if not isinstance(space, EvenDegree):
            part = part or node_sweeps(form, space)
        if part is not None:
            return TwoLevel(GaussSeidelSplitting(part, space, scope), levels)
        with PetscScope() as temporary:
            fine = temporary.keep(assemble(form, space))
            if isinstance(space, EvenDegree) and levels:
                # Cell functions with slowly varying factors nearly add up to a continuous function.
                # The difference has little energy, and so needs a coarse space of its own.
                table = np.vstack([-space.bubble[:, None] * space.basis.nodes, np.full(3, 1 / 3)])
                differences = scope.keep(inclusion(coarse.space, space, table))
                matrix = scope.keep((getattr(fine, "ptap", None) or fine.PtAP)(differences))
                levels.append(Level(matrix, coarse.algebraic(matrix, True), differences))
            stored = StoredTriangularPart(fine, space, scope)
        return TwoLevel(GaussSeidelSplitting(stored, space, scope), levels)


def _factorised(matrix: PETSc.Mat, scope: PetscScope) -> Hierarchy:
    matrix = scalar(matrix, scope)
    level = Level(matrix, factorisation(matrix.comm.size))
    return Hierarchy(matrix, [level], diagonal=scope.keep(matrix.getDiagonal()).array.copy())
