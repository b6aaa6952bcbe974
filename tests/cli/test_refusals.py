"""Bad input gets status 2 and one message that names the cause, on any number of ranks."""

import re

import pytest
from support.cases import ROOT

pytestmark = pytest.mark.mpi
INTERFACE = f"mesh.file='{ROOT}/meshes/interface.msh'"
LINE = 'load.1={type="line", value=1, points=[[0.5, 0.5], [1.5, 0.5]]}'

SETTINGS = [
    (["method.degre=2"], "degre.*Did you mean `degree`"),
    (["mesh.file=missing.msh"], "missing.msh"),
    (["boundary.0.on=left"], "no face tag 'left'.*xmin, xmax, ymin, ymax"),
    ([INTERFACE, "load.0.in=cor"], "Did you mean `core`.*jacket"),
    ([INTERFACE, "material.regions.steel.conductivity=3"], "no cell tag 'steel'"),
    (['boundary=[{where="x > 2"}]'], "selects no boundary face"),
    (['boundary.1={on="xmin", value=1}'], r"boundary\[0\] and boundary\[1\] conflict"),
    (['boundary.1={on="xmin", type="natural"}'], "different types"),
    (['load.1={type="point", value=1, at=[2, 0.5]}'], r"\(2, 0.5\)"),
    ([LINE], r"load\[1\].*outside"),
    (["output.probes=[[0.5, -1]]"], r"output.probes.*\(0.5, -1\)"),
    (["material.conductivity=-1"], "conductivity.*positive"),
    (["boundary=[]"], "cannot bear its load"),
    (["load.0.value=sqrt(1.8 - x - y)"], r"load\[0\].value is not finite"),
    (["boundary.0.value=sqrt(1.8 - x - y)"], r"boundary\[0\].value is not finite"),
    (["exact.value=sqrt(1.8 - x - y)"], "exact.value is not finite"),
    (["load.0.value=9**9**9**9"], r"load\[0\].value"),
    (["method.penalty=1"], "penalty is too small.*safe value"),
    (["output.file=nowhere/result.vtkhdf"], "no folder"),
    (["output.file=case.toml"], "an input"),
    (["mesh.box=[100000, 100000, 1000]"], "memory"),
    (["mesh.refine=40"], "memory"),
    ([INTERFACE, "mesh.refine=15"], "memory"),
]
COMMANDS = [
    (["missing.toml"], "missing.toml"),
    (["slove", "case.toml"], "Did you mean 'solve'"),
    (["case.toml", "--jsno", "x"], "--jsno"),
    (["case.toml", "--json", "case.toml"], "--json.*an input"),
    (["case.toml", "--json", "case.vtkhdf"], "target of output.file"),
    (["study", "case.toml", "--levels", "0"], "levels"),
    (["study", "case.toml", "--levels", "30"], "memory"),
    (["study", "case.toml", "--vary", "method.degree"], "KEY=A,B"),
    (["study", "case.toml", "--vary", "method.smoother=full,nne"], "nne"),
    (["constants", "case.toml", "--set", "method.penalty=1"], "eta_star = 3"),
    (["case.toml", "--set", "output.file=case.vtu"], "named like a mesh"),
    (["case.toml", "--set", "load.0.value=1e170"], "other units"),
    (["case.toml", "--petsc", "ksp_monitor"], "dash"),
    (["mesh", "case.toml"], "case.toml"),
    (["plot", "case.toml"], "case.toml"),
    (["example", "cabel"], "Did you mean `cable`"),
]


def check_refused(shell, words, cause):
    before = {path: path.read_bytes() for path in shell.folder.iterdir()}
    status, output = shell.run(*words)
    assert status == 2
    assert re.fullmatch(f"qopt-mpi: error: .*{cause}.*\n", re.sub(r"(?m)^\[ *\d.*\n", "", output))
    assert {path: path.read_bytes() for path in shell.folder.iterdir()} == before


@pytest.mark.parametrize(("settings", "cause"), SETTINGS)
def test_a_bad_case(shell, settings, cause):
    check_refused(shell, ["case.toml", *(f"--set={setting}" for setting in settings)], cause)


@pytest.mark.parametrize(("words", "cause"), COMMANDS)
def test_a_bad_command(shell, words, cause):
    check_refused(shell, words, cause)


def test_a_truncated_mesh(shell):
    shell.write("cut.msh", (ROOT / "meshes/cable.msh").read_bytes()[:9000])
    check_refused(shell, ["case.toml", "--set", "mesh.file=cut.msh"], "cut.msh")


def test_a_report_does_not_replace_another_case(shell):
    shell.write("other.toml", "mine")
    check_refused(shell, ["--json", "other.toml", "case.toml"], "named like an input")


def test_a_folded_mesh(shell):
    shell.write("fold.node", "4 2 0 0\n0 0 0\n1 1 0\n2 0 1\n3 0.2 0.2\n")
    shell.write("fold.ele", "2 3 0\n0 0 1 2\n1 1 2 3\n")
    check_refused(shell, ["mesh", "fold.node"], r"\(0.5, 0.5\) lie on the same side")


def test_the_mesh_is_not_converted_onto_itself(shell):
    shell.write("own.msh", (ROOT / "meshes/cable.msh").read_bytes())
    check_refused(shell, ["mesh", "own.msh", "-o", "own.msh"], "an input")


def test_a_solver_that_fails_leaves_the_earlier_result(shell):
    shell.write("case.vtkhdf", "earlier")
    status, output = shell.run("case.toml", "--set", "solver.max_iterations=2")
    assert (status, output.count("did not converge")) == (3, 1)
    assert (shell.folder / "case.vtkhdf").read_text() == "earlier"
