import json
import os
import subprocess
import sys

import pytest
from support.cases import COMM, ROOT

from qopt_mpi.cli import main

CASE = """\
problem = "poisson"
[mesh]
box = [4, 4]
[[boundary]]
on = "all"
[[load]]
type = "volume"
value = 1
"""


class Shell:
    """A folder that all ranks share, with case.toml in it."""

    def __init__(self, folder, capfd):
        self.folder, self.capfd = folder, capfd
        self.write("case.toml", CASE)

    def write(self, name, content):
        COMM.Barrier()
        if COMM.rank == 0:
            data = content if isinstance(content, bytes) else content.encode()
            (self.folder / name).write_bytes(data)
        COMM.Barrier()

    def run(self, *words):
        """The status, and all that all ranks print, of the command line in this process."""
        COMM.Barrier()  # No rank may still be looking at the folder.
        status = main([str(word) for word in words])
        assert COMM.allgather(status) == [status] * COMM.size
        return status, "".join(COMM.allgather("".join(self.capfd.readouterr())))

    def report(self, *words):
        status, output = self.run(*words, "--json", "report.json")
        assert status == 0, output
        report = json.loads((self.folder / "report.json").read_text())
        COMM.Barrier()
        return report

    @property
    def environment(self):
        """Free of the MPI that runs the tests."""
        ours = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "HYDRA_")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
        if sys.prefix != str(ROOT / ".venv"):
            environment["QOPT_PYTHON"] = sys.executable
        return environment | {"PYTHONPATH": str(ROOT)}

    def start(self, ranks, *words, **options):
        """A job of its own, by scripts/run."""
        return subprocess.Popen(
            ["timeout", "-k", "5", "120", ROOT / "scripts/run", "-n", str(ranks), *words],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=self.environment | options.pop("env", {}),
            **options,
        )

    def launch(self, ranks, *words, **options):
        job = self.start(ranks, *words, **options)
        output = job.communicate()[0]
        return job.returncode, output


@pytest.fixture
def shell(tmp_path, capfd, monkeypatch):
    folder = COMM.bcast(tmp_path)
    monkeypatch.chdir(folder)
    return Shell(folder, capfd)
