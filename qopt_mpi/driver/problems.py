"""The table of problems: the method for each value of the key `problem`."""

from qopt_mpi.problems.base import Problem
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.plate import Plate
from qopt_mpi.problems.poisson import Poisson

METHODS: dict[str, type[Problem]] = {"poisson": Poisson, "elasticity": Elasticity, "plate": Plate}
