"""The command line: arguments, summary, progress and exit status."""

from qopt_mpi.cli.main import main

__all__ = ["main"]
