"""What a solve gives back, or a result file holds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from qopt_mpi.arrays import FloatArray, IntArray, compact
from qopt_mpi.driver.probes import sample
from qopt_mpi.errors import InputError
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.curved import locate_in_body
from qopt_mpi.output.options import Options
from qopt_mpi.output.plot import draw, figure_of
from qopt_mpi.output.result import Contents, read_result, report_of_step
from qopt_mpi.output.scene import Scene
from qopt_mpi.output.sources import gathered_scene, stored_scenes
from qopt_mpi.parallel import together
from qopt_mpi.parallel.communicator import private


class Result:
    """A solution that is spread over the ranks. `solve` and `open_result` make one.

    Attributes:
        report: As `--json` writes it; the same on all ranks.
        case: The case with all its defaults, in the keys of the case file.
    """

    def __init__(
        self,
        report: dict[str, Any],
        case: dict[str, Any],
        fields: Mapping[str, Callable[[], Field]],
        scene: Callable[[], AbstractContextManager[Scene]],
    ) -> None:
        self.report, self.case, self._fields, self._scene = report, case, fields, scene

    def mesh(self) -> tuple[FloatArray, IntArray]:
        """The whole mesh on every rank: points (n, dim), and cells (m, dim + 1). Collective."""
        with self._scene() as scene:
            cells, count = compact(scene.vertices)
            points = np.empty((count, scene.dim))
            points[cells] = scene.corners
            return points, cells

    def field(self, name: str = "smoothed") -> FloatArray:
        """A field of the result file, or a component such as "flux:x", on every rank. Collective.

        Returns:
            A row for each point of `mesh`, with the mean of the cells there; for a cell field,
            a row for each cell.
        """
        with self._scene() as scene:
            return scene.on_mesh(scene.choose(name))

    def plot(self, axes: Any = None, **options: Any) -> Any:
        """Draw into Matplotlib axes, or into new ones, and return them. Collective.

        Args:
            options: As those of the command `plot`, such as `field="flux"` or `log=True`.
        """
        chosen = Options.of(**options)
        with self._scene() as scene:
            if axes is None:
                return figure_of(scene, chosen).axes[0]
            draw(axes, scene, chosen)
        return axes

    def evaluate(
        self, points: ArrayLike, field: str = "smoothed", derivative: int = 0
    ) -> FloatArray:
        """Values at points (m, dim). Collective: all ranks pass, and get, the same.

        Args:
            field: "smoothed" for EU, or "solution" for U. Where the cells at a point disagree,
                the value is their mean.
            derivative: 0 for values, 1 for gradients, 2 for Hessians.

        Returns:
            Shape (m,), or (m, dim) for elasticity, with one more axis of dim for each derivative.
        """
        if field not in self._fields or derivative not in (0, 1, 2):
            raise InputError('evaluate: field is "smoothed" or "solution"; derivative 0, 1 or 2')
        function = self._fields[field]()
        mesh, components = function.mesh, function.coefficients.shape[1]
        with together(mesh.comm):
            places = _places(points, mesh.dim)
        if not mesh.comm.allreduce(np.array_equal(mesh.comm.bcast(places), places), MPI.LAND):
            raise InputError("evaluate: all ranks must pass the same points")
        shape = (components,) * (components > 1) + (mesh.dim,) * derivative
        found = locate_in_body(mesh, places, "evaluate")
        return sample(mesh, found, len(places), partial(function.evaluate, order=derivative), shape)


def solved_result(
    report: dict[str, Any], case: dict[str, Any], mesh: Mesh, contents: Callable[[], Contents]
) -> Result:
    """The result of a solve. What it is not asked for is not computed. Rank-local."""
    contents = cache(contents)
    scene = cache(lambda: gathered_scene(mesh, contents(), case, report_of_step(report, 0)))

    def stored(name: str) -> Field:
        return contents().stored[name]

    fields = {name: partial(stored, name) for name in ("solution", "smoothed")}
    return Result(report, case, fields, lambda: nullcontext(scene()))


def open_result(
    path: str | PathLike[str], comm: MPI.Comm | None = None, *, step: int | str | None = None
) -> Result:
    """Read a result file on any number of ranks. Collective.

    Args:
        step: One case of a sweep, or one mode: its name, or its number from 1. The report then
            leads with that case's entries. Without it, the fields are those of the first.
    """
    comm, file = private(comm), Path(path)
    stored, file = read_result(comm, file, step), file.absolute()

    @contextmanager
    def scene() -> Iterator[Scene]:
        with together(comm), stored_scenes(file) as scenes:
            if scenes.identity != stored.identity:
                raise InputError(f"{path} has been written again since it was opened")
            yield scenes.scene(step)

    fields = {name: partial(stored.fields.__getitem__, name) for name in stored.fields}
    return Result(stored.report, stored.case, fields, scene)


def _places(points: ArrayLike, dim: int) -> FloatArray:
    try:
        places = np.array(points, float, ndmin=1)
    except (TypeError, ValueError):
        places = np.array(np.nan)
    if places.ndim == 1 and (dim == 1 or len(places) in (0, dim)):
        places = places.reshape(-1, dim)
    if places.ndim != 2 or places.shape[1] != dim or not np.isfinite(places).all():
        raise InputError(f"evaluate: points must be finite numbers of shape (m, {dim})")
    return places
