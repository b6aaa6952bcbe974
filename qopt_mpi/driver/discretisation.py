"""What all load cases share: the mesh, the problem and its solver. All collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from qopt_mpi.case import Case
from qopt_mpi.driver.problems import PROBLEMS, make_problem
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.fem.form import Form
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.solvers import Solver


class Discretisation:
    """A case on its mesh, without its loads. Use it in a `with` block, which keeps the solver.

    Args:
        reused: Whether there will be so many right sides that factorising may pay.
    """

    def __init__(self, case: Case, mesh: Mesh, watch: Stopwatch, reused: bool = False) -> None:
        self.case, self.mesh, self.watch, self.reused = case, mesh, watch, reused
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
        limits = spec.type, spec.rtol, spec.max_iterations
        return Solver(self.mesh.comm, system, self.problem.space.size, *limits, self.reused)
