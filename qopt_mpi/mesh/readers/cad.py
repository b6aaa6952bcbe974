"""STEP and BREP, meshed by the optional gmsh package.

Gmsh runs in a process of its own: it prints, takes over signals, and may crash on a bad model.
"""

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import gmsh
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import damaged, load

# The child gets our module path, and neither its script's folder nor the current one.
_START = (
    "import sys; sys.path[:] = sys.argv[4:]; import runpy; "
    "runpy.run_path(sys.argv[1], run_name='__main__')"
)


def read(path: Path, size: float | None = None, scale: float = 1.0) -> Draft:
    """Mesh to second order, with cells of about `size` in the scaled units."""
    if find_spec("gmsh") is None:
        raise InputError('CAD files need the gmsh package. Install it: pip install "qopt-mpi[cad]"')
    data = load(path)
    step = b"ISO-10303-21" in data[:1024]
    if step and b"END-ISO-10303-21" not in data[-4096:]:
        raise damaged("END-ISO-10303-21 is missing")
    if not step and b"CASCADE Topology" not in data[:1024]:
        raise InputError("this is neither STEP nor BREP in text: it has the header of neither")
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / ("model.step" if step else "model.brep")).write_bytes(data)
        script = str(Path(__file__).with_name("cad_mesher.py"))
        wanted = repr(size / scale if size else 0.0)
        child = subprocess.run(
            [sys.executable, "-c", _START, script, name, wanted, *filter(None, sys.path)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        if not (folder / "outcome.json").exists():
            raise InputError(
                f"Gmsh crashed on it (status {child.returncode}). Repair the model in your CAD "
                "program, or try another mesh.size"
            )
        outcome = json.loads((folder / "outcome.json").read_text())
        if "error" in outcome:
            raise InputError(outcome["error"])
        draft = gmsh.read(folder / "model.msh")
    size = scale * outcome["size"]
    extent = " × ".join(f"{scale * length:.4g}" for length in outcome["extent"])
    draft.notes.append(
        f"Gmsh meshed the model with mesh.size = {size:.4g}. It measures {extent}"
        + (" mm; mesh.scale = 0.001 gives metres." if step and scale == 1 else ".")
        + (" Where its bodies touch or overlap, they are joined." if outcome["bodies"] > 1 else "")
    )
    return draft
