"""The commands `plot` and `report`. Collective; rank 0 does the work."""

from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path

from mpi4py import MPI

from qopt_mpi.case import MeshSpec
from qopt_mpi.cli.progress import Progress
from qopt_mpi.driver.meshes import MeshSource
from qopt_mpi.driver.paths import check_outputs, mesh_inputs
from qopt_mpi.driver.study import Report
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import FORMATS
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.mesh_file import is_stored_mesh
from qopt_mpi.output.figure import blank_figure, save
from qopt_mpi.output.options import Options
from qopt_mpi.output.page import write_page
from qopt_mpi.output.plot import figure_of, plot_result
from qopt_mpi.output.sources import gathered_scene
from qopt_mpi.parallel import on_root
from qopt_mpi.parallel.communicator import private


def plot(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    """Draw a result, or a mesh with its tags."""
    path = arguments.result
    target = arguments.output or path.parent / f"{path.stem}.png"
    choices = {entry.name: getattr(arguments, entry.name) for entry in fields(Options)}

    def draw() -> None:
        is_mesh = _is_mesh(path)
        check_outputs({"plot -o": target}, mesh_inputs(path, None) if is_mesh else [path])
        if not is_mesh:
            plot_result(path, target, arguments.step, **choices)
            return
        if arguments.step is not None or arguments.graph:
            raise InputError(f"{path} is a mesh, which has no steps or graphs; solve a case on it")
        options = Options.of(**choices)
        blank_figure(1, 1)  # Without matplotlib, stop now.
        mesh = MeshSource.open(private(MPI.COMM_SELF), MeshSpec(path), for_case=False).build(0)
        scene = replace(gathered_scene(mesh, None, {}, {}), title=[path.name])
        save(figure_of(scene, options), target)

    on_root(comm, draw)
    return {}, f"wrote {target}"


def report(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    """Write the HTML page of a result."""
    path = arguments.result
    target = arguments.output or path.parent / f"{path.stem}.html"

    def write() -> None:
        check_outputs({"report -o": target}, [path])
        write_page(path, target, arguments.step)

    on_root(comm, write)
    return {}, f"wrote {target}"


def _is_mesh(path: Path) -> bool:
    if is_stored_mesh(path):
        with archive.opened(path) as group:
            return bool(group.attrs["kind"] != b"result")
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    return ending != ".vtkhdf" and any(ending in form.extensions.split() for form in FORMATS)
