"""Each command does its job."""

import json

import pytest
from support.cases import COMM, ROOT

import qopt_mpi
from qopt_mpi.cli import progress
from qopt_mpi.cli.arguments import varied
from qopt_mpi.cli.examples import bundled

pytestmark = pytest.mark.mpi
SINE = ["--set", "exact.value=sin(pi*x)*sin(pi*y)", "--set", 'load=[{type="exact"}]']


def test_solve_reports_and_writes(shell):
    report = shell.report("case.toml", "--set", "output.probes=[[0.5, 0.5]]")
    assert (report["ranks"], report["dofs"], report["mesh"]["cells"]) == (COMM.size, 96, 32)
    phases = {"mesh", "assembly", "load", "solve", "estimate", "output"}
    assert set(report["seconds"]) == {*phases, "total"}
    assert report["peak_memory_mb"]["sum"] >= report["peak_memory_mb"]["max"] > 10
    stored = qopt_mpi.open_result("case.vtkhdf")
    assert stored.report["work"] == report["work"]
    assert stored.evaluate([[0.5, 0.5]]) == pytest.approx([report["probes"][0]["value"]])


def test_no_arguments_solve_the_first_example_and_write_nothing(shell):
    status, output = shell.run()
    assert (status, output.count("temperature 96.87"), output.count("To go on")) == (0, 1, 1)
    assert [path.name for path in shell.folder.iterdir()] == ["case.toml"]
    assert not list((ROOT / "meshes").glob("*.vtkhdf"))


@pytest.mark.parametrize("name", bundled())
def test_an_example_is_listed_and_copied_whole(shell, name):
    if name == "shaft":
        pytest.importorskip("gmsh")
    assert f"{name} " in shell.run("example")[1]
    assert shell.run("example", name)[0] == 0
    assert shell.report(f"{name}.toml", "--dry-run")["estimate"]["cells"] > 1
    shell.write(f"{name}.toml", "edited")
    assert shell.run("example", name)[0] == 2
    assert (shell.folder / f"{name}.toml").read_text() == "edited"


def test_a_converted_mesh_gives_the_same_answer(shell):
    case, original = ROOT / "meshes/interface.toml", ROOT / "meshes/interface.msh"
    described = shell.report("mesh", original, "-o", "stored.h5")["mesh"]
    again = shell.report("mesh", "stored.h5")["mesh"]
    assert (again["cell_tags"], again["face_tags"]) == (
        described["cell_tags"],
        described["face_tags"],
    )
    works = [
        shell.report(case, "--set", f"mesh.file='{mesh}'", "--set", "output.file=false")["work"]
        for mesh in (original, shell.folder / "stored.h5")
    ]
    assert works[0] == pytest.approx(works[1], rel=1e-9)


def test_a_dry_run_estimates_what_would_not_fit_and_writes_nothing(shell):
    estimate = shell.report("case.toml", "--dry-run", "--set", "mesh.refine=10")["estimate"]
    assert estimate["dofs"] == 96 * 4**10
    assert 100 < estimate["memory_mb"]["sum"] * 2**20 / estimate["dofs"] < 1000
    assert not (shell.folder / "case.vtkhdf").exists()


def test_a_study_compares_settings(shell):
    levels = shell.report("study", "case.toml", *SINE, "--vary", "method.degree=1,2")["levels"]
    assert [level["dofs"] for level in levels] == [96, 384, 1536, 192, 768, 3072]
    assert [levels[i]["rates"]["energy"] for i in (2, 5)] == pytest.approx([1, 2], abs=0.05)
    assert all(1 <= level["errors"]["ratio"] < 1.5 for level in levels)


def test_a_study_without_an_exact_solution_extrapolates(shell):
    words = ["--levels", "5", "--set", "output.probes=[[0.5, 0.5]]", "--plot", "study.png"]
    limits = shell.report("study", "case.toml", *words)["extrapolated"][0]
    assert limits["work"] == pytest.approx(0.0351442537388, rel=5e-5)
    assert limits["probes"][0]["value"] == pytest.approx(0.0736713532815, rel=5e-5)
    assert (shell.folder / "study.png").read_bytes().startswith(b"\x89PNG")


def test_values_of_vary_may_hold_commas():
    assert varied(["mesh.box=[2, 2],[3,3]", "load.0.value=max(x,y),'a,b'"]) == {
        "mesh.box": ["[2, 2]", "[3,3]"],
        "load.0.value": ["max(x,y)", "'a,b'"],
    }


@pytest.mark.parametrize(("smoother", "norm"), [("averaging", True), ("none", False)])
def test_constants_say_why_there_is_no_bound(shell, smoother, norm):
    words = ["--set", f"method.smoother={smoother}", "--set", "mesh.box=[2, 2]"]
    report = shell.report("constants", "case.toml", *words)
    assert report["constants"]["qopt_upper"] is None
    assert (report["constants"]["smoother_norm"] is not None) == norm
    assert "not quasi-optimal" in report["notes"][0]


def test_plot_draws_beside_the_result(shell):
    shell.run("case.toml")
    assert shell.run("plot", "case.vtkhdf", "--field", "flux:x", "--mesh")[0] == 0
    assert (shell.folder / "case.png").read_bytes().startswith(b"\x89PNG")


def test_help_and_version_are_printed_once(shell):
    assert shell.run("--version") == (0, f"qopt-mpi {qopt_mpi.__version__}\n")
    assert shell.run("--help")[1].count("examples:") == 1


def test_the_doctor_finds_no_fault(shell):
    report = shell.report("doctor")
    assert (report["faults"], report["ranks"]) == ([], COMM.size)
    assert report["index_bits"] in (32, 64)


def test_a_long_run_shows_plain_lines_of_progress(shell, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    output = shell.run("case.toml")[1]
    assert output.count("s] solving for 96 unknowns\n") == 1
    assert "\r" not in output


def test_a_sweep_does_not_flood_the_log(shell, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_PAUSE_SECONDS", {False: 1e9})
    output = shell.run("case.toml", "--set", "sweep.a=[1, 2, 3]", "--set", "load.value=a")[1]
    assert (output.count("s] case "), output.count("s] solving for")) == (1, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_from_windows_gives_the_same(shell, encoding):
    text = (shell.folder / "case.toml").read_text()
    clean = shell.report("case.toml")["work"]
    text = "# déjà vu\n" + text.replace('on = "all"', 'on = "all"\ntype = "Dirichlet"')
    shell.write("mon étude.toml", text.replace("\n", "\r\n").encode(encoding))
    assert shell.report("mon étude.toml")["work"] == clean
    assert (shell.folder / "mon étude.vtkhdf").exists()


def test_mesh_takes_the_keys_that_change_what_is_read(shell):
    if COMM.rank == 0:
        (shell.folder / "two.inp").write_text(
            "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,1,0\n5,1,1\n6,0,1\n"
            "*ELEMENT,TYPE=CPS3\n1,1,2,3\n2,4,5,6\n"
        )
    assert shell.run("mesh", "two.inp", "--merge", "--scale=3", "-o", "one.h5")[0] == 0
    assert shell.run("mesh", "one.h5", "--json=r.json")[0] == 0
    mesh = json.loads((shell.folder / "r.json").read_text())["mesh"]
    assert (mesh["parts"], mesh["measure"]) == (1, pytest.approx(9))
    for wrong in ("--scale=0", "--size=1", "--name=rod"):
        assert shell.run("mesh", "two.inp", wrong)[0] == 2
