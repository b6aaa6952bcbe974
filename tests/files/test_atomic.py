"""A file appears whole or not at all."""

import errno
import os
import resource
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from qopt_mpi.errors import InputError, QoptError
from qopt_mpi.files import atomic
from qopt_mpi.files.atomic import check_writable, remove_temporaries, replacing
from qopt_mpi.files.hdf5 import Layout, writing
from qopt_mpi.parallel import on_root, together

COMM = MPI.COMM_WORLD


def test_two_writers_of_one_file_do_not_mix(tmp_path):
    path = tmp_path / ("x" * 250)
    with replacing(path) as first:
        first.write_text("first")
        with replacing(path) as second:
            second.write_text("second")
        assert path.read_text() == "second"
    assert path.read_text() == "first"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_the_permissions_are_kept(tmp_path):
    link, real = tmp_path / "link", tmp_path / "real"
    real.touch(0o600)
    link.symlink_to(real)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_pipe_is_sent_the_contents(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        check_writable(pipe, "--json")
        with replacing(pipe) as temporary:
            temporary.write_text("report")
        assert reader.read() == b"report"
    assert pipe.is_fifo()


def test_redirected_output_keeps_its_order(tmp_path):
    script = f"""
import runpy, pathlib
print("before")
with runpy.run_path({atomic.__file__!r})["replacing"](pathlib.Path("/dev/stdout")) as temporary:
    temporary.write_text("report ")
print("after")
"""
    with (tmp_path / "log").open("w") as log:
        root = Path(atomic.__file__).parents[2]
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True, cwd=root)
    assert (tmp_path / "log").read_text() == "before\nreport after\n"


def test_temporaries_can_be_removed_at_any_time(tmp_path):
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "file") as temporary:
        assert temporary.exists()
        remove_temporaries()
        assert not temporary.exists()
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "reason"),
    [("no/file", "there is no folder"), (".", "it is a folder"), ("x" * 300, "too long")]
    + [("/proc/file", "no file can be created")] * Path("/proc").is_dir(),
)
def test_unwritable_paths_are_refused(tmp_path, name, reason):
    check_writable(tmp_path / "fine", "output.file")
    with pytest.raises(InputError, match=f"^output.file: cannot write .*{reason}"):
        check_writable(tmp_path / name, "output.file")
    assert not list(tmp_path.iterdir())


def write_ranks(path):
    with writing(COMM, path) as writer:
        writer.allocate({"ranks": Layout((COMM.size, 1 << 15), np.dtype("i8"))})
        with together(COMM):
            writer.write("ranks", COMM.rank, np.full(1 << 15, COMM.rank))


def fail(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.mpi
@pytest.mark.parametrize("fault", ["limit", "write", "rename"])
def test_a_write_error_on_one_rank_ends_all_and_keeps_the_earlier_file(
    tmp_path, fault, monkeypatch, capfd
):
    path = COMM.bcast(tmp_path) / "file.h5"
    on_root(COMM, lambda: path.write_text("earlier"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if fault == "write" and COMM.rank == COMM.size - 1:
        monkeypatch.setattr(os, "pwrite", fail(errno.ENOSPC))
    if fault == "rename":
        monkeypatch.setattr(Path, "replace", fail(errno.ENOSPC))
    try:
        if fault == "limit":
            resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 17, limits[1]))
        with pytest.raises(QoptError, match=r"cannot write .*file.h5.*(No space|too large)"):
            write_ranks(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    COMM.barrier()
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]
    assert not capfd.readouterr().err


@pytest.mark.mpi
def test_a_file_system_that_cannot_reserve_space(tmp_path, monkeypatch):
    path = COMM.bcast(tmp_path) / "file.h5"
    monkeypatch.setattr(os, "posix_fallocate", fail(errno.EOPNOTSUPP), raising=False)
    write_ranks(path)
    with h5py.File(path) as file:
        assert (file["ranks"][()] == np.arange(COMM.size)[:, None]).all()


def test_only_abandoned_temporaries_are_removed(tmp_path):
    elsewhere = [tmp_path / f".file.{digit * 16}.tmp" for digit in "01"]
    foreign = tmp_path / ".file.backup.tmp"
    for path in (*elsewhere, foreign):
        path.touch()
    for path in (elsewhere[0], foreign):
        os.utime(path, (0, 0))
    with replacing(tmp_path / "file") as running:
        check_writable(tmp_path / "file", "output.file")
        assert set(tmp_path.iterdir()) == {running, elsewhere[1], foreign}


@pytest.mark.mpi
def test_every_rank_s_rows_are_on_the_disk_before_the_file_has_its_name(tmp_path, monkeypatch):
    path, synced = COMM.bcast(tmp_path) / "file.h5", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write_ranks(path)
    folder = [(path.parent.stat().st_ino, True)] * (COMM.rank == 0)
    assert synced == [(path.stat().st_ino, False), *folder]
