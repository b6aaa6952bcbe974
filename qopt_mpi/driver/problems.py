"""The table of problems: the method for each value of the key `problem`."""

from qopt_mpi.case import Case
from qopt_mpi.driver.conditions import select_conditions
from qopt_mpi.driver.materials import materials
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.problems.base import Problem, ProblemData
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.plate import Plate
from qopt_mpi.problems.poisson import Poisson

PROBLEMS: dict[str, type[Problem]] = {"poisson": Poisson, "elasticity": Elasticity, "plate": Plate}


def problem_data(case: Case, mesh: Mesh) -> ProblemData:
    """The case's problem on this mesh."""
    method = case.method
    return ProblemData(
        mesh,
        materials(case.material, mesh),
        select_conditions(case.boundaries, mesh),
        method.degree,
        method.variant,
        method.penalty,
        method.smoother,
        method.averaging,
    )
