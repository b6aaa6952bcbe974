"""The constants of the theory, computed on a case's mesh. All collective.

N is the Gram matrix of ‖·‖_η, B the matrix of b, and W = B N⁻¹ Bᵀ; for G and T see `grams`.
"""

from functools import partial
from math import sqrt
from typing import Any

from mpi4py import MPI

from qopt_mpi.analysis import grams
from qopt_mpi.arrays import FloatArray
from qopt_mpi.case import SolverSpec
from qopt_mpi.driver.problems import PROBLEMS, make_problem
from qopt_mpi.driver.report import describe
from qopt_mpi.driver.run import CaseLike, as_case, open_mesh
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.errors import InputError
from qopt_mpi.jit.compiler import fallback_notes
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import System
from qopt_mpi.parallel.communicator import private
from qopt_mpi.preconditioners.base import Preconditioner
from qopt_mpi.solvers import Solver
from qopt_mpi.solvers.lanczos import Operator, extreme_eigenvalue

_NO_BOUND = {
    "none": 'smoother "none" does not map into the conforming space, so the method is undefined '
    "for rough loads and not quasi-optimal: it has no smoother_norm, stability or qopt_upper",
    "averaging": 'smoother "averaging" conserves no moments, so the method is not consistent for '
    "all solutions in the discrete space and not quasi-optimal: it has no qopt_upper",
}


def constants(case: CaseLike, comm: MPI.Comm | None = None) -> dict[str, Any]:
    """The report of the `constants` command; see `solve` for the arguments. Collective."""
    comm = private(comm)
    watch = Stopwatch(comm)
    case, source = open_mesh(comm, as_case(comm, case), watch)
    with watch.phase("mesh"):
        mesh = source.build(case.mesh.refine, case)
    with watch.phase("assembly"):
        problem = make_problem(case, mesh)
    if not problem.space.global_size:
        raise InputError("the boundary conditions leave no unknowns on this mesh; refine it")
    with watch.phase("solve"), PetscScope() as scope:
        values = _Pencils(
            PROBLEMS[case.problem].preconditioner(problem), case.solver, scope, watch
        ).constants()
    notes = [*source.notes, *problem.notes, *fallback_notes(comm)]
    if not problem.smoother.conserves_moments:
        notes.append(_NO_BOUND[problem.smoother_name])
    return {"constants": values, **describe(case, problem), "notes": notes, **watch.report()}


class _Pencils:
    def __init__(
        self, preconditioner: Preconditioner, spec: SolverSpec, scope: PetscScope, watch: Stopwatch
    ) -> None:
        self.problem, self.spec, self.scope, self.watch = preconditioner.problem, spec, scope, watch
        self.system = preconditioner.system
        self.start = grams.noise(self.problem)

    def constants(self) -> dict[str, float | None]:
        problem, form = self.problem, self.problem.form
        found = dict.fromkeys(("eta_star", "inf_sup", "smoother_norm", "stability", "qopt_upper"))
        norm = self.system(form.norm())
        solve_n = solve_w = self._inverse(norm)
        if form.jumps.average is None:
            found["inf_sup"] = 1.0  # b is the inner product of the norm.
        else:
            energy = self._inverse(grams.broken_energy_system(problem))
            eta = self._extreme("eta_star", partial(grams.face_flux, problem), energy)
            try:
                solve_b = self._inverse(self.system(form))
            except InputError as error:
                raise InputError(f"{error}. Any value above eta_star = {eta:.5g} will do") from None
            transposed = self.system(form.transposed())
            solve_bt = solve_b if form.is_symmetric else self._inverse(transposed)
            times_n, times_b = self._product(norm), self._product(self.system(form))
            if form.is_symmetric:
                least = self._extreme("inf_sup", times_b, solve_n, largest=False)
            else:
                times_bt = self._product(transposed)
                w = _chain(times_bt, solve_n, times_b)
                least = sqrt(self._extreme("inf_sup", w, solve_n, largest=False))
            found |= {"eta_star": eta, "inf_sup": least}
            solve_w = _chain(solve_b, times_n, solve_bt)

        def with_residual(unknowns: FloatArray) -> FloatArray:
            return smoothed(unknowns) + grams.face_residual(problem, unknowns)

        smoothed = partial(grams.smoothed_energy, problem)
        if problem.smoother_name != "none":
            found["smoother_norm"] = sqrt(self._extreme("smoother_norm", smoothed, solve_n))
            found["stability"] = (
                found["smoother_norm"]
                if solve_w is solve_n
                else sqrt(self._extreme("stability", smoothed, solve_w))
            )
        if problem.smoother.conserves_moments:
            found["qopt_upper"] = sqrt(self._extreme("qopt_upper", with_residual, solve_w))
        return found

    def _extreme(
        self, name: str, matrix: Operator, inverse: Operator, largest: bool = True
    ) -> float:
        with self.watch.phase("solve", f"computing {name}"):
            return extreme_eigenvalue(self.problem.mesh.comm, matrix, inverse, self.start, largest)

    def _inverse(self, system: System) -> Operator:
        comm, size, spec = self.problem.mesh.comm, self.problem.space.size, self.spec
        solver = Solver(
            comm, system, size, spec.type, min(spec.rtol, 1e-8), spec.max_iterations, True
        )
        self.scope.enter_context(solver).set_up()
        return lambda values: solver.solve(values).unknowns

    def _product(self, system: System) -> Operator:
        matrix = system.matrix(self.scope)
        argument, image = map(self.scope.keep, matrix.createVecs())

        def product(values: FloatArray) -> FloatArray:
            argument.array[:] = values
            matrix.mult(argument, image)
            return image.array.copy()

        return product


def _chain(first: Operator, second: Operator, third: Operator) -> Operator:
    return lambda values: third(second(first(values)))
