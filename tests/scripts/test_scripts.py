"""The scripts, run in a copy of the checkout whose package and tests are small stand-ins."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.cases import ROOT, without_launcher_notice

PROGRAM = """
import json, os, signal, sys, time
from mpi4py import MPI

comm, action = MPI.COMM_WORLD, sys.argv[1]
cores, pids = comm.gather(sorted(os.sched_getaffinity(0))), comm.gather(os.getpid())
if action == "refuse":
    if comm.rank == 0:
        print("bad input", file=sys.stderr)
    sys.exit(2)
if comm.rank == 0:
    facts = {"args": sys.argv[1:], "folder": os.getcwd(), "cores": cores, "pids": pids}
    print(json.dumps(facts), flush=True)
if action == "die" and comm.rank == 1:
    os.kill(os.getpid(), signal.SIGKILL)
if action == "wait":
    time.sleep(100)
comm.barrier()
"""

TESTS = """
import pytest
from mpi4py import MPI

comm = MPI.COMM_WORLD

def test_serial():
    assert comm.size == 1

@pytest.mark.mpi
def test_good():
    assert comm.allreduce(1) == comm.size

@pytest.mark.mpi
def test_wrong_on_one():
    assert comm.rank != 1

@pytest.mark.mpi
def test_deserts():
    assert comm.rank != 1
    comm.barrier()
