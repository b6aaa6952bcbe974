"""Running cases in tests, also on meshes that are in memory."""

import re
from pathlib import Path

import numpy as np
from mpi4py import MPI

import qopt_mpi
from qopt_mpi.case import for_dimension
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.problems import PROBLEMS, make_problem
from qopt_mpi.driver.report import make_report
from qopt_mpi.driver.solution import LoadCase, solve_once
from qopt_mpi.driver.stopwatch import Stopwatch

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[2]
HELD = [{"on": "all", "type": "dirichlet"}]
UNIT_LOAD = [{"type": "volume", "value": 1}]


def without_launcher_notice(output):
    """Open MPI 5's launcher adds a framed notice to a failed job, and cannot be told not to."""
    name, version = MPI.get_vendor()
    if name != "Open MPI" or version < (5,):
        return output
    return re.sub(r"(?ms)^-{70,}\n(prterun detected|MPI_ABORT was).*?^-{70,}\n", "", output)


def poisson(**keys):
    """The torsion problem on a small box, with these keys replaced; no estimate unless asked."""
    case = {"problem": "poisson", "mesh": {"box": [4, 4]}, "boundary": HELD, "load": UNIT_LOAD}
    return case | keys | {"output": {"estimate": False, **keys.get("output", {})}}


def report(**keys):
    return qopt_mpi.solve(poisson(**keys)).report


def shaped(mesh, /, **keys):
    return for_dimension(qopt_mpi.make_case(poisson(**keys)), mesh.dim)


def method_on(mesh, /, **keys):
    return make_problem(shaped(mesh, **keys), mesh)


def system_of(problem, form=None):
    pair = next(pair for pair in PROBLEMS.values() if isinstance(problem, pair.problem))
    return pair.preconditioner(problem).system(form or problem.form)


def load_case(case, mesh):
    return LoadCase(Discretisation(case, mesh, Stopwatch(mesh.comm)))


def solution_on(mesh, /, **keys):
    return solve_once(shaped(mesh, **keys), mesh, Stopwatch(mesh.comm))


def report_on(mesh, /, **keys):
    return make_report(solution_on(mesh, **keys), ())


def random_unknowns(method, seed=0):
    return np.random.default_rng([seed, COMM.rank]).normal(size=method.space.size)


def largest(values):
    return COMM.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)


def total(values):
    return COMM.allreduce(float(np.sum(values)))
