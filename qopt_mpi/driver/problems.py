"""The table of problems: a class and its preconditioner for each value of the key `problem`."""

from typing import NamedTuple

from qopt_mpi.case import Case
from qopt_mpi.driver.conditions import select_conditions
from qopt_mpi.driver.materials import materials
from qopt_mpi.driver.selection import Notes
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.preconditioners.elasticity import ElasticPreconditioner
from qopt_mpi.preconditioners.plate.multigrid import PlatePreconditioner
from qopt_mpi.preconditioners.poisson import PoissonPreconditioner
from qopt_mpi.problems.base import Problem, ProblemData
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.plate import Plate
from qopt_mpi.problems.poisson import Poisson


class Pair(NamedTuple):
    problem: type[Problem]
    preconditioner: type[Preconditioner]

    def cost(self, dim: int, degree: int) -> Cost:
        return self.preconditioner.cost(dim, degree)


PROBLEMS = {
    "poisson": Pair(Poisson, PoissonPreconditioner),
    "elasticity": Pair(Elasticity, ElasticPreconditioner),
    "plate": Pair(Plate, PlatePreconditioner),
}


def make_problem(case: Case, mesh: Mesh, notes: Notes = None) -> Problem:
    """The discrete problem of a case whose values have their shapes. Collective."""
    return PROBLEMS[case.problem].problem(problem_data(case, mesh, notes))


def problem_data(case: Case, mesh: Mesh, notes: Notes = None) -> ProblemData:
    """The case's problem on this mesh."""
    method = case.method
    return ProblemData(
        mesh,
        *materials(case.material, mesh),
        select_conditions(case.boundaries, mesh, notes),
        method.degree,
        method.variant,
        method.penalty,
        method.smoother,
        method.averaging,
    )