"""


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    root = tmp_path_factory.mktemp("scripts") / "a checkout"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    shutil.copy(ROOT / "pyproject.toml", root)
    files = {"qopt_mpi/__init__.py": "", "qopt_mpi/__main__.py": PROGRAM, "tests/test_it.py": TESTS}
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    return root


def environment(**settings):
    """The caller's variables, less those that the scripts under test must set themselves."""
    theirs = ("OMPI_", "PMIX_", "PRTE_", "PYTEST_", "QOPT_TEST_", "MPIEXEC", "EVENT_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(theirs)}
    return kept | {"QOPT_PYTHON": sys.executable} | settings


def call(*command, cwd=None, **settings):
    return subprocess.run(
        command,
        cwd=cwd,
        env=environment(**settings),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_run_keeps_arguments_folder_and_cores_through_a_link(checkout, tmp_path, ranks):
    (tmp_path / "link").symlink_to(checkout / "scripts/run")
    args = ["two words", "--petsc", "-ksp_monitor -n 3", "$HOME *"]
    done = call("./link", "-n", str(ranks), *args, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    facts = json.loads(done.stdout)
    assert facts["args"] == args
    assert Path(facts["folder"]) == tmp_path.resolve()
    assert facts["cores"] == [sorted(os.sched_getaffinity(0))] * ranks


@pytest.mark.parametrize("ranks", ["1", "3"])
def test_run_passes_the_status_on_and_adds_no_banner(checkout, ranks):
    done = call(checkout / "scripts/run", "-n", ranks, "refuse")
    assert (done.returncode, done.stdout) == (2, "")
    assert without_launcher_notice(done.stderr) == "bad input\n"


@pytest.mark.parametrize("args", [["-n"], ["-n", "0"], ["-n", "-1"], ["-n", "a.toml"], ["-n2.5"]])
def test_run_refuses_a_bad_number_of_ranks(checkout, args):
    done = call(checkout / "scripts/run", *args)
    assert done.returncode == 2
    assert "number of ranks" in done.stderr


def test_run_says_that_a_rank_was_killed(checkout):
    done = call(checkout / "scripts/run", "-n", "2", "die")
    assert done.returncode != 0
    assert "a rank was killed" in done.stderr


def is_running(pid):
    try:
        return "(zombie)" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def test_sigterm_ends_every_rank(checkout):
    command = [checkout / "scripts/run", "-n", "2", "wait"]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) as job:
        pids = json.loads(job.stdout.readline())["pids"]
        job.send_signal(signal.SIGTERM)
        assert job.wait(timeout=60) != 0
    assert not any(map(is_running, pids))


@pytest.mark.parametrize(("program", "setting"), [("orterun", "1"), ("mpirun", "unset")])
def test_epoll_is_turned_off_for_open_mpi_4_alone(checkout, tmp_path, program, setting):
    (tmp_path / program).write_text('#!/bin/sh\necho "${EVENT_NOEPOLL-unset}"\n')
    (tmp_path / program).chmod(0o755)
    (tmp_path / "mpiexec").symlink_to(program)
    done = call(checkout / "scripts/run", "-n", "2", QOPT_MPIEXEC=str(tmp_path / "mpiexec"))
    assert (done.stdout, done.stderr) == (f"{setting}\n", "")


def test_an_active_environment_is_used_and_nothing_installed(checkout, tmp_path):
    python = tmp_path / "bin/python"
    python.parent.mkdir()
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    done = call(checkout / "scripts/setup", QOPT_PYTHON="", VIRTUAL_ENV=str(tmp_path))
    assert (done.stdout, done.stderr) == (f"{python}\n", "")
    assert not (checkout / ".venv").exists()


def test_a_named_python_is_told_what_it_lacks(checkout, tmp_path):
    shutil.copytree(checkout / "scripts", tmp_path / "scripts")
    (tmp_path / "pyproject.toml").write_text(f"""
        project.dependencies = ["scipy", "h5py", "numpy>=999"]
        project.optional-dependencies.test = ["pytest>=1", "qopt-mpi[plot]"]
        project.optional-dependencies.plot = [
            "qopt-absent; sys_platform == '{sys.platform}'", "qopt-other; sys_platform == 'none'"
        ]
    """)
    done = call(tmp_path / "scripts/test")
    assert done.returncode == 1
    assert done.stderr.endswith("lacks: numpy>=999 qopt-absent\n")


@pytest.mark.parametrize(
    ("ranks", "selection", "status", "closing", "shown"),
    [
        ("1 2", "serial or good", 0, "3 passed, 0 failed", ""),
        ("2", "good or wrong_on_one", 1, "1 passed, 1 failed", "On rank 1"),
        ("2", "deserts", 1, "0 passed, 1 failed", "test_deserts on rank 1"),
        ("2", "nothing", 1, "0 passed, 0 failed", ""),
    ],
)
def test_the_test_runner_counts_and_never_hangs(checkout, ranks, selection, status, closing, shown):
    settings = {"QOPT_TEST_RANKS": ranks, "QOPT_TEST_GRACE": "1" if "desert" in selection else "60"}
    args = ["-k", selection, "-p", "no:hypothesispytest"]  # which is slow to start
    done = call(checkout / "scripts/test", *args, **settings)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (status, closing)
    assert shown in done.stdout + done.stderr


def test_the_pbs_script_starts_a_rank_for_each_slot(checkout, tmp_path):
    (tmp_path / "nodes").write_text("a\na\nb\n")
    settings = {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": "nodes", "CASE": "my.toml"}
    done = call("bash", checkout / "scripts/job.pbs", QOPT_MPIEXEC="echo start", **settings)
    assert done.stdout == f"start -n 3 {sys.executable} -m qopt_mpi my.toml\n"


@pytest.mark.parametrize(("settings", "count"), [({}, ""), ({"SLURM_NTASKS": "6"}, "-n 6 ")])
def test_the_slurm_script_needs_no_number_of_tasks(checkout, monkeypatch, settings, count):
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    done = call(
        "bash", checkout / "scripts/job.slurm", "a.toml", QOPT_MPIEXEC="echo go", **settings
    )
    assert done.stdout == f"go {count}{sys.executable} -m qopt_mpi a.toml\n"


def test_the_launcher_may_have_options_or_a_space_in_its_path(checkout):
    done = call(checkout / "scripts/run", "-n", "2", QOPT_MPIEXEC="echo go --bind-to none")
    assert done.stdout.startswith("go --bind-to none -n 2 /")
    (checkout / "launch").write_text('#!/bin/sh\necho "go $1"\n')
    (checkout / "launch").chmod(0o755)
    done = call(checkout / "scripts/run", "-n", "2", QOPT_MPIEXEC=str(checkout / "launch"))
    assert done.stdout == "go -n\n"
