"""Fixtures for all tests."""

import shutil

import pytest

from qopt_mpi.jit import compiler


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
