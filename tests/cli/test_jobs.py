"""Whole jobs under the launcher: how they end, and what they leave behind."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.cases import without_launcher_notice

import qopt_mpi
from qopt_mpi.files.atomic import check_writable

# Long enough to be cut off in: a row of the table appears after each level.
STUDY = ("study", "case.toml", "--levels", "10", "--json", "study.json")


def names(shell):
    return sorted(path.name for path in shell.folder.iterdir())


def ranks_of(job):
    """The Python processes that descend from a job."""
    found, parents = [], [job.pid]
    while parents:
        pid = parents.pop()
        for task in Path(f"/proc/{pid}/task").iterdir():
            parents += map(int, (task / "children").read_text().split())
        if Path(f"/proc/{pid}/comm").read_text().startswith("python"):
            found.append(pid)
    return found


def test_a_fault_in_one_corner_ends_the_job_with_one_line(shell):
    status, output = shell.launch(3, "case.toml", "--set", "load.0.value=sqrt(1.9 - x - y)")
    assert status == 2
    lines = without_launcher_notice(output).splitlines()
    assert [line[:30] for line in lines if line[:1] != "["] == ["qopt-mpi: error: load[0].value"]


def test_petsc_s_options_win(shell):
    status, output = shell.launch(2, "case.toml", "--petsc", "-ksp_max_it 2 -ksp_monitor")
    assert (status, output.count("KSP Residual norm")) == (3, 3)
    status, output = shell.launch(1, "case.toml", env={"PETSC_OPTIONS": "-pc_type jacobi"})
    assert (status, output.count("cg+jacobi")) == (0, 1)
    status, output = shell.launch(2, "case.toml", "--petsc", "-pc_type jakobi")
    assert (status, output.count("jakobi"), output.count("Traceback")) == (2, 1, 0)


@pytest.mark.parametrize("victim", ["rank", "launcher"])
def test_a_study_that_is_killed_ends_and_keeps_its_levels(shell, victim):
    job = shell.start(2, *STUDY)
    assert any(line.split()[:1] == ["384"] for line in job.stdout)
    ranks = ranks_of(job)
    assert len(ranks) == 2
    os.kill(*((ranks[0], signal.SIGKILL) if victim == "rank" else (job.pid, signal.SIGTERM)))
    job.communicate()
    assert job.returncode not in (0, 124)
    assert 2 <= len(json.loads((shell.folder / "study.json").read_text())["levels"]) < 10


@pytest.mark.parametrize("name", ["SIGTERM", "SIGXCPU", "SIGUSR2", "SIGKILL"])
def test_a_signal_while_writing_leaves_only_the_earlier_file(shell, name):
    script = (
        "import os, pathlib, resource, signal\n"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        "from qopt_mpi.files.atomic import replacing\n"
        "with replacing(pathlib.Path('case.toml')) as temporary:\n"
        "    temporary.write_text('half')\n"
        f"    os.kill(os.getpid(), signal.{name})\n"
    )
    ended = subprocess.run([sys.executable, "-c", script], env=shell.environment, timeout=60)
    if name == "SIGKILL":
        assert len(names(shell)) == 2
        check_writable(shell.folder / "case.toml", "as the next run does")
    assert (ended.returncode, names(shell)) == (-signal.Signals[name], ["case.toml"])
    assert "poisson" in (shell.folder / "case.toml").read_text()


def test_a_file_that_cannot_grow_leaves_the_earlier_result(shell):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, 2**24))

    shell.write("case.vtkhdf", "earlier")
    words = ("case.toml", "--set", "mesh.box=[70, 70]", "--set", "output.degree=9")
    status, output = shell.launch(2, *words, preexec_fn=limit)
    assert (status, output.count("cannot write"), output.count("Traceback")) == (1, 1, 0)
    assert names(shell) == ["case.toml", "case.vtkhdf"]
    assert (shell.folder / "case.vtkhdf").read_text() == "earlier"


def test_a_memory_cap_gives_a_refusal(shell):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))

    status, output = shell.launch(
        1, "case.toml", "--set", "mesh.box=[2000, 2000]", preexec_fn=limit
    )
    assert (status, output.count("GB of memory")) == (2, 1)


def test_two_jobs_in_one_folder_leave_a_whole_result(shell):
    jobs = [shell.start(2, "case.toml", "--set", f"load.0.value={value}") for value in (1, 2)]
    assert [(job.communicate()[0].count("wrote"), job.returncode) for job in jobs] == [(1, 0)] * 2
    assert names(shell) == ["case.toml", "case.vtkhdf"]
    result = qopt_mpi.open_result("case.vtkhdf")
    assert result.report["total_load"] == pytest.approx(result.case["load"][0]["value"])


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize(
    "told", [("PMI_SIZE", "PMI_RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")]
)
def test_copies_that_are_alone_refuse_unless_they_are_a_farm(shell, monkeypatch, told, rank):
    monkeypatch.setenv(told[0], "4")
    monkeypatch.setenv(told[1], str(rank))
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    status, output = shell.run("case.toml")
    assert (status, output.count("does not match"), output.count("QOPT_FARM=1")) == (1, 1, 1)
    assert names(shell) == ["case.toml"]
    monkeypatch.setenv("QOPT_FARM", "1")
    status, output = shell.run("case.toml")
    assert (status, output.count("wrote")) == (0, 1)
    assert names(shell) == ["case.toml", "case.vtkhdf"]


def test_process_one_of_a_container_can_be_stopped(shell):
    container = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"]).returncode:
        pytest.skip("no process can be process 1 here")
    environment = shell.environment | {"OMPI_MCA_ess_singleton_isolated": "1"}
    command = [*container, sys.executable, "-m", "qopt_mpi", *STUDY]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as job:
        try:
            assert job.stdout.readline()
            first = int(Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text())
            os.kill(first, signal.SIGINT)
            assert job.wait(30) == 128 + signal.SIGINT
        finally:
            job.kill()


def test_a_full_output_costs_no_result(shell):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "qopt_mpi", "study", "case.toml", "--json", "s.json"]
        ended = subprocess.run(
            command, env=shell.environment, stdout=full, stderr=subprocess.PIPE, timeout=60
        )
    assert ended.returncode == 1
    lines = [line for line in ended.stderr.splitlines() if line[:1] != b"["]
    assert [line[17:62] for line in lines] == [b"cannot write to the standard output: No space"]
    assert len(json.loads((shell.folder / "s.json").read_text())["levels"]) == 3


def test_blas_has_one_thread_even_if_numpy_came_first(shell):
    script = (
        "import numpy, threadpoolctl; threadpoolctl.threadpool_limits(2); import qopt_mpi\n"
        "print(max([1] + [pool['num_threads'] for pool in threadpoolctl.threadpool_info()]))"
    )
    environment = {k: v for k, v in shell.environment.items() if not k.endswith("_NUM_THREADS")}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"1\n"


def test_a_solver_of_the_user_s_is_checked_and_can_factorise_any_matrix(shell):
    status, output = shell.launch(1, "case.toml", "--petsc", "-ksp_type preonly -pc_type jacobi")
    assert (status, output.count("did not solve")) == (3, 1)
    plate = ("problem=plate", "boundary.0.type=clamped", "mesh.box=[12, 12]")
    words = [f"--set={setting}" for setting in plate]
    assert shell.launch(1, "case.toml", *words, "--petsc", "-pc_type lu")[0] == 0


def test_an_error_inside_petsc_on_one_rank_ends_the_job(shell):
    options = "-pc_type telescope -pc_telescope_reduction_factor 2 -telescope_pc_type jakobi"
    status, output = shell.launch(2, "case.toml", "--petsc", options)
    assert (status, output.count("jakobi"), output.count("Traceback")) == (2, 1, 0)


def test_a_plate_on_enough_ranks_for_dissection_gives_the_serial_answer(shell):
    plate = ("problem=plate", "boundary.0.type=clamped", "mesh.box=[70, 50]", "output.file=false")
    words = ["case.toml", *(f"--set={setting}" for setting in plate)]
    serial = shell.report(*words)
    status, output = shell.launch(9, *words, "--json", "many.json", "--petsc", "-ksp_view")
    many = json.loads((shell.folder / "many.json").read_text())
    assert (status, "Dissection" in output) == (0, True)
    assert many["solver"] == serial["solver"]
    assert many["work"] == pytest.approx(serial["work"], rel=1e-9)
