"""No command costs a file, ends in silence, or writes a number that is none."""

import gzip
import io
import json
import logging
import os
import sys

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from support.cases import COMM, ROOT

from qopt_mpi.cli import commands
from qopt_mpi.solvers.options import defaults

pytestmark = pytest.mark.mpi
MESH = ROOT / "meshes/l-shape.msh"


def foreign_hdf5():
    with h5py.File(image := io.BytesIO(), "w") as file:
        file["points"] = np.eye(3)
    return image.getvalue()


def check_kept(shell, name, words, cause):
    before = (shell.folder / name).read_bytes()
    status, output = shell.run(*words)
    assert (status, output.count("error"), output.count(cause)) == (2, 1, 1), output
    assert (shell.folder / name).read_bytes() == before


@pytest.mark.parametrize(
    ("name", "content", "words", "cause"),
    [
        ("part.h5", foreign_hdf5(), ["mesh", MESH, "-o"], "another program's"),
        ("part.h5", foreign_hdf5()[:900], ["mesh", MESH, "-o"], "another program's"),
        ("part.msh.gz", gzip.compress(b"mesh"), ["case.toml", "--json"], "compressed"),
        ("part.json", MESH.read_bytes(), ["case.toml", "--json"], "is a mesh"),
        ("paper.pdf", b"%PDF-1.5 pdfTeX", ["study", "case.toml", "--plot"], "is a document"),
        ("thesis", b"Chapter 1", ["case.toml", "--json"], "not a report"),
        ("thesis.tex", b"{Chapter 1}", ["study", "case.toml", "--plot"], "not a picture"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_kind_is_kept(shell, name, content, words, cause):
    shell.write(name, content)
    check_kept(shell, name, [*words, name], cause)


def test_results_meshes_and_reports_replace_only_their_own_kind(shell):
    for _ in range(2):
        assert shell.run("case.toml", "--json", "report.dat")[0] == 0
        assert shell.run("mesh", MESH, "-o", "stored")[0] == 0
    check_kept(shell, "case.vtkhdf", ["mesh", MESH, "-o", "case.vtkhdf"], "is a result")
    check_kept(shell, "stored", ["case.toml", "--set", "output.file=stored"], "converted mesh")
    shell.write("case.vtkhdf", (shell.folder / "case.vtkhdf").read_bytes()[:3000])
    assert shell.run("case.toml")[0] == 0


@pytest.mark.parametrize("command", ["case.toml", "study case.toml", "plot x", "example", "doctor"])
def test_a_complex_petsc_gets_one_message(shell, monkeypatch, command):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    status, output = shell.run(*command.split())
    assert (status, output.count("built for complex128")) == (1, 1)


@pytest.mark.parametrize(("command", "cause"), [("solve", "`errors.energy`"), ("study", "work")])
def test_an_infinite_result_is_refused(shell, command, cause):
    status, output = shell.run(command, "case.toml", "--set=exact.value=1e200*x", "--json=r.json")
    assert (status, output.count(f"{cause} is beyond double"), "Warn" in output) == (2, 1, False)
    assert [path.name for path in shell.folder.iterdir()] == ["case.toml"]


def test_a_solution_beyond_double_precision_is_refused(shell):
    status, output = shell.run("case.toml", "--set=material.conductivity=1e-300")
    assert (status, output.count("use other units"), "Warn" in output) == (2, 1, False)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="no MUMPS")
def test_mumps_out_of_memory_says_so(shell):
    with defaults({"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}):
        status, output = shell.run("case.toml", "--set=solver.type=direct", "--set=mesh.refine=4")
    assert (status, output.count("ran out of")) == (3, 1)


def test_a_missed_tolerance_gives_the_report_and_status_3(shell, monkeypatch):
    monkeypatch.setitem(commands._COMMANDS, "solve", lambda *_: ({"shortfall": "1e-9"}, "summary"))
    assert shell.run("--json", "r.json") == (3, "summary\nqopt-mpi: error: 1e-9\n")
    assert json.loads((shell.folder / "r.json").read_text()) == {"shortfall": "1e-9"}


@pytest.mark.skipif(sys.platform == "darwin", reason="its file names are Unicode")
def test_a_name_need_not_be_utf_8(shell, monkeypatch):
    # pytest-xdist cannot pass on a captured log that holds the name.
    monkeypatch.setattr(logging.getLogger("qopt_mpi"), "propagate", False)
    name = os.fsdecode(b"poutre-\xe9")
    shell.write(f"{name}.toml", (shell.folder / "case.toml").read_text())
    assert shell.run(f"{name}.toml", "--json", f"{name}.json")[0] == 0
    assert shell.run("mesh", f"{name}.vtkhdf", "-o", f"{name}.h5")[0] == 0
    assert shell.run("plot", f"{name}.vtkhdf")[0] == 0
    assert (shell.folder / f"{name}.png").exists()


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_ranks_with_different_work_are_refused_or_are_a_farm(shell, monkeypatch):
    words = ("case.toml", f"--set=output.file={COMM.rank}.vtkhdf", f"--json={COMM.rank}.json")
    status, output = shell.run(*words)
    assert (status, output.count("QOPT_FARM=1")) == (2, 1)
    monkeypatch.setenv("QOPT_FARM", "1")
    status, output = shell.run(*words)
    assert (status, output.count("wrote")) == (0, MPI.COMM_WORLD.size)
    assert json.loads((shell.folder / f"{COMM.rank}.json").read_text())["ranks"] == 1


def test_a_dry_run_estimates_for_other_ranks_and_refuses_no_size(shell):
    words = ("case.toml", "--dry-run", "--set=mesh.box=[201, 201, 201]", "--set=method.degree=3")
    here, there = shell.report(*words), shell.report(*words, "--ranks", "4096")
    assert (there["ranks"], there["estimate"]["dofs"]) == (4096, 6 * 201**3 * 20)
    assert there["estimate"]["memory_mb"]["max"] < here["estimate"]["memory_mb"]["max"] / 500
    if PETSc.IntType is np.int32:
        assert ["at least 46 ranks" in "".join(r["notes"]) for r in (here, there)] == [True, False]
    assert [shell.run("case.toml", *w)[0] for w in (["--ranks=2"], ["--dry-run", "--ranks=0"])] == [
        2,
        2,
    ]


@pytest.mark.parametrize(("box", "measured_mb"), [("[201, 201]", 414), ("[16, 16, 16]", 479)])
def test_a_dry_run_counts_the_factor(shell, monkeypatch, box, measured_mb):
    monkeypatch.setattr("qopt_mpi.driver.dry_run._DRY_RUN_CELLS", 100)
    words = ("--dry-run", "--ranks=1", f"--set=mesh.box={box}", "--set=solver.type=direct")
    estimate = shell.report("case.toml", *words)["estimate"]
    assert estimate["memory_mb"]["sum"] == pytest.approx(measured_mb, rel=0.3)


def test_the_doctor_and_the_report_tell_of_a_failing_compiler(shell, monkeypatch, allow_fallback):
    monkeypatch.setenv("QOPT_CC", "false")
    status, output = shell.run("doctor")
    assert (status, output.count("take longer: false failed"), output.count("slepc4py")) == (
        0,
        1,
        1,
    )
    monkeypatch.setattr("qopt_mpi.jit.compiler.WORTHWHILE_UNKNOWNS", 0)
    (note,) = shell.report("case.toml", "--set", "output.estimate=false")["notes"]
    assert "false failed" in note
