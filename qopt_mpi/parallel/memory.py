"""How much memory a rank uses, and how much it may."""

import os
import resource
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from qopt_mpi.parallel.exchange import global_min


def _status(name: str) -> int | None:
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(f"{name}:"):
                return int(line.split()[1]) * 1024
    return None


def peak_bytes() -> int:
    """The largest resident size of this process so far. Rank-local."""
    # ru_maxrss may be the launcher's, from before the exec.
    unit = 1 if sys.platform == "darwin" else 1024
    return _status("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


@cache
def _group_limits() -> dict[Path, int]:
    """The limits of this process's control groups and their parents: queues and containers."""
    limits = {}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for root, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
                    path = Path("/sys/fs/cgroup", root, folder, name)
                    with suppress(OSError, ValueError):
                        limits[path] = int(path.read_text())
    return limits


def available_bytes(comm: MPI.Comm) -> int:
    """The least that any rank may use, of its node, its job and its own cap. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    groups = _group_limits()
    everyone = node.allgather(set(groups))
    node.Free()
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [physical // len(everyone)]
    limits += [cap // sum(path in theirs for theirs in everyone) for path, cap in groups.items()]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(max(cap - (_status(used) or 0), 0))
    return int(global_min(comm, min(limits)))
