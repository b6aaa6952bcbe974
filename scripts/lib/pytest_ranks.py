"""A pytest plugin for runs on several ranks.

Only tests marked `mpi` run, and only rank 0 prints. A test that fails on one rank fails on all.
If the others do not finish it, because they wait for that rank, the job is aborted.
"""

import os
import time
from collections.abc import Generator

import pytest
from mpi4py import MPI

GRACE_SECONDS = float(os.environ.get("QOPT_TEST_GRACE", "20"))
COMM = MPI.COMM_WORLD.Dup()
# pytest loads this module before it captures the streams.
STDERR = os.dup(2)
if COMM.rank != 0:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    serial = [item for item in items if not item.get_closest_marker("mpi")]
    config.hook.pytest_deselected(items=serial)
    items[:] = [item for item in items if item.get_closest_marker("mpi")]


def meet_the_others(report: pytest.TestReport) -> None:
    """Collective. A rank that has failed waits only for a while."""
    request = COMM.Ibarrier()
    deadline = time.monotonic() + GRACE_SECONDS
    while report.failed and not request.Test():
        if time.monotonic() > deadline:
            heading = f"FAILED {report.nodeid} on rank {COMM.rank}, and left the others waiting"
            os.write(STDERR, f"\n{report.longreprtext}\n{heading}\n".encode())
            COMM.Abort(1)
        time.sleep(0.01)
    request.Wait()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    meet_the_others(report)
    failures = COMM.allgather(report.longreprtext if report.failed else None)
    for rank, failure in enumerate(failures):
        if failure is not None and not report.failed:
            report.outcome, report.longrepr = "failed", f"On rank {rank}:\n{failure}"
    return report
