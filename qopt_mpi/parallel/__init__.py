"""The few collective patterns: agree on an error, exchange rows, update ghosts, reduce."""

from qopt_mpi.parallel.agree import on_root, together
from qopt_mpi.parallel.exchange import (
    exchange,
    global_max,
    global_min,
    global_sum,
    offset,
    slab,
    slab_owners,
)
from qopt_mpi.parallel.halo import Halo

__all__ = [
    "Halo",
    "exchange",
    "global_max",
    "global_min",
    "global_sum",
    "offset",
    "on_root",
    "slab",
    "slab_owners",
    "together",
]
