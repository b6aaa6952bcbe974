"""Fixtures for all tests."""

import shutil

import pytest

from qopt_mpi.jit import compiler
from qopt_mpi.preconditioners import base

# Which code a test runs must not depend on what is in the cache.
compiler.CACHED_UNKNOWNS = float("inf")
_FALL_BACK = compiler._fall_back
if shutil.which(compiler.compiler()[0]):
    compiler._fall_back = lambda comm, reason: pytest.fail(f"a kernel is missing: {reason}")


@pytest.fixture(autouse=True)
def iterate_on_small_systems(request, monkeypatch):
    """Tests of the numerics are small, and would otherwise never reach the multigrid."""
    if {"analysis", "fast", "preconditioners", "problems", "solvers"} & {*request.path.parts[-3:]}:
        monkeypatch.setattr(base, "SMALL", {})


@pytest.fixture
def allow_fallback(monkeypatch):
    """Lets numpy stand in for a kernel that does not compile, which otherwise fails the test."""
    monkeypatch.setattr(compiler, "_fall_back", _FALL_BACK)


@pytest.fixture
def compile_kernels(monkeypatch):
    """Call it, and from then on even the smallest problem uses the compiled kernels."""
    if not shutil.which(compiler.compiler()[0]):
        pytest.skip("there is no C compiler")
    return lambda: monkeypatch.setattr(compiler, "WORTHWHILE_UNKNOWNS", 0)


@pytest.fixture(params=["numpy", "compiled"])
def either_path(request):
    """Runs a test once with each."""
    if request.param == "compiled":
        request.getfixturevalue("compile_kernels")()
