"""What this installation consists of, and whether its parts fit together."""

import platform
import shutil
from importlib import import_module, metadata, util
from typing import Any

import h5py
import mpi4py
import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi import __version__
from qopt_mpi.cli.launcher import launcher, launcher_mismatch
from qopt_mpi.cli.summary import aligned
from qopt_mpi.jit.compiler import compiler, examine_kernels
from qopt_mpi.parallel.libraries import petsc_fault


def examine(comm: MPI.Comm) -> dict[str, Any]:
    """The report of `doctor`; `faults` lists what would stop a solve. Collective."""
    started = launcher()
    faults = [launcher_mismatch(comm.size), petsc_fault()]
    if PETSc.COMM_WORLD.getSize() != MPI.COMM_WORLD.size:
        faults.append("PETSc and mpi4py were built against different MPI libraries")
    packages = ("pymetis", "threadpoolctl", "meshio", "matplotlib", "slepc4py")
    optional = {name: _version(name) for name in packages}
    if optional["pymetis"] is None:
        faults.append("pymetis is missing: mesh files cannot be partitioned")
    return {
        "versions": {
            "qopt-mpi": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
            "mpi4py": mpi4py.__version__,
            "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "h5py": h5py.__version__,
            "hdf5": h5py.version.hdf5_version,
            **optional,
        },
        "index_bits": np.iinfo(PETSc.IntType).bits,
        "solvers": {
            n: bool(PETSc.Sys.hasExternalPackage(n)) for n in ("hypre", "mumps", "suitesparse")
        },
        "parallel_hdf5": bool(h5py.get_config().mpi),
        "c_compiler": shutil.which(compiler()[0]),
        "kernels": examine_kernels(comm),
        "ranks": comm.size,
        "launcher": started and started[0],
        "faults": [fault for fault in faults if fault],
    }


def doctor_summary(report: dict[str, Any]) -> str:
    """What `doctor` prints."""
    rows = [(name, version or "not installed") for name, version in report["versions"].items()]
    solvers = ["gamg", *(name for name, present in report["solvers"].items() if present)]
    matches = "does not match" if launcher_mismatch(report["ranks"]) else "matches"
    launched = f"{report['launcher']}, {report['ranks']} rank(s); it {matches} the MPI library"
    return aligned(
        [
            *rows,
            ("indices", f"{report['index_bits']}-bit"),
            ("C compiler", report["c_compiler"] or "none"),
            *_kernel_rows(**report["kernels"]),
            ("solvers", ", ".join(solvers)),
            ("parallel HDF5", f"{'yes' if report['parallel_hdf5'] else 'no'} (not needed)"),
            (
                "launcher",
                launched
                if report["launcher"]
                else "none; to check one: mpirun -n 2 qopt-mpi doctor",
            ),
            *(("FAULT", fault) for fault in report["faults"]),
        ]
    )


def _kernel_rows(fault: str | None, cache: str, cache_fault: str | None) -> list[tuple[str, str]]:
    if fault:
        return [("kernels", f"none, so large problems take longer: {fault}")]
    unkept = f" keeps nothing, so each run compiles again: {cache_fault}" if cache_fault else ""
    return [("kernels", "compile and run"), ("kernel cache", cache + unkept)]


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        # One that its library's own build has made may have no metadata.
        return getattr(import_module(name), "__version__", "?") if util.find_spec(name) else None
