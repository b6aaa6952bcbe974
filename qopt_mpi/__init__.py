"""Quasi-optimal interior penalty methods for rough loads, in parallel.

    result = qopt_mpi.solve({"problem": "poisson", "mesh": {"box": [32, 32]}, ...}, comm)
    result.report["work"], result.evaluate([[0.5, 0.5]])

Only the names in `__all__` are public.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

# Ranks already fill the cores. BLAS reads this once, when numpy is first imported.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
if not any(name in os.environ for name in _THREADS):
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    if "numpy" in sys.modules:
        import_module("threadpoolctl").threadpool_limits(1)

if TYPE_CHECKING:
    from qopt_mpi.case import Case, make_case, read_case
    from qopt_mpi.driver.constants import constants
    from qopt_mpi.driver.modes import modes
    from qopt_mpi.driver.operators import discretise
    from qopt_mpi.driver.result import Result, open_result
    from qopt_mpi.driver.run import solve
    from qopt_mpi.driver.study import study
    from qopt_mpi.errors import InputError, QoptError, SolverError

__version__ = "0.1.0"
__all__ = [
    "Case",
    "InputError",
    "QoptError",
    "Result",
    "SolverError",
    "constants",
    "discretise",
    "make_case",
    "modes",
    "open_result",
    "read_case",
    "solve",
    "study",
]

# Importing MPI or PETSc starts them, which the command line has to prepare first.
_MODULES = {
    "case": ("Case", "make_case", "read_case"),
    "driver.constants": ("constants",),
    "driver.modes": ("modes",),
    "driver.operators": ("discretise",),
    "driver.result": ("Result", "open_result"),
    "driver.run": ("solve",),
    "driver.study": ("study",),
    "errors": ("InputError", "QoptError", "SolverError"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
