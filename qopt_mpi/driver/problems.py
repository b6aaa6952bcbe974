"""The table of problems: the method for each value of the key `problem`."""

from qopt_mpi.methods.elasticity import Elasticity
from qopt_mpi.methods.method import Method
from qopt_mpi.methods.plate import Plate
from qopt_mpi.methods.poisson import Poisson

METHODS: dict[str, type[Method]] = {"poisson": Poisson, "elasticity": Elasticity, "plate": Plate}
