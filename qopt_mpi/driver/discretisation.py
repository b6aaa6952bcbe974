"""What all load cases share: the mesh, the problem and its solver. All collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

from qopt_mpi.case import Case
from qopt_mpi.driver.problems import PROBLEMS, make_problem
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.fem.form import Form
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.problems.base import ProblemData
from qopt_mpi.solvers import Solver

# From so many right sides on, and up to these sizes by dimension, factorising is the faster way.
_MANY = 6
_FACTORISED = {1: 10**9, 2: 300_000, 3: 30_000}
# So it is on the first meshes of [adapt], up to these sizes for each right side.
_ADAPTED = {1: 10**9, 2: 4_000, 3: 500}


class Discretisation:
    """A case on its mesh, without its loads. Use it in a `with` block, which keeps the solver.

    Args:
        solves: About how many right sides there will be.
    """

    def __init__(self, case: Case, mesh: Mesh, watch: Stopwatch, solves: int = 1) -> None:
        self.case, self.mesh, self.watch, self.solves = case, mesh, watch, solves
        self.notes: list[str] = []
        with watch.phase("assembly", f"setting up {mesh.n_global} cells"):
            self.problem = make_problem(case, mesh, self.notes)
        self.preconditioner = PROBLEMS[case.problem].preconditioner(self.problem)
        self._scope = PetscScope()
        self._solver: Solver | None = None

    def __enter__(self) -> "Discretisation":
        return self

    def __exit__(self, *details: Any) -> None:
        self._solver = None
        self._scope.__exit__(*details)

    def take_solver(self, other: "Discretisation") -> None:
        """Take over the solver of a discretisation that differs in its boundary values only.

        One with a constraint stays behind: it has those values built in.
        """
        if other._solver is not None and not other._solver.has_constraint:
            self._solver, other._solver = other._solver, None
            self._scope.enter_context(other._scope.pop_all())

    @contextmanager
    def with_values(self, data: ProblemData | None) -> Iterator["Discretisation"]:
        """One whose data differ in the held and ambient values only, and so can use this solver."""
        if data is None:
            yield self
            return
        other = copy(self)
        with self.watch.phase("assembly"):
            other.problem = type(self.problem)(data)
        other.preconditioner, other._scope = type(self.preconditioner)(other.problem), PetscScope()
        if self._solver is not None and self._solver.has_constraint:
            other._solver = None
        with other:
            yield other

    @contextmanager
    def solving(self, form: Form | None = None) -> Iterator[Solver]:
        """The problem's solver, set up at its first use; or one for another form on its space."""
        size = self.problem.space.global_size
        with self.watch.phase("solve", f"solving for {size} unknowns"):
            if form is not None:
                with self._make_solver(form) as solver:
                    yield solver
                return
            if self._solver is None:
                self._solver = self._scope.enter_context(self._make_solver(self.problem.form))
            yield self._solver

    def _make_solver(self, form: Form) -> Solver:
        spec, watch, system = self.case.solver, self.watch, self.preconditioner.system(form)
        system = replace(
            system,
            matrix=watch.timed("assembly", system.matrix),
            hierarchy=watch.timed("assembly", system.hierarchy),
        )
        # Factors of a matrix with a large λ would lose its digits.
        size = self.problem.space.global_size
        reused = size <= self._most_factorised() and system.constrained is None
        limits = spec.type, spec.rtol, spec.max_iterations
        return Solver(self.mesh.comm, system, self.problem.space.size, *limits, reused)

    def _most_factorised(self) -> int:
        dim, most = self.mesh.dim, _FACTORISED[self.mesh.dim]
        if self.solves >= _MANY:
            return most
        # The other problems have costlier multigrids, and broken polynomials costlier factors.
        is_continuous = self.case.method.variant == "continuous"
        effort = 9 if self.case.problem != "poisson" else 3 if is_continuous else 1
        return min(effort * self.solves * _ADAPTED[dim], most) if self.case.adapt else -1
