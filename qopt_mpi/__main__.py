"""python -m qopt_mpi."""

import sys

from qopt_mpi.cli import main

sys.exit(main())
