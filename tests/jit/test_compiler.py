"""Kernels are compiled once, kept safely, called with the right types, and missed with a note."""

import ctypes
import os
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import qopt_mpi
from qopt_mpi.jit import cache, compiler, toolchain
from qopt_mpi.jit.calls import prototypes
from qopt_mpi.jit.compiler import compiled, examine_kernels, fallback_notes

pytestmark = pytest.mark.skipif(not shutil.which(compiler.compiler()[0]), reason="no C compiler")
LARGE = 10**6
SOURCE = """
typedef double pair[2];
typedef struct __attribute__((packed)) { int32_t place; pair value; } entry;
#define LIST int64_t count, \\
    const entry *restrict entries

/* void comment(int x) { */
double scatter(LIST, const uint8_t *skipped, double factor, pair (*sums)[1]) {
    for (int64_t k = 0; k < count; k++)
        if (!skipped || !skipped[k]) sums[entries[k].place][0][1] += factor * entries[k].value[1];
    return factor / 4;
}

int64_t answer(void) { return ANSWER; }
"""


class Site:
    """A kernel, an empty cache, and a count of the compilations."""

    def __init__(self, folder, monkeypatch):
        self.file, self.builds, self.comms = folder / "sample.c", 0, []
        self.file.write_text(SOURCE)
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        monkeypatch.setattr(compiler, "_libraries", {})
        build = toolchain.build

        def counted(source):
            self.builds += 1
            return build(source)

        monkeypatch.setattr(toolchain, "build", counted)

    def comm(self, parent=MPI.COMM_SELF):
        self.comms.append(parent.Dup())
        return self.comms[-1]

    def run(self, size=LARGE, answer=42):
        """The kernel, as a new process gets it."""
        compiler._libraries.clear()
        return compiled(self.comm(), size, self.file, ANSWER=answer)

    def entry(self):
        (found,) = cache.folder().iterdir()
        return found


@pytest.fixture
def site(tmp_path, monkeypatch):
    yield (made := Site(tmp_path, monkeypatch))
    for comm in made.comms:
        comm.Free()


def test_a_kernel_is_compiled_once_and_then_serves_smaller_problems(site, monkeypatch):
    monkeypatch.setattr(compiler, "CACHED_UNKNOWNS", 1000)
    assert site.run(5000) is None
    assert [site.run(size).answer() for size in (LARGE, LARGE, 5000)] == [42] * 3
    assert site.run(100) is None
    assert site.builds == 1


