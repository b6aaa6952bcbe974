"""The table of problems: a class and its preconditioner for each value of the key `problem`."""

from typing import NamedTuple

from qopt_mpi.case import Case
from qopt_mpi.driver.conditions import select_conditions
from qopt_mpi.driver.materials import materials
from qopt_mpi.driver.selection import Notes, anywhere
from qopt_mpi.driver.supports import select_supports
from qopt_mpi.errors import InputError
from qopt_mpi.fem.essential import Condition
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.preconditioners.elasticity import ElasticPreconditioner
from qopt_mpi.preconditioners.plate.multigrid import PlatePreconditioner
from qopt_mpi.preconditioners.poisson import PoissonPreconditioner
from qopt_mpi.problems.base import Problem, ProblemData
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.plate import Plate
from qopt_mpi.problems.poisson import Poisson
from qopt_mpi.reference import face_vertices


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
    method, conditions = case.method, select_conditions(case.boundaries, mesh, notes)
    if mesh.axisymmetric and case.problem == "poisson":
        conditions = _off_axis(case, conditions, mesh)
    return ProblemData(
        mesh,
        *materials(case.material, mesh, method.degree, notes),
        conditions,
        method.degree,
        method.variant,
        method.penalty,
        method.smoother,
        method.averaging,
        select_supports(case.supports, mesh, notes),
        case.material.table.get("plane") == "stress",
    )


def _off_axis(case: Case, conditions: list[Condition], mesh: Mesh) -> list[Condition]:
    """The axis is a line inside the body: nothing passes through it, whatever is held there."""
    on_axis = (mesh.corners[:, face_vertices(2), 0] <= 0).all(axis=2).ravel()
    for spec, condition in zip(case.boundaries, conditions, strict=True):
        if condition.type != "natural" and not anywhere(mesh, ~on_axis[condition.sides]):
            raise InputError(
                f"{spec.key} is on the axis, which has no area and so cannot hold a value or "
                "pass a flow; give the well or wire a radius in the mesh, or remove the entry"
            )
    return [condition.only(~on_axis[condition.sides]) for condition in conditions]