DAMAGE = {
    "cut": lambda entry: entry.write_bytes(entry.read_bytes()[:5000]),
    "empty": lambda entry: entry.write_bytes(b""),
    "changed": lambda entry: entry.write_bytes(entry.read_bytes().replace(b"answer", b"answem")),
    "writable by all": lambda entry: entry.chmod(0o666),
    "a pipe": lambda entry: (entry.unlink(), os.mkfifo(entry)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_entry_is_rebuilt_and_harms_no_running_process(site, damage):
    running = site.run()
    DAMAGE[damage](site.entry())
    assert [kernel.answer() for kernel in (running, site.run(), site.run())] == [42] * 3
    assert site.builds == 2


def test_an_entry_under_another_name_is_not_used(site):
    site.run(answer=1)
    other = site.entry().rename(site.file.with_name("other"))
    site.run()
    other.replace(site.entry())
    assert site.run().answer() == 42


@pytest.mark.parametrize("cause", ["another user", "all users"])
def test_a_cache_that_others_control_is_not_used(site, cause, monkeypatch):
    site.run()
    if cause == "all users":
        cache.folder().chmod(0o777)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert site.run().answer() == 42
    assert site.builds == 2
    assert cause in examine_kernels(site.comm())["cache_fault"]


def test_without_a_cache_a_process_still_compiles_once(site, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(site.file))
    for comm in [site.comm(), site.comm()] * 2:
        assert compiled(comm, LARGE, site.file, ANSWER=7).answer() == 7
    assert site.builds == 1


@pytest.mark.parametrize("part", ["_version", "_c_library", "processor"])
def test_unlike_nodes_share_no_entry(site, part, monkeypatch):
    before = toolchain.key(SOURCE)
    monkeypatch.setattr(toolchain, part, lambda *_: "another")
    assert toolchain.key(SOURCE) != before


@pytest.mark.parametrize("forbidden", ["cache", "temporary"])
def test_one_folder_that_may_hold_programs_is_enough(site, forbidden, tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    load = ctypes.CDLL

    def noexec(path):
        if Path(path).is_relative_to(tmp_path / forbidden):
            raise OSError(f"{path}: failed to map segment from shared object")
        return load(path)

    monkeypatch.setattr(ctypes, "CDLL", noexec)
    assert site.run().answer() == site.run().answer() == 42
    assert site.builds == 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("no-such-compiler", "", "there is no C compiler 'no-such-compiler'"),
        ("false", "", "false failed"),
        ("true", "", "true made no library"),
        (None, "\n#error broken\n", "sample.c:2:2: error"),
    ],
)
def test_a_fallback_gives_one_note(site, command, text, cause, monkeypatch, allow_fallback):
    comm = site.comm(MPI.COMM_WORLD)
    site.file.write_text(text + SOURCE)
    if command:
        monkeypatch.setenv("QOPT_CC", command)
    assert [compiled(comm, LARGE, site.file, ANSWER=1) for _ in "12"] == [None, None]
    assert site.builds <= 1
    (note,) = fallback_notes(comm)
    assert cause in note
    assert compiled(comm, 10, site.file, ANSWER=1) is None
    assert fallback_notes(comm) == []
    assert (
        cause in examine_kernels(comm)["fault"] if command else not examine_kernels(comm)["fault"]
    )


@pytest.mark.mpi
def test_no_rank_has_a_kernel_that_one_cannot_load(site, monkeypatch, allow_fallback):
    comm = site.comm(MPI.COMM_WORLD)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(compiler, "_folders", lambda: [site.file])
    assert compiled(comm, LARGE, site.file, ANSWER=1) is None
    assert "cannot be loaded" in fallback_notes(comm)[0]


def test_a_kernel_that_does_not_compile_fails_its_test(site):
    site.file.write_text("#error broken\n")
    with pytest.raises(pytest.fail.Exception, match="broken"):
        site.run()


def test_calls_are_checked_against_the_prototype(site):
    kernel, record = site.run(), [("place", np.int32), ("value", float, 2)]
    entries, sums = np.array([(1, (0, 3)), (0, (0, 5))], record), np.zeros((2, 2))
    good = [np.int32(2), entries, np.array([False, True]), 2, sums]
    assert kernel.scatter(*good) == 0.5
    assert sums.tolist() == [[0, 0], [0, 6]]
    frozen = np.zeros((2, 2))
    frozen.flags.writeable = False
    for place, bad, message in [
        (0, 2.0, "integer"),
        (1, entries.astype(np.dtype(record, align=True)), "entries, which holds"),
        (2, np.zeros(2, int), "skipped, which holds int64"),
        (4, sums.astype(np.float32), "holds float32"),
        (4, sums.T, "not C-contiguous"),
        (4, frozen, "read-only"),
        (4, 0, "is no array"),
    ]:
        with pytest.raises(TypeError, match=message):
            kernel.scatter(*good[:place], bad, *good[place + 1 :])
    with pytest.raises(TypeError, match="takes 5 arguments"):
        kernel.scatter(*good[:4])
    assert not hasattr(kernel, "comment")


def test_every_kernel_declares_its_functions():
    files = [file for file in Path(qopt_mpi.__file__).parent.rglob("*.c") if file.stem != "prelude"]
    assert len(files) > 1
    for file in files:
        # Some kernels follow another in their folder, and take its records.
        first = [file.with_name(n) for n in re.findall(r"It follows (\w+\.c)", file.read_text())]
        known, found = (prototypes(compiler._source((*first, *f), {})) for f in ((), (file,)))
        assert found.keys() > known.keys()
